"""The sweep for numbers, whose traits may have windows of their own, or learn from each other."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.costs import Workload
from tarp_gpu.estimators import parameters
from tarp_gpu.estimators.base import Grid
from tarp_gpu.estimators.panels import with_names
from tarp_gpu.estimators.regressor import GaussianPredictor
from tarp_gpu.estimators.sweeps import DEFAULT_FOLDS, Sweep
from tarp_gpu.estimators.windows import window_results, with_notes, without_scarce_traits
from tarp_gpu.inputs import Schema, Split, Study, on_host
from tarp_gpu.inputs.outcomes import read_known
from tarp_gpu.method.conditioning import with_known
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.examining import NewRows
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.fitting import fit_sweep
from tarp_gpu.method.sweep.sharing import everywhere, shared
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.method.sweep.windows import fit_windows, windows_workload
from tarp_gpu.sources.base import Array


@dataclass(eq=False, repr=False, kw_only=True)
class TARPRegressorCV(Sweep, GaussianPredictor):
    """The most accurate model: a stack of settings, weighted by their out-of-fold errors.

    Parameters
    ----------
    param_grid : None, dict or list of dicts
        Lists of values for `delta`, `dimension`, `psi`, `projection`, `screening` and
        `prior_scale`. What a cell leaves out comes from the parameter of that name.
        None is the default sweep, which needs no tuning, and runs from ridge regression to very
        sparse fits. It does not use `projection`, `delta`, `screening`, `dimension` or
        `prior_scale`, and warns if they are set. Its one cell of replicates uses `psi`, and
        `n_replicates` up to 32. `noise_prior` changes only its kind="paper" intervals.
        Its model holds no row of X.
    cv : None, int or splitter
        These folds also calibrate the intervals. None is five shuffled ones. As in
        `GridSearchCV`, an int does not shuffle.
    combine : "stack" or "best"
        Average the cells with weights from their out-of-fold errors, or keep the best one.
    nonlinear : bool
        Add Gaussian kernels to the default sweep, for a signal that bends or saturates. If they
        earn weight, the model holds a sketch of the training rows. Far from those it is linear.
    max_features : None or int
        Cut the default sweep down to a panel of at most this many features. Covariates do not
        count. Each fold chooses its own, so the errors and the intervals are the panel's.
    share_traits : bool
        Let several traits learn from each other. It adds `completed_traits_`, and `known=` at
        prediction.

    The other parameters, the methods and the attributes are `TARPRegressor`'s, without
    `calibration_cv` and `replicate`.

    Attributes
    ----------
    cv_results_ : dict of columns, for `pandas.DataFrame`. Scores are negative mean squared errors.
        A default sweep adds each cell's "kind" and "penalty". Its "dropped" marks the cells that
        were not worth finishing, which have weight 0.
    best_params_, best_score_, best_index_ : of the best single cell. For the default sweep, the
        parameters are those of the nearest `TARPRegressor`, which may be a much worse model.
    weights_ : (cells,), summing to 1.
    linear_share_ : the share of those that `coef_` describes. It is 1 unless `nonlinear=True`.
    """

    share_traits: bool = False

    _completed: ClassVar[np.ndarray | None] = None  # as a class attribute, it is not saved

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        covariates: Any = None,
        windows: Any = None,
    ) -> TARPRegressorCV:
        """As `TARPRegressor.fit`.

        `windows` has, for each trait, a slice or the positions of its own columns, such as the
        variants near a gene. Each trait then keeps a few weights, and `coef_` is sparse.
        """
        if windows is not None and (self.nonlinear or self.param_grid is not None):
            raise ValueError("windows= is for the linear default sweep, without a param_grid.")
        given = {"sample_weight": sample_weight, "groups": groups, "covariates": covariates}
        is_flag = isinstance(self.share_traits, bool | np.bool_)
        parameters.require(is_flag, "share_traits", self.share_traits, "True or False")
        others = windows, self.param_grid, self.max_features, self.nonlinear or None
        if self.share_traits and any(other is not None for other in others):
            raise ValueError(
                "share_traits does not go with param_grid, nonlinear, max_features or windows."
            )
        self._fit(X, y, windows=windows, **given)
        self.__dict__["_completed"] = (
            self._complete(X, y, covariates) if self.share_traits else None
        )
        return self

    def predict(
        self, X: Any, return_std: bool = False, *, covariates: Any = None, known: Any = None
    ) -> Array:
        """As `TARPRegressor.predict`.

        With `share_traits`, `known` (n, t) has the traits that were measured on these rows, and NaN
        elsewhere. Those come back as they are, and improve the others.
        """
        if known is None:
            return super().predict(X, return_std, covariates=covariates)

        def work(backend: Backend, rows: Study, new: NewRows) -> Any:
            means, factors = self._given(known, rows, new)
            return (means.T, (self._sds(backend, rows, new) * factors).T) if return_std else means.T

        return self._answer(X, covariates, work, every_row=return_std)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.9,
        kind: str | None = None,
        *,
        covariates: Any = None,
        known: Any = None,
    ) -> Array:
        """As `TARPRegressor.predict_interval`. They narrow by what the `known` traits tell."""
        if known is None:
            return super().predict_interval(X, level, kind, covariates=covariates)
        ends_of = self._intervals(level, kind)

        def work(backend: Backend, rows: Study, new: NewRows) -> np.ndarray:
            means, factors = self._given(known, rows, new)
            reaches = ends_of(backend, rows, new) - new.eta[:, 0, :, None]
            return self._rows_first(means[..., None] + factors[..., None] * reaches)

        return self._answer(X, covariates, work, every_row=True)

    def _given(self, known: Any, rows: Study, new: NewRows) -> tuple[np.ndarray, np.ndarray]:
        sharings = [model.sharing for model in self._models if model.sharing]
        if not sharings:
            raise ValueError("known= needs a model that was fitted with share_traits=True.")
        return with_known(sharings, new.eta[:, 0], read_known(known, rows))

    @property
    def completed_traits_(self) -> np.ndarray:
        """y (n, t), with each gap predicted from that row's features and its other traits."""
        if self._completed is None:
            raise AttributeError(
                "completed_traits_ needs a fit with share_traits=True, and is not saved."
            )
        return self._completed

    def _complete(self, X: Any, y: Any, covariates: Any) -> np.ndarray:
        """In the order of X, or of the records if a sample has several, or of a study's rows."""
        fitted = np.array([model.completed for model in self._models]).T
        rows = np.asarray(self._schema.fitted_rows)
        if isinstance(X, Study) or len(np.unique(rows)) < len(rows):
            return fitted
        completed = np.full((self._schema.n_rows_given, fitted.shape[1]), np.nan)
        if len(rows) < len(completed):  # some have no trait or no weight, and are like new rows
            with suppress(ValueError), warnings.catch_warnings():  # they may lack covariates too
                warnings.simplefilter("ignore")
                completed[:] = on_host(self.predict(X, covariates=covariates, known=y))
        completed[rows] = fitted
        return completed

    @property
    def window_results_(self) -> dict[str, np.ndarray]:
        """With `windows`: a table of the traits, for `pandas.DataFrame`."""
        if not hasattr(self, "_models") or self._models[0].window is None:
            raise AttributeError("This TARPRegressorCV was not fitted with windows.")
        return window_results(self._models, self._schema)

    def _problem(self, study: Study, y: np.ndarray) -> Problem:
        if study.windows is None:
            return super()._problem(study, y)
        filled = without_scarce_traits(study)
        y = y if filled is study else self._encode(filled)[0]
        return replace(super()._problem(filled, y), windows=filled.windows)

    def _splits(self, study: Study, seed: int, together: bool = False) -> Sequence[Sequence[Split]]:
        if self.share_traits and study.schema.n_traits < 2:
            raise ValueError("share_traits needs several traits, and y has one.")
        return super()._splits(without_scarce_traits(study), seed, self.share_traits)

    def _workload(self, problem: Problem, schema: Schema) -> Workload:
        if problem.windows is None:
            return super()._workload(problem, schema)
        return windows_workload(problem, DEFAULT_FOLDS)

    def _require_room(self, backend: Backend, problem: Problem, schema: Schema) -> None:
        if problem.windows is None:  # or else waves keep to the budget
            super()._require_room(backend, problem, schema)

    def _sweep(
        self, backend: Backend, problem: Problem, study: Study, options: SweepOptions
    ) -> tuple[list[Model], list[Grid]]:
        if self.share_traits:

            def finish(stack: Stack) -> list[tuple]:
                return list(
                    zip(self._models_of(stack), self._cells(stack), everywhere(stack), strict=True)
                )

            alone, grids, predicted = zip(
                *fit_sweep(backend, problem, options, finish), strict=True
            )
            return shared(problem, alone, np.array(predicted)), list(grids)
        if problem.windows is None:
            return super()._sweep(backend, problem, study, options)
        models = fit_windows(backend, problem, options, self.max_features, study.units)
        return with_names(with_notes(models, study), study), [[] for _ in models]
