"""The hyperparameters, and the paper's defaults for them: delta, and each replicate's m and psi."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import stream

_WEIGHT_ROUNDING = 1e-6  # a sum of weights this close above a whole number is that number


def default_delta(n: float, p: int) -> float:
    return max(0.0, (1 + math.log(p / n)) / 2)


@dataclass(frozen=True, eq=False)
class Setting:
    """One choice of the hyperparameters. None stands for the paper's default."""

    projection: str
    delta: float | None
    screening: str | np.ndarray  # a utility's name, or the user's own utilities (p,)
    dimension: tuple[int, int] | None  # the lowest and highest m
    psi: tuple[float, float]  # the lowest and highest
    prior_scale: float  # tau

    @property
    def utility(self) -> Hashable:
        """The utility's name, or the identity of the user's array."""
        return self.screening if isinstance(self.screening, str) else id(self.screening)

    @property
    def screen_key(self) -> Hashable:
        """Settings that agree on this keep the same columns."""
        delta = None if self.utility == "reweighted" else self.delta  # which does not use it
        return (self.utility, delta)

    def deltas(self, sizes: np.ndarray, p: int) -> np.ndarray:
        """Delta for folds of these sizes."""
        if self.delta is not None:
            return np.full(len(sizes), self.delta)
        return np.array([default_delta(n, p) for n in sizes.tolist()])

    def dimension_range(self, sizes: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest m for folds of these sizes: by default 2 ln p and 3n / 4."""
        n = np.rint(sizes).astype(np.int64)
        if self.dimension is not None:
            lowest, highest = self.dimension
            return np.full_like(n, lowest), np.full_like(n, highest)
        high = np.minimum(np.maximum(3 * n // 4, 1), p)
        low = np.minimum(max(1, math.ceil(2 * math.log(p))), high)
        return low, high

    def dims(self, seed: int, numbers: np.ndarray, sizes: np.ndarray, p: int) -> np.ndarray:
        """The m of the replicates with these numbers, each on a fold of the size beside it."""
        low, high = self.dimension_range(sizes, p)
        uniforms = stream.uniform(stream.keys_of(seed, stream.Purpose.DIMENSION, numbers))
        dims = low + (uniforms * (high - low + 1)).astype(np.int64)
        if self.projection != "pcr":
            return dims
        n = np.ceil(sizes - _WEIGHT_ROUNDING).astype(np.int64)
        most_components = np.minimum(n, p)
        return np.minimum(dims, most_components)

    def entry_law(
        self, seed: int, numbers: np.ndarray, dims: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's threshold for a sign in R, and the size of a non-zero entry."""
        if self.projection == "very_sparse":
            psi = 1 / (2 * dims)
            gains = np.ones(len(dims))
        else:
            low, high = self.psi
            uniforms = stream.uniform(stream.keys_of(seed, stream.Purpose.PSI, numbers))
            psi = low + (high - low) * uniforms
            gains = 1 / np.sqrt(2 * psi)
        thresholds = np.maximum(np.rint(psi * stream.RESOLUTION), 1).astype(np.int64)
        return thresholds, gains
