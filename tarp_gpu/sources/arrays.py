"""Arrays as sources: NumPy, memory-mapped, CuPy and SciPy sparse."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from tarp_gpu.sources.base import Array, Columns, Source


def is_device_array(value: object) -> bool:
    """Whether this is a CuPy array. Never imports CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, cupy.ndarray)


def _is_memory_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


def native(dtype: np.dtype) -> np.dtype:
    """The nearest dtype that BLAS and CUDA know: no foreign byte order, and no long double."""
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


class Dense(Source):
    """A two-dimensional array of any real dtype and layout."""

    def __init__(self, array: Array, gaps: bool = False) -> None:
        self.array, self.gaps = array, gaps
        self.shape, self.dtype = array.shape, native(array.dtype)
        self.on_device = is_device_array(array)
        self.in_memory = not _is_memory_mapped(array)

    def read(self, columns: Columns) -> Array:
        return self._select(columns).astype(self.dtype, copy=False)

    def _select(self, columns: Columns) -> Array:
        if isinstance(columns, slice):
            return self.array[:, columns]
        if self.on_device:
            return self.array.T[sys.modules["cupy"].asarray(columns)].T
        # `take` walks along rows, which suits the prefetcher, but it copies any other layout whole.
        if self.array.flags.c_contiguous and self.array.flags.aligned:
            return self.array.take(columns, axis=1, mode="clip")
        return self.array.T[columns].T

    def rows(self, rows: slice) -> Source:
        return Dense(self.array[rows], self.gaps)


class Sparse(Source):
    """A SciPy sparse matrix. Only the block being read is made dense."""

    def __init__(self, matrix: Any, gaps: bool = False) -> None:
        self.matrix, self.gaps = matrix.tocsc(), gaps
        self.shape, self.dtype = matrix.shape, native(matrix.dtype)

    def read(self, columns: Columns) -> Array:
        return self.matrix[:, columns].toarray(order="F").astype(self.dtype, copy=False)

    def rows(self, rows: slice) -> Source:
        return Sparse(self.matrix[rows], self.gaps)
