"""Estimators that cross-validate a whole grid as one batched computation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import ParameterGrid

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.costs import Workload
from tarp_gpu.estimators import parameters
from tarp_gpu.estimators.base import Grid, positional
from tarp_gpu.estimators.classifier import LogisticPredictor
from tarp_gpu.estimators.panels import PanelAttributes, with_names
from tarp_gpu.estimators.predictors import Predictor
from tarp_gpu.inputs import Schema, Split, Study, make_folds
from tarp_gpu.messages import warn
from tarp_gpu.method.constants import CLASS_DOUBT, PAPER_REPLICATES
from tarp_gpu.method.families.logistic import Logistic
from tarp_gpu.method.model import Model
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.cost import fit_workload
from tarp_gpu.method.replicates.fitting import require_room_to_fit
from tarp_gpu.method.replicates.grid import fit_grid
from tarp_gpu.method.sweep import assembly, panels
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.effort import require_room_to_sweep, sweep_workload
from tarp_gpu.method.sweep.fitting import fit_sweep
from tarp_gpu.method.sweep.nearest import nearest_settings
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.runtime.limits import require_count

DEFAULT_FOLDS = 5  # as in scikit-learn
# The default sweep's cells set these for themselves. Its one cell of replicates does use psi.
_SWEPT = ("projection", "delta", "screening", "dimension", "prior_scale")


@dataclass(eq=False, repr=False, kw_only=True)
class Sweep(Predictor, PanelAttributes):
    param_grid: Any = positional(None)
    cv: Any = positional(None)
    combine: str = positional("stack")
    nonlinear: bool = False
    max_features: int | None = None

    @property
    def coef_(self) -> np.ndarray:
        """The linear cells' coefficients. It warns if kernels have a share of the stack too."""
        coef = super().coef_
        share = min(model.linear_share for model in self._models)
        if share < 1:
            amount = f"as little as {share:.0%}" if self._schema.n_traits else f"{share:.0%}"
            warn(
                f"This model is not linear. The coefficients describe only its linear cells, which "
                f"have {amount} of the stack, so they do not reproduce its predictions."
            )
        return coef

    def _study(self, X: Any, y: Any, **given: Any) -> Study:
        # A refusal should not wait for X to be read.
        is_flag = isinstance(self.nonlinear, bool | np.bool_)
        parameters.require(is_flag, "nonlinear", self.nonlinear, "True or False")
        if self.max_features is not None:
            parameters.positive_integer("max_features", self.max_features)
            if self.nonlinear or self.param_grid is not None:
                other = "nonlinear=True" if self.nonlinear else "param_grid"
                raise ValueError(
                    f"max_features cuts down the linear default sweep. Leave out {other}."
                )
        if self.param_grid is not None:
            if self.nonlinear:
                raise ValueError("nonlinear=True extends the default sweep. Leave out param_grid.")
            self._users_grid()
        return super()._study(X, y, **given)

    def _users_grid(self) -> Grid:
        grid = self.param_grid
        if not isinstance(grid, ParameterGrid):
            grid = ParameterGrid(grid)
        count = sum(math.prod(map(len, part.values())) for part in grid.param_grid)
        parameters.require(count > 0, "param_grid", self.param_grid, "at least one setting")
        require_count(count, "cells", "Search a coarser param_grid, and then refine it")
        for name in {name for part in grid.param_grid for name in part}:
            parameters.one_of("Each key of param_grid", name, *parameters.HYPERPARAMETERS)
        return list(grid)

    def _workload(self, problem: Problem, schema: Schema) -> Workload:
        if self.param_grid is None:
            return sweep_workload(problem, self.nonlinear, DEFAULT_FOLDS)
        settings = [self._setting(schema, **cell) for cell in self._users_grid()]
        return fit_workload(problem, settings, repeats=DEFAULT_FOLDS)

    def _require_room(self, backend: Backend, problem: Problem, schema: Schema) -> None:
        if self.param_grid is None:
            folds = (
                self.cv if isinstance(self.cv, int) else getattr(self.cv, "n_splits", DEFAULT_FOLDS)
            )
            require_room_to_sweep(
                backend, problem, self.nonlinear, min(max(folds, 1), problem.y.shape[2])
            )
        else:
            settings = [self._setting(schema, **cell) for cell in self._users_grid()]
            require_room_to_fit(backend, problem, settings)

    def _splits(self, study: Study, seed: int, together: bool = False) -> Sequence[Sequence[Split]]:
        stratify = is_classifier(self) or self._has_times
        if self.cv is None:
            splits = make_folds(
                study, study.n_folds, stratify=stratify, seed=seed, together=together
            )
        else:  # without a seed, a number of folds is not shuffled
            splits = make_folds(study, self.cv, stratify=stratify, together=together)
        for trait, trait_splits in enumerate(splits):
            if not trait_splits:
                n = np.count_nonzero(study.measured(trait))
                raise ValueError(
                    f"{study.schema.about_trait(trait)}No fold of {n} samples has 2 rows to train "
                    "on and 1 to hold out."
                )
        return splits

    def _train(
        self, backend: Backend, problem: Problem, study: Study
    ) -> tuple[list[Model], list[Grid]]:
        schema = study.schema
        best_only = parameters.one_of("combine", self.combine, "stack", "best") == "best"
        if self.param_grid is None:
            options = SweepOptions(self._setting(schema).psi, best_only, self.nonlinear)
            self._warn_of_unused_parameters()
            return self._sweep(backend, problem, study, options)
        grid = self._users_grid()
        settings = [self._setting(schema, **cell) for cell in grid]
        return fit_grid(backend, problem, settings, best_only), [grid] * len(problem.y)

    def _sweep(
        self, backend: Backend, problem: Problem, study: Study, options: SweepOptions
    ) -> tuple[list[Model], list[Grid]]:
        size = self.max_features
        options = replace(options, every_fold=size is not None and size < problem.source.shape[1])

        def finish(stack: Stack) -> list[tuple[Model, Grid]]:
            return list(zip(self._models_of(stack), self._cells(stack), strict=True))

        models, grids = map(list, zip(*fit_sweep(backend, problem, options, finish), strict=True))
        return with_names(models, study), grids

    def _models_of(self, stack: Stack) -> list[Model]:
        if self.max_features is None:
            return assembly.models(stack)
        return panels.models(stack, int(self.max_features))

    def _cells(self, stack: Stack) -> list[Grid]:
        """What `cv_results_` lists as the parameters of each trait's cells."""
        return nearest_settings(stack)

    def _warn_of_unused_parameters(self) -> None:
        """One warning, for all that the user has set and the default sweep will not follow."""
        remarks = []
        swept = parameters.changed(self, _SWEPT)
        if swept:
            remarks.append(
                f"The default sweep does not use {' or '.join(swept)}. To set that, pass a "
                "param_grid."
            )
        if parameters.changed(self, ["noise_prior"]):
            remarks.append(
                "noise_prior does not change the default sweep's predictions or calibrated "
                "intervals."
            )
        if parameters.changed(self, ["n_replicates"]) and self.n_replicates > PAPER_REPLICATES:
            remarks.append(
                f"n_replicates={self.n_replicates} is capped at {PAPER_REPLICATES} in the default "
                "sweep, where only one cell has replicates."
            )
        if remarks:
            warn(" ".join(remarks))

    def _attributes(self) -> dict[str, Any]:
        by_trait = [
            _search_attributes(grid, model)
            for grid, model in zip(self._grids, self._models, strict=True)
        ]
        attributes = by_trait[0]
        if self._schema.n_traits:
            attributes = {name: [trait[name] for trait in by_trait] for name in attributes}
            for name in ("best_index_", "best_score_", "weights_", "linear_share_"):
                attributes[name] = np.array(attributes[name])
        return super()._attributes() | attributes


def _search_attributes(grid: Grid, model: Model) -> dict[str, Any]:
    """One trait's, under `GridSearchCV`'s names. Without a grid, cells go by their own."""
    if not grid and model.cell_labels is not None:
        pairs = zip(*(array.tolist() for array in model.cell_labels), strict=True)
        grid = [{"kind": kind, "penalty": penalty} for kind, penalty in pairs]
    table = _results(grid, -np.asarray(model.cell_losses), model.dropped_cells)
    if model.cell_labels is not None:
        table["kind"] = model.cell_labels.kinds.tolist()
        table["penalty"] = model.cell_labels.penalties
    best = int(table["rank_test_score"].argmin())
    return {
        "cv_results_": table,
        "best_params_": grid[best],
        "best_index_": best,
        "best_score_": float(table["mean_test_score"][best]),
        "weights_": model.cell_weights,
        "linear_share_": model.linear_share,
    }


def _results(
    cells: list[dict[str, Any]], scores: np.ndarray, dropped: np.ndarray | None
) -> dict[str, Any]:
    """A table in the style of `GridSearchCV.cv_results_`, from scores (cells, folds)."""
    names = sorted({name for cell in cells for name in cell})
    mean = scores.mean(axis=1)
    ranked = mean if dropped is None else np.where(dropped, -np.inf, mean)
    return {
        "params": cells,
        **{f"param_{name}": [cell.get(name) for cell in cells] for name in names},
        **{f"split{k}_test_score": column for k, column in enumerate(scores.T)},
        "mean_test_score": mean,
        "std_test_score": scores.std(axis=1),
        "rank_test_score": (1 + np.searchsorted(np.sort(-ranked), -ranked)).astype(np.int32),
        **({} if dropped is None else {"dropped": dropped}),
    }


@dataclass(eq=False, repr=False, kw_only=True)
class TARPClassifierCV(Sweep, LogisticPredictor):
    """`TARPClassifier` over a grid of settings, as `TARPRegressorCV` is for regression.

    Scores are negative log losses: for a grid of your own, before calibration. Folds are
    stratified, unless `cv` is a splitter.
    """

    def _family(self) -> Logistic:
        return Logistic(doubt=CLASS_DOUBT) if self.param_grid is None else Logistic()
