"""Raw counts as log2(1 + counts per million), a block at a time."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from tarp_gpu.inputs.covariate_columns import with_only
from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.matrices import as_source
from tarp_gpu.sources.base import Array, Columns, Source, find_gaps, split

LIBRARY_SIZE = "library_size"  # the feature in which new data for a panel may give it

_MILLION = 1e6
_BLOCK_ENTRIES = 1 << 20  # bounds how much of X is on the host at once while the rows are summed


class LogCPM(Source):
    """A row's library size is its sum over every column, so rows do not depend on each other."""

    def __init__(self, counts: Source, library_sizes: np.ndarray) -> None:
        self.counts = counts
        self.library_sizes = library_sizes  # (n,)
        self.shape = counts.shape
        self.dtype = np.dtype(np.float64)
        self.gaps = counts.gaps
        self.on_device = counts.on_device
        self.in_memory = counts.in_memory

    def read(self, columns: Columns) -> Array:
        xp = sys.modules["cupy"] if self.on_device else np
        counts = self.counts.read(columns)
        row_scales = xp.asarray(_MILLION / self.library_sizes)
        values = counts * row_scales[:, None]
        if self.gaps:
            values[find_gaps(counts)] = np.nan
        values += 1
        return xp.log2(values, out=values)

    def rows(self, rows: slice) -> Source:
        return LogCPM(self.counts.rows(rows), self.library_sizes[rows])


def log_cpm(counts: Source, rows: np.ndarray, library_sizes: np.ndarray | None = None) -> Source:
    """A normalised view of `counts` (n, p). `rows` (n,) numbers its rows in messages."""
    sums = _sum_rows(counts, rows)
    library_sizes = sums if library_sizes is None else library_sizes
    is_short = ~(np.isfinite(library_sizes) & (library_sizes >= sums))
    if is_short.any():
        row = is_short.argmax()
        raise ValueError(
            f"Row {rows[row]} of X has the {LIBRARY_SIZE} {library_sizes[row]:g}, and "
            f"{sums[row]:g} "
            "reads in the panel alone. Give each sample's total count over the training features."
        )
    empty_rows = rows[library_sizes == 0]
    if len(empty_rows):
        raise ValueError(
            f"Row {empty_rows[0]} of X has no counts at all, so it has no log-CPM. Remove it."
        )
    return LogCPM(counts, library_sizes)


def _sum_rows(counts: Source, rows: np.ndarray) -> np.ndarray:
    """(n,). Gaps and values that are not finite count as 0: the scan of X deals with those."""
    n, p = counts.shape
    sums = np.zeros(n)
    for span in split(p, _BLOCK_ENTRIES // n):
        block = _zero_unusable(on_host(counts.read(span)), counts.gaps)
        if block.min() < 0:
            row, column = np.argwhere(block < 0)[0]
            raise ValueError(
                f"log-CPM needs raw counts, but X has {block[row, column]:g} at row {rows[row]}. "
                "Has it been normalised already?"
            )
        sums += block.sum(axis=1, dtype=np.float64)
    return sums


def _zero_unusable(block: np.ndarray, has_gaps: bool) -> np.ndarray:
    unusable = ~np.isfinite(block)
    if has_gaps:
        unusable |= find_gaps(block)
    return np.where(unusable, 0, block)


def read_library_sizes(matrix: Any, names: np.ndarray) -> np.ndarray:
    """(n,), from the column of a frame or an array that has that name."""
    column = int(np.flatnonzero(names == LIBRARY_SIZE)[0])
    return (
        on_host(as_source(with_only(matrix, np.array([column]), False), False).read(slice(None)))[
            :, 0
        ]
        * 1.0
    )
