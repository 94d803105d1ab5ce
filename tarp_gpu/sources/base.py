"""The column-block interface that every kind of X implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array
Columns: TypeAlias = "slice | np.ndarray"

MISSING_INT8 = -127


class Source(ABC):
    """An (n, p) matrix that is read in blocks of columns and never modified."""

    shape: tuple[int, int]
    dtype: np.dtype
    gaps = False  # NaN, or MISSING_INT8 in int8 data, stands for the column's training mean
    on_device = False  # `read` returns CuPy arrays
    in_memory = True
    distributed = False

    @abstractmethod
    def read(self, columns: Columns) -> Array:
        """The columns as an (n, k) array of `dtype`, in any layout. It may be a view."""

    @abstractmethod
    def rows(self, rows: slice) -> Source:
        """A lazy view of some rows."""

    def subset(self, columns: np.ndarray) -> Source:
        """A lazy view of some columns, given in increasing order."""
        return Subset(self, columns)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize


class Subset(Source):
    """Some columns of another source."""

    def __init__(self, parent: Source, columns: np.ndarray) -> None:
        self.parent, self.columns = parent, columns
        self.shape = (parent.shape[0], len(columns))
        self.dtype, self.gaps = parent.dtype, parent.gaps
        self.on_device, self.in_memory = parent.on_device, parent.in_memory

    def read(self, columns: Columns) -> Array:
        return self.parent.read(self.columns[columns])

    def rows(self, rows: slice) -> Source:
        return Subset(self.parent.rows(rows), self.columns)


def find_gaps(block: Array) -> Array:
    """Which entries of a block are missing, for a source that has gaps."""
    return block == MISSING_INT8 if block.dtype == np.int8 else block != block


def split(count: int, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover range(count)."""
    width = max(1, width)
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]
