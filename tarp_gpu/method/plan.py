"""Settings, and what they mean for one training set: delta, and each replicate's m and psi."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Batch
from tarp_gpu.backends.stream import Purpose


@dataclass(frozen=True, eq=False)
class Setting:
    """One choice of the hyperparameters. None stands for the paper's default."""

    projection: str
    delta: float | None
    screening: str | np.ndarray
    dimension: tuple[int, int] | None
    psi: tuple[float, float]
    prior_scale: float


@dataclass(frozen=True, eq=False)
class Cell:
    """A setting, resolved for one training set."""

    number: int  # its place among the settings
    setting: Setting
    delta: float
    dims: np.ndarray  # (N,): each replicate's m

    @property
    def utility(self) -> Hashable:
        screening = self.setting.screening
        return screening if isinstance(screening, str) else id(screening)

    @property
    def screen(self) -> Hashable:
        """Cells that agree on this keep the same columns."""
        return (self.utility, None if self.utility == "reweighted" else self.delta)

    @property
    def copies(self) -> int:
        """How many replicates one stands for: all of them when nothing is left to chance."""
        setting = self.setting
        keeps_all = self.delta == 0 and self.utility != "reweighted"
        one_m = setting.dimension is not None and setting.dimension[0] == setting.dimension[1]
        return len(self.dims) if setting.projection == "pcr" and keeps_all and one_m else 1

    @property
    def chain(self) -> Hashable:
        """Cells that agree on this share R, of which each uses some rows and columns."""
        setting = self.setting
        law = {"rp": setting.psi, "very_sparse": setting.dimension, "pcr": self.copies}
        return (self.utility, setting.projection, law[setting.projection])


def default_delta(n: int, p: int) -> float:
    return max(0.0, (1 + math.log(p / n)) / 2)


def default_dimension(n: int, p: int) -> tuple[int, int]:
    high = max(1, min(3 * n // 4, p))
    return min(max(1, math.ceil(2 * math.log(p))), high), high


def resolve(settings: Sequence[Setting], n: int, p: int, seed: int, count: int) -> list[Cell]:
    """The cells of `count` replicates on n training rows."""
    uniforms = stream.uniform(stream.keys(seed, Purpose.DIMENSION, count))
    cells = []
    for number, setting in enumerate(settings):
        low, high = setting.dimension or default_dimension(n, p)
        dims = low + (uniforms * (high - low + 1)).astype(np.int64)
        if setting.projection == "pcr":
            dims = np.minimum(dims, min(n, p))
        delta = default_delta(n, p) if setting.delta is None else setting.delta
        cells.append(Cell(number, setting, delta, dims))
    return cells


def replicates_of(chain: Sequence[Cell], seed: int) -> Batch:
    """All replicates of a chain of cells, largest first, so that neighbours need little padding."""
    setting, dims = chain[0].setting, np.max([cell.dims for cell in chain], axis=0)
    dims = dims[:: chain[0].copies]
    count = len(dims)
    if setting.projection == "very_sparse":
        psi, gains = 1 / (2 * dims), np.ones(count)
    else:
        low, high = setting.psi
        psi = low + (high - low) * stream.uniform(stream.keys(seed, Purpose.PSI, count))
        gains = 1 / np.sqrt(2 * psi)
    thresholds = np.maximum(np.rint(psi * stream.RESOLUTION), 1).astype(np.int64)
    keys = stream.keys(seed, Purpose.PROJECT, count)
    return Batch(np.arange(count), dims, keys, thresholds, gains)[np.argsort(-dims, kind="stable")]


def group_by(cells: Iterable[Cell], keys: Iterable[Hashable]) -> list[list[Cell]]:
    groups = defaultdict(list)
    for cell, key in zip(cells, keys, strict=True):
        groups[key].append(cell)
    return list(groups.values())
