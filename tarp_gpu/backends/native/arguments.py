"""Arrays and records in the forms that the compiled kernels accept.

`module.cpp` refuses any other dtype or layout, and reads a record's fields in the order given here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Replicates, Screens, Tile
from tarp_gpu.sources.base import Array, working_dtype
from tarp_gpu.sources.packed import PackedCalls

_READABLE_DTYPES = (np.dtype("float64"), np.dtype("float32"), np.dtype("int8"))
_ALL = slice(None)


class TileStruct(NamedTuple):
    """See `Tile`."""

    values: np.ndarray
    gaps: bool
    columns: np.ndarray
    mean: np.ndarray
    inverse_sd: np.ndarray


class BatchStruct(NamedTuple):
    """See `Replicates`."""

    folds: np.ndarray
    slots: np.ndarray
    dims: np.ndarray
    keys: np.ndarray
    thresholds: np.ndarray
    gains: np.ndarray


class ScreensStruct(NamedTuple):
    """See `Screens`."""

    rows: np.ndarray
    peaks: np.ndarray
    powers: np.ndarray
    counts: np.ndarray
    keys: np.ndarray


def calls_struct(calls: PackedCalls) -> tuple[np.ndarray, np.ndarray]:
    return calls.codes, integers(calls.rows)


def tile_struct(tile: Tile, span: slice = _ALL) -> TileStruct:
    return TileStruct(
        values=readable(tile.values[span]),
        gaps=tile.gaps,
        columns=integers(tile.columns[span]),
        mean=doubles(tile.mean[:, span]),
        inverse_sd=doubles(tile.inverse_sd[:, span]),
    )


def batch_struct(batch: Replicates, span: slice = _ALL) -> BatchStruct:
    return BatchStruct(
        folds=integers(batch.folds[span]),
        slots=integers(batch.slots[span]),
        dims=integers(batch.dims[span]),
        keys=integers(batch.keys[span], np.uint64),
        thresholds=integers(batch.thresholds[span]),
        gains=doubles(batch.gains[span]),
    )


def screens_struct(screens: Screens) -> ScreensStruct:
    return ScreensStruct(
        rows=integers(screens.rows),
        peaks=doubles(screens.peaks),
        powers=doubles(screens.powers),
        counts=integers(screens.counts),
        keys=integers(screens.keys, np.uint64),
    )


def doubles(array: np.ndarray) -> np.ndarray:
    """In float64, aligned, and with a contiguous last axis."""
    if array.dtype == np.float64 and array.strides[-1] == array.itemsize and array.flags.aligned:
        return array
    return np.array(array, dtype=np.float64, order="C")


def integers(array: np.ndarray, dtype: type | None = np.int64) -> np.ndarray:
    """Contiguous and aligned, which an array that Dask has sent need not be.

    Bits are passed with `dtype=None`, so that the kernels can refuse those of the wrong type.
    """
    array = np.ascontiguousarray(array, dtype=dtype)
    return array if array.flags.aligned else array.copy()


def is_readable(block: Array) -> bool:
    """Whether the kernels can read these values of X where they are."""
    return isinstance(block, np.ndarray) and block.dtype in _READABLE_DTYPES and block.flags.aligned


def readable(block: np.ndarray) -> np.ndarray:
    """The same values of X, in a dtype that the kernels know."""
    if is_readable(block):
        return block
    return block.astype(working_dtype(block.dtype))
