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
from tarp_gpu.backends.base import Options
from tarp_gpu.estimators.base import Self, TARPBase, positional
from tarp_gpu.estimators.classifier import encode_classes
from tarp_gpu.estimators.parameters import one_of
from tarp_gpu.inputs import Study, as_numbers, on_host
from tarp_gpu.method.replicates.member import features, projection_of, rank_of
from tarp_gpu.sources.base import Array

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
        return self._fit(X, y, sample_weight=sample_weight, by_position=True).transform(X)

    def transform(self, X: Any) -> Array:
        """Z (n, m)."""
        z = self._answer(
            X, None, lambda backend, rows, eta: features(backend, self._models[0], rows.source)
        )
        chosen = getattr(self, "_sklearn_output_config", {})
        # Data frames live on the host.
        is_frame = chosen.get("transform", get_config()["transform_output"]) != "default"
        return on_host(z) if is_frame else z

    @property
    def columns_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._models[0].linear.columns

    @property
    def components_(self) -> np.ndarray:
        check_is_fitted(self)
        return projection_of(open_backend(Options("numpy")), self._models[0], 0)[1]

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _encode(self, study: Study) -> tuple[np.ndarray, None]:
        kind = one_of("target_type", self.target_type, "auto", "continuous", "classes")
        if kind == "continuous" or (kind == "auto" and _looks_continuous(study.y)):
            return as_numbers(study.y, rows=study.rows)[None, None], None
        return encode_classes(study.y)[1][None], None

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"n_components_": max(1, rank_of(self._models[0], 0))}


def _looks_continuous(y: np.ndarray) -> bool:
    if y.dtype.kind in "OUST" and not all(isinstance(value, Number) for value in y.tolist()):
        return False
    numbers = as_numbers(y)
    return bool((numbers % 1).any()) or len(np.unique(numbers)) > _MAX_CLASSES
