"""(matrix + penalty I) u = side, by one Cholesky factor for each matrix and penalty."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import MOST_PENALTIES
from tarp_gpu.method.sweep.designs import Fit, System
from tarp_gpu.method.sweep.fold_batch import FoldBatch
from tarp_gpu.sources.base import split


def solve(folds: FoldBatch, system: System, penalties: np.ndarray) -> Fit:
    """For the penalties (C,)."""
    backend = folds.backend
    count, _, order = system.equations.sides.shape
    at_once = backend.batch_size(count * len(penalties), 8 * order * order) // count
    solutions = [
        backend.ridge(system.equations, folds.penalties(penalties[span]))
        for span in split(len(penalties), min(at_once, MOST_PENALTIES))
    ]
    if len(solutions) == 1:
        return system.fit(solutions[0])
    return system.fit(backend.xp.concatenate(solutions, axis=1))


def flops(order: int, penalties: int) -> float:
    """For one matrix."""
    return penalties * order**3 / 3
