"""The largest values of each list. `Backend`, in `base.py`, has the contracts."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Ranked, Reweighted

_TINY = np.finfo(np.float64).tiny  # keeps variances that are all 0, as for a constant y, at 0


def largest(values: np.ndarray, labels: np.ndarray, count: int) -> Ranked:
    spare = values.shape[1] - count
    if spare <= 0:
        return Ranked(np.broadcast_to(labels, values.shape), values, np.zeros((len(values), 1)))
    order = np.argpartition(values, spare - 1, axis=1)
    places = np.sort(order[:, spare:], axis=1)
    return Ranked(
        labels=np.take_along_axis(labels, places, axis=1),
        values=np.take_along_axis(values, places, axis=1),
        threshold=np.take_along_axis(values, order[:, spare - 1 : spare], axis=1),
    )


def reweight(coef: np.ndarray, positions: np.ndarray, power: float, count: int) -> Reweighted:
    sizes = (coef * coef).sum(axis=1) ** (power / 2)
    if count < sizes.shape[1]:
        positions, sizes, threshold = largest(sizes, positions, count)
        sizes -= threshold
    return Reweighted(positions, sizes / (sizes.sum(axis=1, keepdims=True) + _TINY))
