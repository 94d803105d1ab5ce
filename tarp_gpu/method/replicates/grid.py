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

    def weigh(held_out: HeldOut) -> np.ndarray:
        return _weights(family, held_out, best_only)[0, 0]

    models = []
    for model, held_out in fit_settings(backend, problem, settings, weigh):
        assert held_out is not None
        (losses,) = stacking.fold_means(family.losses(held_out), held_out)
        model = replace(model, cell_losses=losses, sd_power=_SD_POWER)
        stacked = stacking.honest_stack(_weights(family, held_out, best_only), held_out)
        models += family.calibrate([model], stacked)
    return with_profiles(backend, problem, models)


def _weights(family: Family, held_out: HeldOut, best_only: bool) -> np.ndarray:
    """(1, J, C)."""
    if best_only:
        losses = stacking.mean_losses(family.losses(held_out), held_out, held_out.judges())
        return stacking.all_on_least(losses)
    # The stack is calibrated in the end, so a cell should not lose weight for its scale.
    losses = family.losses(held_out, calibrated=True)
    return stacking.tempered(losses, held_out, squared=not family.intercept)
