"""One screened projection as a transformer."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.estimators.base import Responses, Self, TARPBase, positional
from tarp_gpu.estimators.classifier import encode_classes
from tarp_gpu.estimators.parameters import one_of
from tarp_gpu.inputs import Study, as_numbers, on_host
from tarp_gpu.method.novelty.examining import NewRows
from tarp_gpu.method.replicates.member import features, projection_of, rank_of
from tarp_gpu.sources.base import Array

# With target_type="auto", whole numbers are classes if they take at most this many values.
_MAX_CLASSES = 10


@dataclass(eq=False, repr=False, kw_only=True)
class TARPProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TARPBase):
    """Screen the columns against y once, and compress those kept to m features.

    Average a learner over several of these, each with its own seed, to get TARP for that learner.

    The parameters are those of `TARPRegressor` that concern screening and projection, and:

    target_type : "auto", "continuous" or "classes"
        "auto" takes text, and whole numbers with at most 10 distinct values, as classes.

    Attributes
    ----------
    columns_ : (p_gamma,) indices of the kept columns.
    components_ : (m, p_gamma): R, which applies to those columns once standardised.
    n_components_ : m.
    """

    projection: str = positional("rp")
    target_type: str = "auto"

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Draw the columns and the projection."""
        return self._fit(X, y, sample_weight=sample_weight)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """A pipeline pairs the result with y by position, so labels that disagree are refused."""
        self._fit(X, y, sample_weight=sample_weight, by_position=True)
        return self.transform(X)

    def transform(self, X: Any) -> Array:
        """Z (n, m)."""

        def work(backend: Backend, rows: Study, new: NewRows) -> Array:
            return features(backend, self._models[0], rows.source)

        z = self._answer(X, covariates=None, work=work)
        # Data frames live on the host.
        return on_host(z) if self._outputs_frames() else z

    @property
    def columns_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._models[0].linear.columns

    @property
    def components_(self) -> np.ndarray:
        check_is_fitted(self)
        host = open_backend(Options("numpy"))
        _, matrix = projection_of(host, self._models[0], 0)
        return matrix

    @property
    def _n_features_out(self) -> int:
        """What scikit-learn's `get_feature_names_out` reads."""
        return self.n_components_

    def _outputs_frames(self) -> bool:
        """Whether `set_output`, or else scikit-learn's configuration, asks for data frames."""
        set_output = getattr(self, "_sklearn_output_config", {})
        container = set_output.get("transform", get_config()["transform_output"])
        return container != "default"

    def _encode(self, study: Study) -> Responses:
        target_type = one_of("target_type", self.target_type, "auto", "continuous", "classes")
        if target_type == "auto":
            target_type = "continuous" if _looks_continuous(study.y) else "classes"
        if target_type == "continuous":
            y = as_numbers(study.y, rows=study.rows)
            return y[None, None], None
        _, indicators = encode_classes(study.y)
        return indicators[None], None

    def _attributes(self) -> dict[str, Any]:
        # If m is 0, `transform` gives one column of zeros.
        n_components = max(1, rank_of(self._models[0], 0))
        return super()._attributes() | {"n_components_": n_components}


def _looks_continuous(y: np.ndarray) -> bool:
    may_hold_text = y.dtype.kind in "OUST"  # objects, and NumPy's three kinds of string
    if may_hold_text and not all(isinstance(value, Number) for value in y.tolist()):
        return False
    numbers = as_numbers(y)
    has_fractions = bool((numbers % 1).any())
    return has_fractions or len(np.unique(numbers)) > _MAX_CLASSES
