"""(matrix + penalty I) u = side, by one Cholesky factor for each matrix and penalty."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import MOST_PENALTIES, Equations, RoundTrip
from tarp_gpu.method.sweep.solvers import designs
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.method.sweep.solvers.systems import Systems
from tarp_gpu.sources.base import Array, split


def fit(systems: Systems, design: Design, penalties: np.ndarray, is_rough: bool) -> RoundTrip:
    """The coefficients (S, C R, k) and the fitted values (S, C R, n), for penalties (C,)."""
    equations = designs.written(systems, design, is_rough)
    if design.tilt is None:
        solutions = solve(systems, equations, penalties)
    else:  # with the prior P, (M + penalty / P)^-1 = P (P M + penalty)^-1, which needs no inverse
        matrices, sides, _ = designs.without_scales(equations)
        squared = Equations(design.tilt * systems.backend.square(matrices), sides)
        solutions = solve(systems, squared, penalties) @ (design.tilt * matrices)
        if equations.scales is not None:
            solutions *= equations.scales[:, None]
    if designs.is_by_columns(systems, design):
        return RoundTrip(solutions, solutions @ designs.listed_columns(systems, design))
    return designs.products(systems, design.without_tilt(), systems.row_coefficients(solutions))


def fit_features(
    systems: Systems, features: Array, penalties: np.ndarray, sizes: np.ndarray | None = None
) -> RoundTrip:
    """The same for features (S or 1, k, n) with prior variances of 1, and zeros past `sizes`."""
    if features.shape[1] <= len(systems.rows):
        equations = systems.backend.normal_equations(systems.projector, features, systems.y, sizes)
        coef = solve(systems, equations, penalties)
    else:
        trained = systems.projector.training_rows(features)
        equations = designs.equations_by_rows(systems, trained.swapaxes(1, 2) @ trained)
        solutions = solve(systems, equations, penalties)
        coef = systems.row_coefficients(solutions) @ features.swapaxes(1, 2)
    return RoundTrip(coef, coef @ features)


def solve(systems: Systems, equations: Equations, penalties: np.ndarray) -> Array:
    """(S, C R, m)."""
    backend = systems.backend
    count, _, order = equations.sides.shape
    at_once = backend.batch_size(count * len(penalties), 8 * order * order) // count
    solutions = []
    for span in split(len(penalties), min(at_once, MOST_PENALTIES)):
        solutions.append(backend.ridge(equations, systems.penalties(penalties[span])))
    return solutions[0] if len(solutions) == 1 else backend.xp.concatenate(solutions, axis=1)


def flops(order: int, penalties: int) -> float:
    """For one matrix."""
    return penalties * order**3 / 3
