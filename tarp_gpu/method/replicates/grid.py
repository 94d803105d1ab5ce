"""A user's own grid. Each cell is the very fit that `GridSearchCV` would make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method import stacking
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.fitting import fit_cells
from tarp_gpu.method.replicates.settings import Setting

# The sd of a cell that nearly interpolates can double between the folds and the final fit.
_SD_POWER = 0.5


def fit_grid(
    backend: Backend, problem: Problem, settings: Sequence[Setting], best_only: bool
) -> list[Model]:
    """A model for each trait."""
    family, rules = problem.family, {}
    assert family is not None

    def weigh(held_out: HeldOut) -> np.ndarray:
        if best_only:
            rule = stacking.best_cell(family.losses(held_out), held_out)
        else:
            # The stack is calibrated in the end, so a cell should not lose weight for its scale.
            losses = family.losses(held_out, calibrated=True)
            rule = stacking.tempered(losses, held_out, squared=not family.intercept)
        rules[held_out] = rule
        return rule(np.ones(len(held_out.rows), dtype=bool))

    models = []
    for model, held_out in fit_cells(backend, problem, settings, weigh):
        assert held_out is not None
        losses = stacking.fold_means(family.losses(held_out), held_out)
        model = replace(model, cell_losses=losses, sd_power=_SD_POWER)
        models.append(family.calibrate(model, stacking.honest_stack(rules[held_out], held_out)))
    return models
