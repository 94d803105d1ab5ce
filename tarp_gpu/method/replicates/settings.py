"""The hyperparameters, and the paper's defaults for them: delta, and each replicate's m and psi."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.method.grouping import group_by as group_by  # moved: method/grouping.py


@dataclass(frozen=True, eq=False)
class Setting:
    """One choice of the hyperparameters: a cell of a grid. None stands for the paper's default."""

    projection: str
    delta: float | None
    screening: str | np.ndarray
    dimension: tuple[int, int] | None
    psi: tuple[float, float]
    prior_scale: float

    @property
    def utility(self) -> Hashable:
        return self.screening if isinstance(self.screening, str) else id(self.screening)

    @property
    def screen(self) -> Hashable:
        """Settings that agree on this keep the same columns."""
        return (self.utility, None if self.utility == "reweighted" else self.delta)

    def deltas(self, sizes: np.ndarray, p: int) -> np.ndarray:
        """For folds of these sizes."""
        if self.delta is not None:
            return np.full(len(sizes), self.delta)
        return np.array([max(0.0, (1 + math.log(p / n)) / 2) for n in sizes.tolist()])

    def dimension_range(self, sizes: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest m for folds of these sizes."""
        n = np.rint(sizes).astype(np.int64)
        if self.dimension is not None:
            return np.full_like(n, self.dimension[0]), np.full_like(n, self.dimension[1])
        high = np.minimum(np.maximum(3 * n // 4, 1), p)
        return np.minimum(max(1, math.ceil(2 * math.log(p))), high), high

    def dims(self, seed: int, numbers: np.ndarray, sizes: np.ndarray, p: int) -> np.ndarray:
        """The m of the replicates with these numbers, each on a fold of the size beside it."""
        low, high = self.dimension_range(sizes, p)
        uniforms = stream.uniform(stream.keys_of(seed, stream.Purpose.DIMENSION, numbers))
        dims = low + (uniforms * (high - low + 1)).astype(np.int64)
        if self.projection == "pcr":
            return np.minimum(dims, np.minimum(np.ceil(sizes - 1e-6).astype(np.int64), p))
        return dims

    def entry_law(
        self, seed: int, numbers: np.ndarray, dims: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's threshold for a sign in R, and the size of a non-zero entry."""
        if self.projection == "very_sparse":
            psi, gains = 1 / (2 * dims), np.ones(len(dims))
        else:
            low, high = self.psi
            uniforms = stream.uniform(stream.keys_of(seed, stream.Purpose.PSI, numbers))
            psi = low + (high - low) * uniforms
            gains = 1 / np.sqrt(2 * psi)
        return np.maximum(np.rint(psi * stream.RESOLUTION), 1).astype(np.int64), gains
