"""A step of conjugate gradients. `Backend`, in `base.py`, has the contracts."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Iterates, Lanczos

_TINY = np.finfo(np.float64).tiny  # a vector of zeros stays one when it is scaled to length 1


def lanczos(last: Lanczos, product: np.ndarray, earlier: np.ndarray, kept: int) -> Lanczos:
    rest = product - last.coupling * last.previous
    diagonal = (rest * last.vector).sum(axis=2, keepdims=True)
    rest -= diagonal * last.vector
    if kept:
        earlier = earlier[:, :, :kept]
        earlier[:, :, -1] = last.vector
        rest -= ((earlier @ rest[..., None]).swapaxes(2, 3) @ earlier)[:, :, 0]
    coupling = np.sqrt((rest * rest).sum(axis=2, keepdims=True))
    return Lanczos(
        vector=rest / (coupling + _TINY), previous=last.vector, coupling=coupling, diagonal=diagonal
    )


def iterate(iterates: Iterates, last: Lanczos, latest: Lanczos) -> Iterates:
    multipliers = last.coupling / iterates.pivots
    pivots = latest.diagonal + iterates.penalties - multipliers * last.coupling
    step_lengths = iterates.residuals / pivots

    directions = iterates.directions
    directions *= -multipliers
    directions += last.vector
    solutions = iterates.solutions
    solutions += step_lengths * directions

    residuals = -latest.coupling * step_lengths
    residuals *= abs(residuals) > iterates.tolerances
    return iterates._replace(residuals=residuals, pivots=pivots)
