"""The sketches on which the kernel kinds measure distances. `method/kernels.py` explains them."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, SketchPlan, Tile
from tarp_gpu.sources.base import Array


def sketch_of(
    backend: Backend, tile: Tile, columns: np.ndarray, variances: np.ndarray, size: int, seed: int
) -> Array:
    """(S, size, n), of S lists of the tile's columns. Both arrays are (S, k)."""
    scales = sketch_scales(columns, variances, seed)
    plan = SketchPlan.of(tile.positions_of(columns), scales, columns % size, size)
    return backend.sketch(tile, plan)


def sketch_scales(columns: np.ndarray, variances: np.ndarray, seed: int) -> np.ndarray:
    uniforms = stream.uniform(stream.keys_of(seed, stream.Purpose.SKETCH, columns))
    return np.where(uniforms < 0.5, 1.0, -1.0) * np.sqrt(variances)
