"""What regressors and classifiers add to the base: priors, replicates, folds and coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.estimators import parameters
from tarp_gpu.estimators.base import Self, TARPBase, positional
from tarp_gpu.inputs import Split, Study, make_folds, on_host, read_outcomes
from tarp_gpu.method.families import Family
from tarp_gpu.method.replicates.member import describe
from tarp_gpu.runtime.limits import require_count
from tarp_gpu.sources.base import Array


@dataclass(eq=False, repr=False, kw_only=True)
class Predictor(TARPBase):
    """A subclass for a family supplies `_family`, `_encode` and `predict`."""

    n_replicates: int = 100
    prior_scale: float = 1.0
    covariate_columns: Any = None

    def fit(
        self: Self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Fit the ensemble.

        Parameters
        ----------
        X : (n, p) array, data frame, sparse matrix, AnnData, CuPy or Dask array, or genotypes.
        y : (n,) responses, or for numbers (n, t) traits with NaN where one was not measured.
        sample_weight : (n,). Whole numbers count copies of a row, and others are relative.
        groups : (n,) labels. Rows that share one are never split between folds.
        covariates : (n, c) predictors that every replicate uses as they are, with a wide prior.
        """
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, covariates=covariates)

    def predict(self, X: Any, *, covariates: Any = None) -> Array:
        raise NotImplementedError

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Accuracy for a classifier. For a regressor R^2, averaged over the measured traits."""
        y, weights, ask = self._observed(X, y, sample_weight, covariates)
        predicted = ask(self.predict)
        if is_classifier(self):
            return _accuracy(y, predicted, weights)
        if y.ndim == 1:
            return float(r2_score(y, predicted, sample_weight=weights))
        scores = [
            r2_score(y[rows, t], predicted[rows, t], sample_weight=weights[rows])
            for t, rows in enumerate(~np.isnan(y.T))
            if rows.sum() > 1
        ]
        if not scores:
            raise ValueError("R^2 needs a trait that is measured in at least 2 rows.")
        return float(np.mean(scores))

    @property
    def coef_(self) -> np.ndarray:
        """The ensemble's coefficients for the columns of X, in their original units."""
        return self._by_column(self._linear("coef"), 0.0)

    @property
    def intercept_(self) -> Any:
        return self._linear("intercept")

    @property
    def covariate_coef_(self) -> np.ndarray:
        return self._linear("covariate_coef")

    def _observed(
        self, X: Any, y: Any, sample_weight: Any, covariates: Any
    ) -> tuple[Any, Any, Callable[..., np.ndarray]]:
        """y, its weights, and `ask(method, *arguments)` for the rows that have them."""
        check_is_fitted(self)
        rows, weights = None, None
        if y is not None:
            rows, y, weights = read_outcomes(X, self._schema, y, sample_weight, covariates)
        # A subclass's own `predict` gets X as the user gave it, unless rows must be left out.
        given = {} if covariates is None or rows is not None else {"covariates": covariates}
        X = X if rows is None else self._read(X, covariates=covariates, rows=rows)
        return y, weights, lambda method, *arguments: on_host(method(X, *arguments, **given))

    def _linear(self, name: str) -> Any:
        responses = slice(None) if is_classifier(self) else 0
        return self._by_trait(lambda model: getattr(model.linear, name)[responses])

    def _study(self, X: Any, y: Any, **given: Any) -> Study:
        self._n_replicates()  # a refusal should not wait for X to be read
        return super()._study(X, y, covariate_columns=self.covariate_columns, **given)

    def _family(self) -> Family:
        raise NotImplementedError

    def _n_replicates(self) -> int:
        count = parameters.positive_integer("n_replicates", self.n_replicates)
        require_count(count, "replicates", "Results settle by n_replicates=1000")
        return count

    def _attributes(self) -> dict[str, Any]:
        calibrated = any(model.loss is not None for model in self._models)
        loss = self._by_trait(lambda model: np.nan if model.loss is None else model.loss)
        return super()._attributes() | {"oof_loss_": loss if calibrated else None}

    def _quantiles(self, level: float, kind: str | None) -> list[float | None]:
        """Each trait's held-out score at this level, or None where its interval is the paper's."""
        check_is_fitted(self)
        if kind is not None and parameters.one_of("kind", kind, "calibrated", "paper") == "paper":
            return [None] * len(self._models)
        found = []
        for trait, model in enumerate(self._models):
            about = self._schema.about_trait(trait)
            if kind and model.scores is None:
                raise ValueError(
                    f'{about}kind="calibrated" needs a model fitted with calibration_cv, on at '
                    "least 3 rows."
                )
            try:
                found.append(None if model.scores is None else model.scores.quantile(level))
            except ValueError as error:
                raise ValueError(f"{about}{error}") from None
        return found


@dataclass(eq=False, repr=False, kw_only=True)
class SingleSetting(Predictor):
    """One setting, calibrated on folds that repeat the whole fit with fewer replicates."""

    projection: str = positional("rp")
    calibration_cv: Any = 5

    def replicate(self, l: int, *, trait: int | str | None = None) -> Any:  # noqa: E741
        """Member l of the ensemble, in standardised units. Of several traits, name one."""
        check_is_fitted(self)
        parameters.require(parameters.is_integer(l), "The replicate's index", l, "an integer")
        model = self._models[self._schema.find_trait(trait)]
        count = model.ensemble.n_replicates if model.ensemble else 0
        index = int(l + count if -count <= l < 0 else l)
        found = describe(open_backend(Options("numpy")), model, self._family(), index)
        return replace(found, columns=self._schema.screened[found.columns])

    def _splits(self, study: Study, seed: int) -> Sequence[Sequence[Split]]:
        if self.calibration_cv is None:
            return []
        stratify = is_classifier(self)
        return make_folds(
            study, self.calibration_cv, name="calibration_cv", stratify=stratify, seed=seed
        )


def _accuracy(y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> float:
    if predicted.dtype.kind in "OS" and not isinstance(predicted[0], str):
        return float(np.average(y == predicted, weights=weights))  # such as intervals
    y = np.array(y.tolist()) if y.dtype == object else y
    return float(accuracy_score(y, predicted, sample_weight=weights))
