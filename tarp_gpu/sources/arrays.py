"""Arrays as sources: NumPy, memory-mapped, CuPy, sparse and HDF5."""

from __future__ import annotations

import sys
from functools import cached_property
from typing import Any

import numpy as np

from tarp_gpu.sources.base import (
    Array,
    Columns,
    Entries,
    Source,
    SplitProduct,
    as_positions,
    compact,
)

_STORED_ENTRIES = 1 << 21  # bounds the range that is read at once, to pick scattered columns from


def is_device_array(value: object) -> bool:
    """Whether this is a CuPy array. Never imports CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, cupy.ndarray)


def _is_memory_mapped(array: Any) -> bool:
    """Whether this is a memory map, or a view of one."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


def native(dtype: np.dtype) -> np.dtype:
    """The nearest dtype that BLAS and CUDA know: no foreign byte order, and no long double."""
    widest = np.dtype(np.float64)
    if dtype.itemsize > widest.itemsize:
        return widest
    return dtype.newbyteorder("=")


def unmask(array: Any) -> Any:
    """A masked array as a plain one with NaN in its gaps. Anything else comes back as it is."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if not np.ma.is_masked(array):
        return array.data
    can_hold_nan = array.dtype.kind in "fO"
    if not can_hold_nan:
        array = array.astype(np.float64)
    return np.ma.filled(array, np.nan)


class Dense(Source):
    """A two-dimensional array of any real dtype and layout."""

    def __init__(self, array: Array, gaps: bool = False) -> None:
        self.array = array
        self.gaps = gaps
        self.shape = array.shape
        self.dtype = native(array.dtype)
        self.on_device = is_device_array(array)
        self.in_memory = not _is_memory_mapped(array)

    def read(self, columns: Columns) -> Array:
        return self._select(columns).astype(self.dtype, copy=False)

    def _select(self, columns: Columns) -> Array:
        if isinstance(columns, slice):
            return self.array[:, columns]
        if self.on_device:
            cupy = sys.modules["cupy"]
            return self.array.T[cupy.asarray(columns)].T
        # `take` walks along rows, which suits the prefetcher, but it copies any other layout whole.
        if self.array.flags.c_contiguous and self.array.flags.aligned:
            return self.array.take(columns, axis=1, mode="clip")
        return self.array.T[columns].T

    def rows(self, rows: slice) -> Source:
        return Dense(self.array[rows], self.gaps)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if len(rows) == self.shape[0] or self.on_device:
            return super().entries(rows, columns)
        if self.array.flags.c_contiguous and self.array.flags.aligned:  # one flat index is faster
            values = self.array.take(rows[:, None] * self.shape[1] + columns, mode="clip")
        else:
            values = self.array[np.ix_(rows, columns)]
        return values.astype(self.dtype, copy=False)


class Sparse(Source):
    """A SciPy sparse matrix. Only the block being read is made dense."""

    def __init__(self, matrix: Any, gaps: bool = False) -> None:
        self.matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsc()
        self.gaps = gaps
        self.shape = matrix.shape
        self.dtype = native(matrix.dtype)

    @cached_property
    def _by_column(self) -> Any:
        """The matrix as CSC. It is made on the first read, as `product` does not need it."""
        return self.matrix.tocsc()

    @property
    def stored_values(self) -> int:
        return int(self.matrix.nnz)

    def read(self, columns: Columns) -> Array:
        block = self._by_column[:, columns].toarray(order="F")
        return block.astype(self.dtype, copy=False)

    def rows(self, rows: slice) -> Source:
        return type(self)(self.matrix[rows], self.gaps)

    def take(self, rows: np.ndarray) -> Source:
        return type(self)(self.matrix[rows], self.gaps)

    def subset(self, columns: np.ndarray) -> Source:
        return type(self)(self.matrix[:, columns], self.gaps)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.matrix.format == "csr":
            stored = self.matrix[rows][:, columns].tocoo()
        else:
            stored = self.matrix[:, columns][rows].tocoo()
        values = np.zeros(stored.shape, dtype=self.dtype)
        np.add.at(values, (stored.row, stored.col), stored.data)
        return values

    def product(self, coef: np.ndarray, low: np.ndarray, high: np.ndarray) -> SplitProduct | None:
        matrix = self.matrix
        never_zero = np.flatnonzero((low > 0) | (high < 0))
        if len(never_zero) and (matrix[:, never_zero] != 0).nnz < len(never_zero) * self.shape[0]:
            return None  # values that are not stored are outside too

        places = self._places_outside(low, high)
        minor = matrix.indices[places]
        major = np.searchsorted(matrix.indptr, places, side="right") - 1
        rows, columns = (major, minor) if matrix.format == "csr" else (minor, major)
        outside = Entries(rows, columns, matrix.data[places].astype(np.float64))
        if len(places):
            data = matrix.data.copy()
            data[places] = 0
            matrix = type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        return SplitProduct(np.asarray(matrix @ coef.T, dtype=np.float64).T, outside)

    def _places_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Among the stored values. An end that no value comes near is not looked up."""
        matrix = self.matrix

        def of_each_value(ends: np.ndarray) -> np.ndarray:
            if matrix.format == "csr":
                return ends.take(matrix.indices, mode="clip")
            return np.repeat(ends, np.diff(matrix.indptr))

        is_inside = np.ones(len(matrix.data), dtype=bool)
        if not matrix.data.min(initial=0) >= low.max():  # NaN fails this too
            is_inside &= matrix.data >= of_each_value(low)
        if not matrix.data.max(initial=0) <= high.min():
            is_inside &= matrix.data <= of_each_value(high)
        return np.flatnonzero(~is_inside)


class DeviceSparse(Sparse):
    """A cupyx matrix, indexed on the host. Only a block's nonzeros go back to the device."""

    on_device = True

    def read(self, columns: Columns) -> Array:
        cupy = sys.modules["cupy"]
        entries = self._by_column[:, columns].tocoo()
        entries.sum_duplicates()
        n, k = entries.shape
        block = cupy.zeros((k, n), dtype=self.dtype)
        block[cupy.asarray(entries.col), cupy.asarray(entries.row)] = cupy.asarray(entries.data)
        return block.T


class Stored(Source):
    """An HDF5 or Zarr array, as in a backed AnnData. These read ranges well, and lists badly."""

    in_memory = False

    def __init__(self, array: Any, gaps: bool = False, row_range: range | None = None) -> None:
        if row_range is None:
            row_range = range(array.shape[0])
        self.array = array
        self.gaps = gaps
        self.row_range = row_range
        self.shape = (len(row_range), array.shape[1])
        self.dtype = native(array.dtype)

    def read(self, columns: Columns) -> Array:
        n, p = self.shape
        wanted = as_positions(columns, p)
        rows = slice(self.row_range.start, self.row_range.stop, self.row_range.step)
        block = np.empty((n, len(wanted)), dtype=self.dtype)

        # The array is cut into stretches of columns, and one range is read from each that is used.
        stretch_width = max(1, _STORED_ENTRIES // max(1, n))
        stretches = wanted // stretch_width
        for stretch in np.unique(stretches):
            targets = np.flatnonzero(stretches == stretch)
            in_stretch = wanted[targets]
            first = in_stretch.min()
            last = in_stretch.max()
            values = self.array[rows, first : last + 1]
            block[:, compact(targets)] = values[:, compact(in_stretch - first)]
        return block

    def rows(self, rows: slice) -> Source:
        return Stored(self.array, self.gaps, self.row_range[rows])
