"""The column-block interface that every kind of X implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array
Columns: TypeAlias = "slice | np.ndarray"  # a range of columns, or their positions

MISSING_INT8 = -127  # int8 has no NaN, so this value marks a gap

# A view of some rows reads all the rows of its parent. Each such read holds at most about this
# many times the entries that the caller asked for.
_OVERREAD_FACTOR = 2


class Entries(NamedTuple):
    """Some values of a matrix, with their places."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class SplitProduct(NamedTuple):
    inside: np.ndarray  # (T, n): coef X', without the values that are outside their ranges
    outside: Entries


class Source(ABC):
    """An (n, p) matrix that is read in blocks of columns and never modified."""

    shape: tuple[int, int]
    dtype: np.dtype
    gaps = False  # NaN, or MISSING_INT8 in int8 data, stands for the column's training mean
    on_device = False  # `read` returns CuPy arrays
    in_memory = True  # false if a read may have to go to a disk or a cluster
    distributed = False  # the columns are in shards, and work should be sent to them
    packed = False  # `read_packed` gives two-bit calls

    @abstractmethod
    def read(self, columns: Columns) -> Array:
        """The columns as an (n, k) array of `dtype`, in any layout. It may be a view."""

    @abstractmethod
    def rows(self, rows: slice) -> Source:
        """A lazy view of some rows."""

    def subset(self, columns: np.ndarray) -> Source:
        """A lazy view of some columns, given in increasing order."""
        return Subset(self, columns)

    def take(self, rows: np.ndarray) -> Source:
        """A lazy view of the rows at these positions."""
        return SomeRows(self, rows)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A few values, on the host. Both lists are increasing."""
        some = self if len(rows) == self.shape[0] else self.take(rows)
        values = some.subset(columns).read(slice(None))
        return values.get() if self.on_device else values

    def product(self, coef: np.ndarray, low: np.ndarray, high: np.ndarray) -> SplitProduct | None:
        """On the host, for a range (p,) for each column. None if reading the blocks is better."""
        return None

    @property
    def stored_values(self) -> int:
        """How many values a product with it has to read."""
        n, p = self.shape
        return n * p

    @property
    def nbytes(self) -> int:
        n, p = self.shape
        return n * p * self.dtype.itemsize


class Subset(Source):
    """Some columns of another source."""

    def __init__(self, parent: Source, columns: np.ndarray) -> None:
        self.parent = parent
        self.columns = columns
        self.shape = (parent.shape[0], len(columns))
        self.dtype = parent.dtype
        self.gaps = parent.gaps
        self.on_device = parent.on_device
        self.in_memory = parent.in_memory

    def read(self, columns: Columns) -> Array:
        return self.parent.read(compact(self.columns[columns]))

    def rows(self, rows: slice) -> Source:
        return Subset(self.parent.rows(rows), self.columns)

    def take(self, rows: np.ndarray) -> Source:
        return Subset(self.parent.take(rows), self.columns)

    def subset(self, columns: np.ndarray) -> Source:
        return self.parent.subset(self.columns[columns])


class SomeRows(Source):
    """Some rows of another source, in any order."""

    def __init__(self, parent: Source, positions: np.ndarray) -> None:
        self.parent = parent
        self.positions = positions
        self.shape = (len(positions), parent.shape[1])
        self.dtype = parent.dtype
        self.gaps = parent.gaps
        self.on_device = parent.on_device
        self.in_memory = parent.in_memory

    def read(self, columns: Columns) -> Array:
        n, p = self.shape
        wanted = as_positions(columns, p)
        # The parent may have far more rows than the caller has allowed for.
        entries_per_read = _OVERREAD_FACTOR * n * len(wanted)
        spans = split(len(wanted), entries_per_read // self.parent.shape[0])
        if not spans:
            spans = [slice(0)]  # the parent still supplies the empty block, on its own device
        parts = [self.parent.read(compact(wanted[span]))[self.positions] for span in spans]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, axis=1)

    def rows(self, rows: slice) -> Source:
        positions = self.positions[rows]
        first = last = 0
        if len(positions):
            first = int(positions.min())
            last = int(positions.max())
        return SomeRows(self.parent.rows(slice(first, last + 1)), positions - first)


class View(NamedTuple):
    """The source that lies beneath any views, and what they show of it. None stands for all."""

    whole: Any
    rows: np.ndarray | None
    columns: np.ndarray | None


def unwrap(source: Source) -> View:
    rows = None
    columns = None
    while isinstance(source, Subset | SomeRows):
        if isinstance(source, Subset):
            columns = source.columns if columns is None else source.columns[columns]
        else:
            rows = source.positions if rows is None else source.positions[rows]
        source = source.parent
    return View(source, rows, columns)


def compact(columns: np.ndarray) -> Columns:
    """Consecutive indices as a slice, which is less to send and reads as a view. Others stay."""
    if not len(columns):
        return columns
    first = columns[0]
    last = columns[-1]
    # The first test rules out most lists without a pass over them.
    if last - first + 1 == len(columns) and (np.diff(columns) == 1).all():
        return slice(int(first), int(last) + 1)
    return columns


def as_positions(columns: Columns, p: int) -> np.ndarray:
    """The columns, out of p, as an array of their positions."""
    if isinstance(columns, slice):
        start, stop, step = columns.indices(p)
        return np.arange(start, stop, step)
    return columns


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype in which the products take such values: int8, float32 or float64."""
    if dtype == np.int8:
        return dtype
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def find_gaps(block: Array) -> Array:
    """Which entries of a block are missing, for a source that has gaps."""
    if block.dtype == np.int8:
        return block == MISSING_INT8
    return block != block  # only NaN differs from itself, in NumPy and CuPy alike


def split(count: int, width: int) -> list[slice]:
    """Consecutive slices that cover range(count), each of at most `width` but at least one."""
    width = max(1, width)
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def split_span(span: slice, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover `span`."""
    pieces = split(span.stop - span.start, width)
    return [slice(span.start + piece.start, span.start + piece.stop) for piece in pieces]


def even_split(count: int, longest: int) -> list[slice]:
    """The fewest slices of at most `longest` that cover range(count), all about as long."""
    pieces = -(-count // max(longest, 1))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def union(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The columns that are in any of these arrays of increasing lists, in increasing order."""
    if len(columns) == 1 and columns[0].ndim == 1:
        return columns[0]
    last = max(listed.max(initial=0) for listed in columns)
    wanted = np.zeros(last + 1, dtype=bool)
    for listed in columns:
        wanted[listed] = True
    return np.flatnonzero(wanted)
