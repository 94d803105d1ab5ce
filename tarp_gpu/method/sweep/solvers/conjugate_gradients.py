"""(matrix + penalty I) u = side, from products with the matrix alone.

A penalty only shifts the matrix, so all of them have the same Lanczos vectors, and one product a
step serves them all. Each keeps its own solution and direction, by the recurrences of the direct
Lanczos method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.sweep import constants
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # a vector of zeros stays one when it is scaled to length 1
_STEPS_BETWEEN_WAITS = 8  # on a device. It changes no result, as a solution stops at its own step


def solve(
    backend: Backend,
    times: Callable[[Array], Array],  # the B matrices, times vectors (B, T, r)
    sides: Array,  # (B, T, r)
    penalties: np.ndarray,  # (B, C), decreasing
    most_steps: int,
) -> Iterator[Array]:
    """Each penalty's solutions (B, T, r) in turn, once all of those have converged.

    It ends early if the steps run out, and takes no step that the caller does not wait for.
    """
    is_long = penalties.min() < constants.REORTHOGONALISED_BELOW
    remembered = min(most_steps, constants.LANCZOS_BYTES // sides.nbytes) if is_long else 0
    lanczos = _Lanczos(backend, times, sides, remembered)
    shifted = _Shifted(backend, lanczos, penalties)
    steps_between_waits = 1 if backend.xp is np else _STEPS_BETWEEN_WAITS
    for step in range(1, most_steps + 1):
        shifted.advance(lanczos)
        if step % steps_between_waits == 0 or step == most_steps:
            yield from shifted.take_converged()
            if not len(shifted.solutions):
                return


class _Lanczos:
    """Orthonormal vectors in which the matrices are tridiagonal.

    Rounding brings the leading eigenvectors back into later ones, which can double the steps. So
    each of the first `remembered` is made orthogonal to all before it.
    """

    def __init__(
        self, backend: Backend, times: Callable[[Array], Array], sides: Array, remembered: int
    ) -> None:
        self._xp = backend.xp
        self._times = times
        self.side_lengths = self._lengths(sides)  # (B, T, 1)
        self.vector = sides / (self.side_lengths + _TINY)
        self.coupling = self._xp.zeros_like(self.side_lengths)  # of `vector` with the one before
        self._previous = self._xp.zeros_like(sides)
        self._earlier = self._xp.empty((*sides.shape[:2], remembered, sides.shape[2]))
        self._steps = 0

    def advance(self) -> Array:
        """Moves on to the next vector, and returns the last one's entry on the diagonal."""
        rest = self._times(self.vector) - self.coupling * self._previous
        diagonal = (rest * self.vector).sum(axis=2, keepdims=True)
        rest -= diagonal * self.vector
        self._steps += 1
        if self._steps <= self._earlier.shape[2]:
            earlier = self._earlier[:, :, : self._steps]
            earlier[:, :, -1] = self.vector
            rest -= ((earlier @ rest[..., None]).swapaxes(2, 3) @ earlier)[:, :, 0]
        self.coupling = self._lengths(rest)
        self._previous = self.vector
        self.vector = rest / (self.coupling + _TINY)
        return diagonal

    def _lengths(self, vectors: Array) -> Array:
        return self._xp.sqrt((vectors * vectors).sum(axis=2, keepdims=True))


class _Shifted:
    """The unfinished solutions. The first axis of each array runs over their penalties."""

    def __init__(self, backend: Backend, lanczos: _Lanczos, penalties: np.ndarray) -> None:
        xp = backend.xp
        count = penalties.shape[1]
        self._backend = backend
        self._penalties = backend.asarray(np.ascontiguousarray(penalties.T[:, :, None, None]))
        tightening = xp.minimum(self._penalties, 1.0) ** constants.TOLERANCE_POWER
        self._tolerances = constants.RESIDUAL_TOLERANCE * tightening * lanczos.side_lengths
        self.solutions = xp.zeros((count, *lanczos.vector.shape))
        self._directions = xp.zeros_like(self.solutions)
        # A residual is this multiple of the next Lanczos vector. It is set to 0 once it is small.
        self._residuals = xp.repeat(lanczos.side_lengths[None], count, axis=0)
        self._pivots = xp.ones_like(self._residuals)  # the last of the tridiagonal's LU factors

    def advance(self, lanczos: _Lanczos) -> None:
        vector = lanczos.vector
        coupling = lanczos.coupling
        diagonal = lanczos.advance()

        multipliers = coupling / self._pivots
        self._pivots = diagonal + self._penalties - multipliers * coupling
        self._directions *= -multipliers
        self._directions += vector
        step_lengths = self._residuals / self._pivots
        self.solutions += step_lengths * self._directions
        self._residuals = -lanczos.coupling * step_lengths
        self._residuals *= abs(self._residuals) > self._tolerances

    def take_converged(self) -> list[Array]:
        """Gives up the leading penalties whose every solution has converged."""
        (residuals,) = self._backend.download([self._residuals])
        is_unfinished = residuals.any(axis=(1, 2, 3))  # which NaN is
        count = int(is_unfinished.argmax()) if is_unfinished.any() else len(residuals)
        converged = [self.solutions[number] for number in range(count)]
        self.solutions = self.solutions[count:]
        self._directions = self._directions[count:]
        self._residuals = self._residuals[count:]
        self._pivots = self._pivots[count:]
        self._penalties = self._penalties[count:]
        self._tolerances = self._tolerances[count:]
        return converged
