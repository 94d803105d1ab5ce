"""Classification, with two or more classes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassifierMixin

from tarp_gpu.estimators.base import Responses
from tarp_gpu.estimators.predictors import Predictor, SingleSetting
from tarp_gpu.inputs import Study, as_classes
from tarp_gpu.messages import examples, plain_label
from tarp_gpu.method.families import logistic
from tarp_gpu.report.outcomes import Classes
from tarp_gpu.runtime.limits import require_count
from tarp_gpu.sources.base import Array


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticPredictor(ClassifierMixin, Predictor):
    """A row has T scores: one for two classes, and otherwise one for each of the K classes."""

    class_weight: Any = None

    classes_: ClassVar[np.ndarray]
    _outcome = Classes
    score = Predictor.score  # in place of the mixin's, which knows no covariates

    def decision_function(self, X: Any, *, covariates: Any = None) -> Array:
        """The second class's log odds (n,), or with more classes their scores (n, K)."""

        def rows_first(scores: np.ndarray) -> np.ndarray:
            return scores[0] if len(scores) == 1 else scores.T

        return self._from_eta(X, covariates, rows_first)

    def predict_proba(self, X: Any, *, covariates: Any = None) -> Array:
        """Probabilities (n, K), in the order of `classes_`."""
        return self._from_eta(X, covariates, lambda scores: logistic.probabilities(scores).T)

    def predict(self, X: Any, *, covariates: Any = None) -> Array:
        """The most probable class of each row."""

        def most_probable(scores: np.ndarray) -> np.ndarray:
            codes = logistic.all_classes(scores).argmax(axis=0)
            return self.classes_[codes]

        return self._from_eta(X, covariates, most_probable)

    def _study(self, X: Any, y: Any, **given: Any) -> Study:
        return super()._study(X, y, class_weight=self.class_weight, **given)

    def _as_predictions(self, eta: np.ndarray) -> np.ndarray:
        return logistic.probabilities(eta[0]).T

    def _family(self) -> logistic.Logistic:
        return logistic.Logistic()

    def _encode(self, study: Study) -> Responses:
        classes, indicators = encode_classes(study.y)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes.tolist()[0]!r}. Two are needed.")
        return indicators[None], classes

    def _encode_new(self, study: Study) -> np.ndarray:
        """A file may have as text the labels that the model has as numbers."""
        known, given = (
            [str(plain_label(label)) for label in labels.tolist()]
            for labels in (self.classes_, study.y)
        )
        code_of = {label: code for code, label in enumerate(known)}
        code_of |= {label: code for code, label in enumerate(self.classes_.tolist())}
        codes = np.array(
            [
                code_of.get(own, code_of.get(text, -1))
                for own, text in zip(study.y.tolist(), given, strict=True)
            ]
        )
        if (codes < 0).any():
            raise ValueError(
                f"The cohort has the class {given[codes.argmin()]!r}, and the model knows only "
                f"{examples(known, 10)}. Rename those samples' class, or leave them out."
            )
        return logistic.indicators(codes, len(known))[None]

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"classes_": self._classes}


def encode_classes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and their indicators (T, n)."""
    classes, codes = as_classes(y)
    require_count(len(classes), "classes", "If y is a quantity, use a regressor; or merge classes")
    return classes, logistic.indicators(codes, len(classes))


@dataclass(eq=False, repr=False, kw_only=True)
class TARPClassifier(SingleSetting, LogisticPredictor):
    """Targeted Random Projection classification, with calibrated probabilities.

    Each replicate is a Bayesian logistic regression at its mode, one class against the rest when
    there are more than two. Their log odds are averaged, then calibrated on stratified folds.

    The parameters are `TARPRegressor`'s, without `noise_prior` and with `class_weight`: None,
    "balanced" or a dict. So are the attributes, with `classes_`; `coef_` is (1, p) for two classes
    and (K, p) for more, and `oof_loss_` is log loss.
    """
