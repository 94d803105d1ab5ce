"""The sweep for numbers, whose traits may have windows of their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.costs import Workload
from tarp_gpu.estimators.base import Grid
from tarp_gpu.estimators.panels import with_names
from tarp_gpu.estimators.regressor import GaussianPredictor
from tarp_gpu.estimators.sweeps import DEFAULT_FOLDS, Sweep
from tarp_gpu.estimators.windows import window_results, with_notes, without_scarce_traits
from tarp_gpu.inputs import Schema, Split, Study
from tarp_gpu.method.model import Model
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.windows import fit_windows, windows_workload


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
        return self._fit(X, y, windows=windows, **given)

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

    def _splits(self, study: Study, seed: int) -> Sequence[Sequence[Split]]:
        return super()._splits(without_scarce_traits(study), seed)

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
        if problem.windows is None:
            return super()._sweep(backend, problem, study, options)
        models = fit_windows(backend, problem, options, self.max_features, study.units)
        return with_names(with_notes(models, study), study), [[] for _ in models]
