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

from tarp_gpu.audit import audit
from tarp_gpu.audit.coding import call_codes
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options, Result
from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.ranges import stage
from tarp_gpu.estimators import parameters, saving
from tarp_gpu.estimators.parameters import RandomState
from tarp_gpu.estimators.remarks import remark
from tarp_gpu.estimators.windows import sparse_rows
from tarp_gpu.inputs import Schema, Split, Study, read_new_rows, read_study
from tarp_gpu.messages import warn
from tarp_gpu.method.covariates_alone import with_covariates_alone
from tarp_gpu.method.family import Family
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.examining import NewRows, examine
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.cost import fit_workload
from tarp_gpu.method.replicates.fitting import fit, require_room_to_fit
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.finite import NotFiniteError
from tarp_gpu.sources.arrays import is_device_array
from tarp_gpu.sources.base import Array, compact
from tarp_gpu.storage import write

Self = TypeVar("Self", bound="TARPBase")
Grid = list[dict[str, Any]]  # the hyperparameters of each cell
# y (traits, T, n) as the method takes it, and the labels that a classifier will predict.
Responses = tuple[np.ndarray, np.ndarray | None]

_DEVICE_KINDS = "biuf"  # the kinds of dtype that go back to a GPU: booleans and numbers


def positional(default: Any) -> Any:
    """A parameter that may also be given without its name."""
    return field(default=default, kw_only=False)


@dataclass(eq=False, repr=False, kw_only=True)
class TARPBase(BaseEstimator):
    """A subclass supplies `_encode`, and replaces whichever other steps of `_fit` it needs to."""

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

    # The state that a fit leaves on an instance. `ClassVar` keeps it out of `__init__`.
    _FITTED: ClassVar = ("backend_", "_schema", "_classes", "_models", "_grids")
    backend_: ClassVar[str]
    _schema: ClassVar[Schema]
    _classes: ClassVar[np.ndarray | None]
    _models: ClassVar[list[Model]]  # one for each trait
    _grids: ClassVar[list[Grid]]  # of a sweep: each trait's cells
    _findings: ClassVar[Sequence[str]] = ()  # of the audit. They name samples, and are not saved

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that `tarp_gpu.load` opens. The write is atomic."""
        check_is_fitted(self)
        write(path, saving.describe(self))

    @property
    def feature_names_in_(self) -> Any:
        """The names of X's columns, if it had them as text."""
        if not hasattr(self, "_schema") or self._schema.feature_names is None:
            raise AttributeError(f"This {type(self).__name__} was not fitted on named columns.")
        return self._schema.feature_names

    @property
    def inclusion_probabilities_(self) -> np.ndarray:
        """Each column's q. A covariate among them has 1.

        For the default sweep it is a relative prior variance, averaged over the cells. It is then
        about the same for most columns when ridge regression wins, or when there is no signal.
        """

        def of(model: Model) -> tuple[Any, np.ndarray]:
            if model.probabilities is None:
                return model.linear.columns, np.ones(len(model.linear.columns))
            return slice(None), model.probabilities

        return self._over_columns(self._each_trait(of), at_covariates=1.0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing in ("mean", "zero")
        tags.target_tags.required = True
        return tags

    def __dask_tokenize__(self) -> Any:
        # Dask would hash a dataclass by its fields alone, and take two fits for one.
        return sys.modules["dask.base"].normalize_token((type(self), vars(self)))

    # Fitting

    def _fit(self: Self, X: Any, y: Any, **given: Any) -> Self:
        """The whole of `fit`. `given` has its other arguments, as `read_study` names them."""
        study = self._study(X, y, **given)
        responses, classes = self._encode(study)
        problem = self._problem(study, responses)
        # An X on a device stays there, and each Dask worker has its own devices.
        is_on_host = not (problem.source.on_device or problem.source.distributed)
        workload = self._workload(problem, study.schema) if is_on_host else None
        backend = open_backend(self._options(), workload)
        self._require_room(backend, problem, study.schema)  # before the folds, which read X
        problem = replace(problem, splits=self._splits(study, problem.seed) or problem.splits)

        def job() -> tuple[list[Model], list[Grid], Schema]:
            models, grids = self._train(backend, problem, study)
            used_columns = [model.linear.columns for model in models]
            return models, grids, study.remember(used_columns, backend.map, models[0].is_cut)

        with stage("fit"), _naming_columns(study):
            models, grids, schema = backend.run(job)
        fewest_rows = problem.fewest_rows(by_class=classes is not None)
        models = [
            with_covariates_alone(problem, trait, replace(model, fewest_rows=fewest_rows))
            for trait, model in enumerate(models)
        ]
        if any(problem.splits):
            schema = replace(schema, fitted_rows=study.rows, n_rows_given=study.n_given)
        with stage("audit"):
            findings = audit(study, models, classes)
        for finding in findings:
            warn(finding)
        # Nothing is replaced before this, so a fit that fails leaves the earlier model whole.
        self._adopt(
            backend=backend.name,
            schema=schema,
            classes=classes,
            models=models,
            grids=grids,
        )
        if findings or self._findings:
            self.__dict__["_findings"] = findings
        return self

    def _study(self, X: Any, y: Any, **given: Any) -> Study:
        """The arguments of `fit`, checked and aligned."""
        return read_study(
            X,
            y,
            **given,
            missing=self.missing,
            traits=self.__sklearn_tags__().target_tags.multi_output,
            owner=type(self).__name__,
        )

    def _encode(self, study: Study) -> Responses:
        """The study's y as numbers."""
        raise NotImplementedError

    def _problem(self, study: Study, y: np.ndarray) -> Problem:
        """Without its folds."""
        n_traits, _, n = y.shape
        seed = parameters.as_seed(self.random_state)
        trait_weights = np.array([study.weights_of(trait) for trait in range(n_traits)])
        row_weights = np.ones(n) if study.weights is None else study.weights
        return Problem(
            source=study.source,
            y=y,
            weights=trait_weights,
            row_weights=row_weights,
            covariates=study.covariates,
            splits=[[] for _ in range(n_traits)],
            family=self._family(),
            n_replicates=self._n_replicates(),
            seed=seed,
            verbose=bool(self.verbose),
        )

    def _workload(self, problem: Problem, schema: Schema) -> Workload:
        """For backend="auto". The calibration's folds about double the replicates."""
        return fit_workload(problem, [self._setting(schema)], repeats=2)

    def _require_room(self, backend: Backend, problem: Problem, schema: Schema) -> None:
        """Refuse a fit that is too large even without its folds."""
        require_room_to_fit(backend, problem, [self._setting(schema)])

    def _splits(self, study: Study, seed: int) -> Sequence[Sequence[Split]]:
        """Each trait's folds, or an empty list if no rows are held out."""
        return []

    def _family(self) -> Family | None:
        """The likelihood. Without one, a fit only screens and projects."""
        return None

    def _n_replicates(self) -> int:
        return 1

    def _train(
        self, backend: Backend, problem: Problem, study: Study
    ) -> tuple[list[Model], list[Grid]]:
        """A model for each trait and, if this is a sweep, each trait's grid."""
        models = fit(backend, problem, self._setting(study.schema))
        return models, []

    def _setting(self, schema: Schema, **changes: Any) -> Setting:
        """The estimator's hyperparameters, checked, with any that a cell of a grid changes."""
        # Only the transformer lacks one, as it has no prior.
        values = {name: getattr(self, name, 1.0) for name in parameters.HYPERPARAMETERS}
        values.update(changes)
        return parameters.as_setting(values, schema)

    def _options(self) -> Options:
        return parameters.as_options(self.backend, self.precision, self.n_jobs)

    # The fitted attributes

    def _adopt(
        self,
        *,
        backend: str,
        schema: Schema,
        classes: np.ndarray | None,
        models: list[Model],
        grids: list[Grid],
    ) -> None:
        """Take on the state of a fit, or of a model file."""
        self.__dict__.update(
            backend_=backend, _schema=schema, _classes=classes, _models=models, _grids=grids
        )
        self.__dict__.update(self._attributes())

    def _attributes(self) -> dict[str, Any]:
        """The public attributes that follow from `_FITTED`, and are cheap to hold."""
        return {
            "n_features_in_": self._schema.n_features_in,
            "delta_": self._by_trait(lambda model: model.delta),
        }

    def _each_trait(self, value_of: Callable[[Model], Any]) -> list[Any]:
        if not hasattr(self, "_models"):
            check_is_fitted(self, "_models")
        return [value_of(model) for model in self._models]

    def _by_trait(self, value_of: Callable[[Model], Any]) -> Any:
        """The one trait's value, or else an array with a leading axis over the traits."""
        values = self._each_trait(value_of)
        return np.array(values) if self._schema.n_traits else values[0]

    def _over_columns(
        self, by_trait: Sequence[tuple[Any, np.ndarray]], at_covariates: float
    ) -> Any:
        """Likewise, from each trait's screened columns and values (..., K), to all of X's."""
        schema = self._schema
        if self._models[0].window is not None:
            return sparse_rows([(columns, own.ravel()) for columns, own in by_trait], schema)
        screened = schema.screened
        whole = np.zeros((len(by_trait), *by_trait[0][1].shape[:-1], schema.n_features_in))
        whole[..., list(schema.covariate_columns)] = at_covariates
        for row, (columns, values) in zip(whole, by_trait, strict=True):
            row[..., compact(screened[columns])] = values
        return whole if schema.n_traits else whole[0]

    # New rows

    def _read(self, X: Any, **given: Any) -> Study:
        """New rows, lined up with the training columns."""
        check_is_fitted(self)
        owner = type(self).__name__
        rows = read_new_rows(X, self._schema, **given, missing=self.missing, owner=owner)
        if self._schema.column_names is not None and (finding := call_codes(rows.source)):
            warn(finding)
        return rows

    def novelty(self, X: Any) -> Array:
        """(n,): each row's distance from the training data. It is about 1 for a usual new row.

        With several traits it is the mean of theirs. Raises ValueError for a model from a file of
        format version 1 or 2, which does not describe its training data.
        """
        check_is_fitted(self)
        if all(model.profile is None for model in self._models):
            raise ValueError(
                "This model does not describe its training data, as it was saved in format "
                "version 1 or 2, has windows, or uses no column. Fit it again to measure novelty."
            )
        rows = read_new_rows(
            X, self._schema.of_X_alone(), missing=self.missing, owner=type(self).__name__
        )

        def work(backend: Backend) -> np.ndarray:
            new = examine(backend, self._models, rows.source, covariates=None, every_row=True)
            return np.mean([findings.novelty for findings in new.findings if findings], axis=0)

        return self._run_on(rows, work)

    def _from_eta(self, X: Any, covariates: Any, convert: Callable[[np.ndarray], Result]) -> Result:
        """What `convert` makes of the linear predictors (T, n) of a model that has one trait."""
        return self._answer(X, covariates, lambda backend, rows, new: convert(new.eta[0]))

    def _answer(
        self,
        X: Any,
        covariates: Any,
        work: Callable[[Backend, Study, NewRows], Result],
        every_row: bool = False,
    ) -> Result:
        """Call `work(backend, rows, new)` on new rows, and warn if they are unusual.

        `every_row` is for work that needs the findings of each row, and not only their eta.
        """
        rows = self._read(X, covariates=covariates)
        every_row |= isinstance(X, Study)  # to read its files took far longer

        def job(backend: Backend) -> Result:
            new = examine(backend, self._models, rows.source, rows.covariates, every_row)
            remark(rows, self._models, new.findings)
            return work(backend, rows, new)

        return self._run_on(rows, job)

    def _run_on(self, rows: Study, job: Callable[[Backend], Result]) -> Result:
        """It returns an array or a tuple of arrays. Those are CuPy's if X was, or else NumPy's."""
        on_device = rows.source.on_device
        # Without replicates this is one pass over X, which a CPU ends before X could be sent.
        is_heavy = any(model.ensemble is not None for model in self._models)
        wants_device = self.backend_ == "cuda" and (is_heavy or self.backend == "cuda")
        # A model fitted on a GPU must still predict where there is none.
        backend_name = "auto" if wants_device or on_device else "numpy"
        backend = open_backend(replace(self._options(), backend=backend_name))
        with stage("predict"), _naming_columns(rows):
            return _deliver(backend.run(lambda: job(backend)), on_device)


def _deliver(answer: Array, to_device: bool) -> Array:
    """An array, or each of a tuple, on the GPU or on the host. Text is always on the host."""
    if isinstance(answer, tuple):
        return tuple(_deliver(array, to_device) for array in answer)
    if to_device and answer.dtype.kind in _DEVICE_KINDS:
        return sys.modules["cupy"].asarray(answer)
    if is_device_array(answer):
        return answer.get()
    return answer


@contextmanager
def _naming_columns(study: Study) -> Iterator[None]:
    """Report a value that is not finite at the row and column by which the user knows it."""
    try:
        yield
    except NotFiniteError as error:
        row, column_label = study.place(error.row, int(error.column))
        raise NotFiniteError(error.what, row, column_label) from None
