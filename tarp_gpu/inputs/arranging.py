"""New columns, read in the order of the fitted ones and with gaps for those that are absent."""

from __future__ import annotations

import sys

import numpy as np

from tarp_gpu.sources.base import Array, Columns, Source, compact, find_gaps


class Arranged(Source):
    """Some columns of another source, in any order. The position -1 gives a column of gaps."""

    def __init__(self, parent: Source, positions: np.ndarray, impute: bool) -> None:
        self.parent = parent
        self.positions = positions
        self.shape = (parent.shape[0], len(positions))
        self.dtype = parent.dtype if parent.dtype.kind == "f" else np.dtype(np.float64)
        self.gaps = parent.gaps or (impute and bool((positions < 0).any()))  # or nobody reads those
        self.on_device = parent.on_device
        self.in_memory = parent.in_memory

    def read(self, columns: Columns) -> Array:
        xp = sys.modules["cupy"] if self.on_device else np
        wanted = self.positions[columns]
        block = xp.full((len(wanted), self.shape[0]), np.nan, dtype=self.dtype)
        targets = np.flatnonzero(wanted >= 0)
        if len(targets):
            targets = targets[np.argsort(wanted[targets])]  # A source reads in increasing order.
            values = self.parent.read(compact(wanted[targets]))
            if self.parent.gaps and values.dtype != self.dtype:
                values = xp.where(find_gaps(values), np.nan, values)
            block[xp.asarray(targets)] = values.T
        return block.T

    def rows(self, rows: slice) -> Source:
        return Arranged(self.parent.rows(rows), self.positions, self.gaps)

    def take(self, rows: np.ndarray) -> Source:
        return Arranged(self.parent.take(rows), self.positions, self.gaps)


class ZeroFilled(Source):
    """Another source, with 0 in its gaps."""

    def __init__(self, parent: Source) -> None:
        self.parent = parent
        self.shape, self.dtype = parent.shape, parent.dtype
        self.on_device, self.in_memory = parent.on_device, parent.in_memory

    def read(self, columns: Columns) -> Array:
        block = self.parent.read(columns).copy()
        block[find_gaps(block)] = 0
        return block

    def rows(self, rows: slice) -> Source:
        return ZeroFilled(self.parent.rows(rows))
