"""A user's own grid. Each setting gets the very fit that `GridSearchCV` would make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method import stacking
from tarp_gpu.method.family import Family
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.ensemble import Ensemble
from tarp_gpu.method.replicates.fitting import fit_settings
from tarp_gpu.method.replicates.profiling import with_profiles
from tarp_gpu.method.replicates.settings import Setting

# Widths follow only the root of the sd, since the sd of a setting that nearly interpolates can
# double between the folds and the final fit.
_SD_POWER = 0.5


def fit_grid(
    backend: Backend, problem: Problem, settings: Sequence[Setting], best_only: bool
) -> list[Model[Ensemble]]:
    """A calibrated model for each trait: a stack with a cell for each setting."""
    family = problem.family
    assert family is not None
    rules: dict[HeldOut, stacking.Rule] = {}  # each trait's, kept for its calibration

    def weigh(held_out: HeldOut) -> np.ndarray:
        rule = _stacking_rule(family, held_out, best_only)
        rules[held_out] = rule
        all_rows = np.ones(len(held_out.rows), dtype=bool)
        return rule(all_rows)

    models = []
    for model, held_out in fit_settings(backend, problem, settings, weigh):
        assert held_out is not None
        losses = stacking.fold_means(family.losses(held_out), held_out)
        model = replace(model, cell_losses=losses, sd_power=_SD_POWER)
        stacked = stacking.honest_stack(rules[held_out], held_out)
        models.append(family.calibrate(model, stacked))
    return with_profiles(backend, problem, models)


def _stacking_rule(family: Family, held_out: HeldOut, best_only: bool) -> stacking.Rule:
    if best_only:
        return stacking.best_cell(family.losses(held_out), held_out)
    # The stack is calibrated in the end, so a cell should not lose weight for its scale.
    losses = family.losses(held_out, calibrated=True)
    return stacking.tempered(losses, held_out, squared=not family.intercept)
