"""The sketches on which the kernel kinds measure distances. `method/kernels.py` explains them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, SketchPlan, Tile
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep import constants
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # keeps variances that are all 0, as for a constant y, at 0


@dataclass(frozen=True)
class Buckets:
    """Where each column of X goes, and with which sign."""

    size: int
    seed: int

    @classmethod
    def of(cls, problem: Problem) -> Buckets:
        return cls(min(constants.SKETCH_SIZE, problem.source.shape[1]), problem.seed)

    def scales(self, columns: np.ndarray, variances: np.ndarray) -> np.ndarray:
        uniforms = stream.uniform(stream.keys_of(self.seed, stream.Purpose.SKETCH, columns))
        return np.where(uniforms < 0.5, 1.0, -1.0) * np.sqrt(variances)

    def sketch(
        self, backend: Backend, tile: Tile, columns: np.ndarray, variances: np.ndarray
    ) -> Array:
        """(B, m, n), of B lists of the tile's columns. Both arrays are (B, k)."""
        positions = tile.positions_of(columns)
        scales = self.scales(columns, variances)
        return backend.sketch(
            tile, SketchPlan.of(positions, scales, columns % self.size, self.size)
        )


@dataclass(frozen=True, eq=False)
class Sketches(ABC):
    """A sketch for each of F folds, or one for them all."""

    columns: np.ndarray  # (F or 1, k), increasing: in X
    variances: np.ndarray  # (F or 1, k): each column's share of a squared distance

    @property
    def is_shared(self) -> bool:
        return len(self.columns) == 1

    @abstractmethod
    def of_folds(self, which: slice) -> Array: ...


@dataclass(frozen=True, eq=False)
class KnownSketch(Sketches):
    sketch: Array  # (1, m, n)

    def of_folds(self, which: slice) -> Array:
        return self.sketch


@dataclass(frozen=True, eq=False)
class ListedSketches(Sketches):
    """Each is made when it is asked for."""

    backend: Backend
    x: Tile  # which has the columns
    buckets: Buckets

    def of_folds(self, which: slice) -> Array:
        return self.buckets.sketch(self.backend, self.x, self.columns[which], self.variances[which])


def as_shares(variances: np.ndarray) -> np.ndarray:
    """Scaled so that each list's sum to 1."""
    return variances / (variances.sum(axis=-1, keepdims=True) + _TINY)
