"""The parameters, and the course of a fit, that every estimator shares.

The estimators are dataclasses so that each parameter is declared once. The generated `__init__`
only stores its arguments, as scikit-learn requires.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from tarp_gpu import storage
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options, Result
from tarp_gpu.backends.ranges import stage
from tarp_gpu.estimators import parameters, saving
from tarp_gpu.estimators.parameters import RandomState
from tarp_gpu.inputs import Schema, Split, Study, read_new_rows, read_study
from tarp_gpu.method.families import Family
from tarp_gpu.method.model import Model
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.fitting import fit
from tarp_gpu.method.replicates.prediction import linear_predictor
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.finite import NotFiniteError
from tarp_gpu.sources.arrays import is_device_array
from tarp_gpu.sources.base import Array

Self = TypeVar("Self", bound="TARPBase")
Grid = list[dict[str, Any]]


@dataclass(eq=False, repr=False, kw_only=True)
class TARPBase(BaseEstimator):
    """A subclass supplies `_encode`, and replaces what else it needs to."""

    projection: str = "rp"
    delta: float | str = "auto"
    screening: Any = "correlation"
    dimension: int | tuple[int, int] | str = "auto"
    psi: float | tuple[float, float] = (0.1, 0.4)
    missing: str = "raise"
    backend: str = "auto"
    precision: str = "auto"
    n_jobs: int | None = None
    random_state: RandomState = None
    verbose: bool = False

    _FITTED: ClassVar = ("backend_", "_schema", "_classes", "_models", "_grids")
    backend_: ClassVar[str]
    _schema: ClassVar[Schema]
    _classes: ClassVar[np.ndarray | None]
    _models: ClassVar[list[Model]]  # one for each trait
    _grids: ClassVar[list[Grid]]  # of a sweep: each trait's cells

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that `tarp_gpu.load` opens. The write is atomic."""
        check_is_fitted(self)
        storage.write(path, saving.describe(self))

    @property
    def feature_names_in_(self) -> Any:
        """The names of X's columns, if it had them as text."""
        if not hasattr(self, "_schema") or self._schema.feature_names is None:
            raise AttributeError(f"This {type(self).__name__} was not fitted on named columns.")
        return self._schema.feature_names

    @property
    def inclusion_probabilities_(self) -> np.ndarray:
        """Each column's q. A covariate among them has 1."""
        return self._by_column(self._by_trait(lambda model: model.probabilities), 1.0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "mean"
        tags.target_tags.required = True
        return tags

    def __dask_tokenize__(self) -> Any:
        # Dask would hash a dataclass by its fields alone, and take two fits for one.
        return sys.modules["dask.base"].normalize_token((type(self), vars(self)))

    def _fit(self: Self, X: Any, y: Any, **given: Any) -> Self:
        study = self._study(X, y, **given)
        (y, classes), seed = self._encode(study), parameters.as_seed(self.random_state)
        problem = Problem(
            study.source,
            y,
            np.array([study.weights_of(trait) for trait in range(len(y))]),
            np.ones(y.shape[2]) if study.weights is None else study.weights,
            study.covariates,
            self._splits(study, seed) or [[]] * len(y),
            self._family(),
            self._n_replicates(),
            seed,
            bool(self.verbose),
        )
        backend = open_backend(self._options())

        def job() -> tuple[list[Model], list[Grid], Schema]:
            models, grids = self._train(backend, problem, study.schema)
            return models, grids, study.remember([m.linear.columns for m in models], backend.map)

        with stage("fit"), _naming_columns(study):
            models, grids, schema = backend.run(job)
        # Nothing is replaced until now, so a fit that fails leaves the earlier model whole.
        self._adopt(backend.name, schema, classes, models, grids)
        return self

    def _study(self, X: Any, y: Any, **given: Any) -> Study:
        traits, owner = self.__sklearn_tags__().target_tags.multi_output, type(self).__name__
        return read_study(X, y, **given, missing=self.missing, traits=traits, owner=owner)

    def _encode(self, study: Study) -> tuple[np.ndarray, np.ndarray | None]:
        """The responses (traits, T, n), and the classes that are to be predicted."""
        raise NotImplementedError

    def _splits(self, study: Study, seed: int) -> Sequence[Sequence[Split]]:
        return []

    def _family(self) -> Family | None:
        return None

    def _n_replicates(self) -> int:
        return 1

    def _train(
        self, backend: Backend, problem: Problem, schema: Schema
    ) -> tuple[list[Model], list[Grid]]:
        return fit(backend, problem, self._setting(schema)), []

    def _setting(self, schema: Schema, **changes: Any) -> Setting:
        return parameters.as_setting({"prior_scale": 1.0, **vars(self), **changes}, schema)

    def _options(self) -> Options:
        return parameters.as_options(self.backend, self.precision, self.n_jobs)

    def _adopt(self, *fitted: Any) -> None:
        self.__dict__.update(zip(self._FITTED, fitted, strict=True))
        self.__dict__.update(self._attributes())

    def _attributes(self) -> dict[str, Any]:
        """The public attributes that follow from `_FITTED`, and are cheap to hold."""
        delta = self._by_trait(lambda model: model.delta)
        return {"n_features_in_": self._schema.n_features_in, "delta_": delta}

    def _by_trait(self, value: Callable[[Model], Any]) -> Any:
        """The one trait's value, or else an array with a leading axis over the traits."""
        if not hasattr(self, "_models"):
            check_is_fitted(self, "_models")
        values = list(map(value, self._models))
        return np.array(values) if self._schema.n_traits else values[0]

    def _by_column(self, values: np.ndarray, at_covariates: float) -> np.ndarray:
        """From the screened columns to all of X's."""
        if not self._schema.covariate_columns:
            return values
        whole = np.full((*values.shape[:-1], self._schema.n_features_in), at_covariates)
        whole[..., self._schema.screened] = values
        return whole

    def _read(self, X: Any, **given: Any) -> Study:
        check_is_fitted(self)
        owner = type(self).__name__
        return read_new_rows(X, self._schema, **given, missing=self.missing, owner=owner)

    def _answer(
        self, X: Any, covariates: Any, work: Callable[[Backend, Study, np.ndarray], Result]
    ) -> Result:
        """`work(backend, rows, eta)` for new rows, whose linear predictors are (traits, T, n).

        CuPy arrays in give CuPy arrays out.
        """
        rows, linears = self._read(X, covariates=covariates), [m.linear for m in self._models]
        # A model fitted on a GPU must still predict where there is none.
        wanted = "auto" if self.backend_ == "cuda" or rows.source.on_device else "numpy"
        backend = open_backend(replace(self._options(), backend=wanted))

        def job() -> Result:
            eta = linear_predictor(backend, linears, rows.source, rows.covariates)
            return work(backend, rows, eta.reshape(len(linears), -1, eta.shape[1]))

        with stage("predict"), _naming_columns(rows):
            return _deliver(backend.run(job), rows.source.on_device)


def _deliver(result: Array, on_device: bool) -> Array:
    if isinstance(result, tuple):
        return tuple(_deliver(array, on_device) for array in result)
    if on_device and result.dtype.kind in "biuf":
        return sys.modules["cupy"].asarray(result)
    return result.get() if is_device_array(result) else result


@contextmanager
def _naming_columns(study: Study) -> Iterator[None]:
    try:
        yield
    except NotFiniteError as error:
        raise NotFiniteError(error.what, *study.place(error.row, int(error.column))) from None


def positional(default: Any) -> Any:
    """A parameter that may also be given without its name."""
    return field(default=default, kw_only=False)
