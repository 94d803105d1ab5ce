"""(matrix + penalty I) u = side, from products with the matrix alone.

A penalty only shifts the matrix, so all of them have the same Lanczos vectors, and one product a
step serves them all. Each keeps its own solution and direction, by the recurrences of the direct
Lanczos method.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tarp_gpu.backends.base import Backend, Iterates, Lanczos
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.solvers import designs
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.method.sweep.solvers.systems import Systems
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # a vector of zeros stays one when it is scaled to length 1
_STEPS_BETWEEN_WAITS = 8  # on a device. It changes no result, as a solution stops at its own step


def solve(
    systems: Systems, design: Design, decreasing: np.ndarray, most_steps: int, meter: Meter
) -> Iterator[Array]:
    """Each penalty's solutions (S, R, r) in turn, once all of those have converged.

    It ends early if the steps run out, and takes no step that the caller does not wait for.
    """
    backend = systems.backend
    sides = systems.y
    penalties = systems.penalties_by_system(decreasing)
    flops = sides.shape[0] * sides.shape[1] * designs.step_flops(design, systems.n)
    # Rounding brings the leading eigenvectors back into later vectors, which can double the steps.
    # So each of the first few hundred is made orthogonal to all before it.
    is_long = penalties.min() < constants.REORTHOGONALISED_BELOW
    remembered = min(most_steps, constants.LANCZOS_BYTES // sides.nbytes) if is_long else 0
    earlier = backend.xp.empty((*sides.shape[:2], remembered, sides.shape[2]))
    steps_between_waits = 1 if backend.xp is np else _STEPS_BETWEEN_WAITS

    latest, iterates = _start(backend, sides, penalties)
    for step in range(1, most_steps + 1):
        last = latest
        kept = step if step <= remembered else 0
        product = designs.residual_product(systems, design, last.vector)
        meter.advance(constants.STEP_SLOWNESS * flops)
        latest = backend.lanczos(last, product, earlier, kept)
        iterates = backend.iterate(iterates, last, latest)
        if step % steps_between_waits == 0 or step == most_steps:
            converged = _count_converged(backend, iterates)
            yield from iterates.solutions[:converged]
            iterates = Iterates(*(array[converged:] for array in iterates))
            if not len(iterates.solutions):
                return


def _start(backend: Backend, sides: Array, penalties: np.ndarray) -> tuple[Lanczos, Iterates]:
    """Every solution is 0, so its residual is its side."""
    xp = backend.xp
    count = penalties.shape[1]
    lengths = xp.sqrt((sides * sides).sum(axis=2, keepdims=True))
    zeros = xp.zeros(lengths.shape)
    first = Lanczos(
        vector=xp.ascontiguousarray(sides / (lengths + _TINY)),
        previous=xp.zeros(sides.shape),
        coupling=zeros,
        diagonal=zeros,
    )

    shifts = backend.asarray(np.ascontiguousarray(penalties.T[:, :, None, None]))
    tightening = xp.minimum(shifts, 1.0) ** constants.TOLERANCE_POWER
    iterates = Iterates(
        penalties=shifts,
        tolerances=constants.RESIDUAL_TOLERANCE * tightening * lengths,
        solutions=xp.zeros((count, *sides.shape)),
        directions=xp.zeros((count, *sides.shape)),
        residuals=xp.repeat(lengths[None], count, axis=0),
        pivots=xp.ones((count, *lengths.shape)),
    )
    return first, iterates


def _count_converged(backend: Backend, iterates: Iterates) -> int:
    """Of the leading penalties whose every solution has converged."""
    (residuals,) = backend.download([iterates.residuals])
    is_unfinished = residuals.any(axis=(1, 2, 3))  # which NaN is
    return int(is_unfinished.argmax()) if is_unfinished.any() else len(residuals)
