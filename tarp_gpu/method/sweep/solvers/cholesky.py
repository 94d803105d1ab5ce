"""(matrix + penalty I) u = side, by one Cholesky factor for each matrix and penalty."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.sweep.designs import System
from tarp_gpu.sources.base import Array, split


def solve(backend: Backend, system: System, penalties: np.ndarray) -> Array:
    """The solutions (B, C T, m) for the penalties (B, C)."""
    count, _, order = system.sides.shape
    penalties_at_once = backend.batch_size(penalties.size, 8 * order * order) // count
    solutions = [
        _solve_together(backend, system, penalties[:, span])
        for span in split(penalties.shape[1], penalties_at_once)
    ]
    if len(solutions) == 1:
        return solutions[0]
    return backend.xp.concatenate(solutions, axis=1)


def flops(order: int, penalties: int) -> float:
    """For one matrix."""
    return penalties * order**3 / 3


def _solve_together(backend: Backend, system: System, penalties: np.ndarray) -> Array:
    xp = backend.xp
    count, _, order = system.sides.shape
    copies = penalties.shape[1]
    matrices = xp.repeat(system.matrices, copies, axis=0)
    diagonals = matrices.reshape(len(matrices), -1)[:, :: order + 1]
    diagonals += backend.asarray(penalties.reshape(-1, 1))
    sides = system.sides.swapaxes(1, 2)
    if copies > 1:
        sides = xp.repeat(sides, copies, axis=0)

    factors = backend.cholesky(matrices)
    halfway = backend.solve_triangular(factors, sides)
    solutions = backend.solve_triangular(factors, halfway, transpose=True)
    return solutions.swapaxes(1, 2).reshape(count, -1, order)
