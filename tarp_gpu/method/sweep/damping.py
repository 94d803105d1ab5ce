"""How much less a rare or spiky column counts.

Standardising blows a rare value up to many sds, and gives its column as much prior variance as one
that varies in every row. For a column of 0s and 1s the kurtosis is about 1 over its variance, so
dividing by the kurtosis undoes that, in a way that does not depend on any column's units.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.method.sweep.constants import USUAL_KURTOSIS
from tarp_gpu.runtime.transfer import to_host


def damping_of(backend: Backend, tile: Tile, weights: np.ndarray) -> np.ndarray:
    """(K,): 1 for a usual column, less for a spiky one, and 0 for a constant one.

    The tile's first units must be those of the rows' `weights` (n,).
    """
    size = weights.sum()
    moments = to_host(backend, backend.fourth_moments(tile, weights))
    kurtoses = moments * size / (size - 1) ** 2
    return np.where(kurtoses == 0, 0.0, USUAL_KURTOSIS / np.fmax(kurtoses, USUAL_KURTOSIS))
