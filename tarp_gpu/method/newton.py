"""Newton's method with step halving, for many convex problems at once, on either backend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tarp_gpu.sources.base import Array

MOST_STEPS = 100  # ten are usual
_MOST_HALVINGS = 40  # leaves about 1e-12 of a step
_ROUNDING = 1e-12  # near the minimum a step gains less than this share of the loss's terms


def minimise(
    objective: Callable[[Array], tuple[Array, Array, Any]],
    newton_step: Callable[[Array, Any], Array],
    start: Array,  # (..., m): a point for each problem
    tolerance: Array,  # on each entry of a step
) -> tuple[Array, bool]:
    """The best points, and whether they all converged.

    `objective(points)` gives the losses (...), the size of the terms that each adds up, and
    whatever it has worked out that `newton_step(points, that)` can use.
    """
    point = start
    loss, size, known = objective(point)
    for _ in range(MOST_STEPS):
        step = newton_step(point, known)
        if not (abs(step) >= tolerance).any():
            return point + step, bool(np.isfinite(step).all())
        ceiling = loss + _ROUNDING * (1 + abs(size))
        for _ in range(_MOST_HALVINGS):
            loss, size, known = objective(point + step)
            is_accepted = loss <= ceiling
            if is_accepted.all():
                break
            step = np.where(is_accepted[..., None], step, step / 2)
        point = point + step
    return point, False
