"""The solver: (matrix + penalty I) x = sides, for a batch of matrices and several penalties."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.sources.base import Array, split


class Equations(NamedTuple):
    matrices: Array  # (B, k, k), symmetric and with no negative eigenvalue
    sides: Array  # (B, k, T)


def solve(backend: Backend, equations: Equations, penalties: np.ndarray) -> Array:
    """The solutions (B, C T, k) for the penalties (B, C), by one Cholesky factor for each."""
    count, order, _ = equations.sides.shape
    penalties_at_once = backend.batch_size(penalties.size, 8 * order * order) // count
    solutions = [
        _solve_together(backend, equations, penalties[:, span])
        for span in split(penalties.shape[1], penalties_at_once)
    ]
    if len(solutions) == 1:
        return solutions[0]
    return backend.xp.concatenate(solutions, axis=1)


def _solve_together(backend: Backend, equations: Equations, penalties: np.ndarray) -> Array:
    xp = backend.xp
    count, order, _ = equations.sides.shape
    copies = penalties.shape[1]
    matrices = xp.repeat(equations.matrices, copies, axis=0)
    diagonals = matrices.reshape(len(matrices), -1)[:, :: order + 1]
    diagonals += backend.asarray(penalties.reshape(-1, 1))
    sides = equations.sides if copies == 1 else xp.repeat(equations.sides, copies, axis=0)

    factors = backend.cholesky(matrices)
    halfway = backend.solve_triangular(factors, sides)
    solutions = backend.solve_triangular(factors, halfway, transpose=True)
    return solutions.swapaxes(1, 2).reshape(count, -1, order)
