"""A source's columns as the kernels read them: in place, as packed calls, or sent as they are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Tile
from tarp_gpu.backends.cuda.bus import PINNED_BYTES, Bus
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, View, split, unwrap
from tarp_gpu.sources.packed import Packed, is_packed, packed_runs

ELEMENT_COST = 10  # of reading and summing one value of X, in flops or what takes as long

_BLOCK_SHARE = 8  # a block and its scratch may take one part in this many of the budget

# `Kind` of matrix.cuh.
_KINDS: dict[np.dtype, int] = {
    np.dtype("float64"): 0,
    np.dtype("float32"): 1,
    np.dtype("int8"): 2,
    np.dtype("uint8"): 3,
}
_PACKED = 4


class Matrix(NamedTuple):
    """The struct of matrix.cuh: (n, width) values of X on the device."""

    data: Array
    rows: Array | None  # (n,): the stored row of each, or None for all in turn
    columns: Array | None  # (width,): likewise
    row_step: int  # in elements
    column_step: int
    width: int
    n: int
    kind: int
    gaps: bool

    @classmethod
    def of(cls, array: Array, gaps: bool) -> Matrix:
        """From an (n, k) array on the device."""
        if array.dtype == np.bool_:
            array = array.view(np.uint8)
        if not _is_readable(array):
            array = array.astype(readable(array.dtype))
        n, width = array.shape
        return cls(
            data=array,
            rows=None,
            columns=None,
            row_step=array.strides[0] // array.itemsize,
            column_step=array.strides[1] // array.itemsize,
            width=width,
            n=n,
            kind=_KINDS[array.dtype],
            gaps=gaps,
        )

    @classmethod
    def of_calls(cls, codes: Array, n: int) -> Matrix:
        """From (k, bytes) contiguous codes on the device."""
        return cls(codes, None, None, 1, codes.shape[1], len(codes), n, _PACKED, gaps=True)

    @classmethod
    def of_tile(cls, tile: Tile) -> Matrix:
        if tile.packed:
            return cls.of_calls(tile.values, tile.packed)
        return cls.of(tile.values.T, tile.gaps)


class Block(NamedTuple):
    """Consecutive columns of a source."""

    start: int  # the place of the first in the source
    x: Matrix


def readable(dtype: np.dtype) -> np.dtype:
    """The smallest dtype that the kernels read and that holds these values."""
    if dtype == np.bool_:
        return np.dtype(np.uint8)
    if dtype in _KINDS:
        return dtype
    return np.promote_types(dtype, np.float32)


def is_sent_packed(source: Source) -> bool:
    """With few of a file's samples, their decoded calls are fewer bytes than its packed ones."""
    return is_packed(source) and source.shape[1] > 0 and _variant_bytes(source) <= source.shape[0]


def sent_bytes(source: Source) -> int:
    """Of the whole source, in the form in which it crosses the bus."""
    n, p = source.shape
    if source.on_device:
        return 0
    if is_sent_packed(source):
        return p * _variant_bytes(source)
    return p * n * readable(source.dtype).itemsize


def _variant_bytes(source: Source) -> int:
    return unwrap(source).whole.read_packed(slice(0, 1))[0].codes.shape[1]


def spans(budget: int, count: int, nbytes: int) -> list[slice]:
    """Split `count` items of `nbytes` each into blocks that fit the device and a pinned buffer."""
    block_bytes = min(budget // _BLOCK_SHARE, PINNED_BYTES)
    return split(count, block_bytes // max(nbytes, 1))


def read(bus: Bus, source: Source, span: slice) -> Array:
    """(n, k) columns on the device, in their own dtype."""
    if not source.on_device:
        return bus.send_block(source.read(span))
    _check_device(bus, source)
    return source.read(span)


def blocks(bus: Bus, budget: int, source: Source, scratch: int) -> Iterator[Block]:
    """All of a source's columns, in order. The caller needs `scratch` more bytes for each."""
    n, p = source.shape
    view = unwrap(source)
    whole = view.whole
    if whole.on_device and (
        whole.packed or (isinstance(whole, Dense) and _is_readable(whole.array))
    ):
        return _blocks_in_place(bus, budget, source, view, scratch)
    if is_sent_packed(source):
        return _packed_blocks(bus, source, spans(budget, p, _variant_bytes(source) + scratch))
    column_bytes = n * readable(source.dtype).itemsize
    return _copied_blocks(bus, source, spans(budget, p, column_bytes + scratch))


def _blocks_in_place(
    bus: Bus, budget: int, source: Source, view: View, scratch: int
) -> Iterator[Block]:
    """An array on the device is read where it is, through the indices of any views."""
    _check_device(bus, source)
    n, p = source.shape
    rows = _send_indices(bus, view.rows)
    columns = _send_indices(bus, view.columns)

    def matrix(span: slice) -> Matrix:
        if isinstance(view.whole, Packed):
            return Matrix.of_calls(view.whole.codes[span], n)
        return Matrix.of(view.whole.array[:, span], source.gaps)

    # It is on the device already, and so takes only its scratch.
    for span in split(p, budget // _BLOCK_SHARE // scratch if scratch else p):
        x = matrix(span) if columns is None else matrix(slice(None))._replace(columns=columns[span])
        yield Block(span.start, x._replace(rows=rows, n=n, width=span.stop - span.start))


def _packed_blocks(bus: Bus, source: Source, column_spans: list[slice]) -> Iterator[Block]:
    """Calls are sent at two bits each, in a block for each file that a span touches."""
    for span in column_spans:
        yield from _packed_files(bus, source, span)


def _packed_files(bus: Bus, source: Source, span: slice) -> Iterator[Block]:
    """A function of its own, so that one span's calls are freed before the next span's are read."""
    start = span.start
    for calls in packed_runs(source, span):
        rows = _send_indices(bus, calls.rows)
        codes = bus.send_block(calls.codes.reshape(1, -1)).reshape(calls.codes.shape)
        yield Block(start, Matrix.of_calls(codes, len(calls.rows))._replace(rows=rows))
        start += len(codes)


def _copied_blocks(bus: Bus, source: Source, column_spans: list[slice]) -> Iterator[Block]:
    for span in column_spans:
        yield Block(span.start, Matrix.of(read(bus, source, span), source.gaps))


def _send_indices(bus: Bus, indices: np.ndarray | None) -> Array | None:
    if indices is None:
        return None
    (sent,) = bus.send(np.asarray(indices, dtype=np.int64))
    return sent


def _is_readable(array: Array) -> bool:
    starts_aligned = array.data.ptr % array.itemsize == 0
    steps_aligned = all(step % array.itemsize == 0 for step in array.strides)
    return starts_aligned and steps_aligned and array.dtype in _KINDS


def _check_device(bus: Bus, source: Source) -> None:
    whole = unwrap(source).whole
    current = bus.xp.cuda.runtime.getDevice()
    # Any source but an array makes its blocks on the current device.
    if isinstance(whole, Dense) and whole.array.size and whole.array.device.id != current:
        owner = whole.array.device.id
        raise ValueError(
            f"X is on CUDA device {owner}, but the current device is {current}. "
            f"Call this inside `with cupy.cuda.Device({owner}):`."
        )
