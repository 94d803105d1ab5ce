"""A source's columns as the kernels read them: in place, as packed calls, or sent as they are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends.cuda.bus import PINNED_BYTES, Bus
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import (
    Array,
    Columns,
    SomeRows,
    Source,
    Subset,
    compact,
    split,
    split_span,
)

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


class Block(NamedTuple):
    """Consecutive columns of a source."""

    start: int  # the place of the first in the source
    x: Matrix


class HeldCalls(Source):
    """Packed calls that were sent once, and that `blocks` then reads on the device."""

    gaps = True
    packed = True

    def __init__(self, bus: Bus, budget: int, source: Source) -> None:
        self.shape = source.shape
        self.dtype = source.dtype
        self.blocks = list(blocks(bus, budget, source, scratch=0))
        self._on_host = source

    def read(self, columns: Columns) -> Array:
        return self._on_host.read(columns)

    def rows(self, rows: slice) -> Source:
        return self.take(np.arange(self.shape[0])[rows])


class _View(NamedTuple):
    """The source that lies beneath any views, and what they show of it. None stands for all."""

    whole: Any
    rows: np.ndarray | None
    columns: np.ndarray | None


def readable(dtype: np.dtype) -> np.dtype:
    """The smallest dtype that the kernels read and that holds these values."""
    if dtype == np.bool_:
        return np.dtype(np.uint8)
    if dtype in _KINDS:
        return dtype
    return np.promote_types(dtype, np.float32)


def is_packed(source: Source) -> bool:
    """Whether the source, or what it is a view of, has two-bit calls."""
    return _unwrap(source).whole.packed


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
    return _unwrap(source).whole.read_packed(slice(0, 1))[0].codes.shape[1]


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
    view = _unwrap(source)
    whole = view.whole
    if isinstance(whole, Dense) and whole.on_device and _is_readable(whole.array):
        return _blocks_in_place(bus, budget, source, view, scratch)
    if isinstance(whole, HeldCalls):
        return _held_blocks(bus, view, _widest(budget, scratch, p))
    if is_sent_packed(source):
        return _packed_blocks(bus, view, spans(budget, p, _variant_bytes(source) + scratch))
    column_bytes = n * readable(source.dtype).itemsize
    return _copied_blocks(bus, source, spans(budget, p, column_bytes + scratch))


def _blocks_in_place(
    bus: Bus, budget: int, source: Source, view: _View, scratch: int
) -> Iterator[Block]:
    """An array on the device is read where it is, through the indices of any views."""
    _check_device(bus, source)
    n, p = source.shape
    rows = _send_indices(bus, view.rows)
    columns = _send_indices(bus, view.columns)
    for span in split(p, _widest(budget, scratch, p)):
        if columns is None:
            x = Matrix.of(view.whole.array[:, span], source.gaps)
        else:
            x = Matrix.of(view.whole.array, source.gaps)._replace(columns=columns[span])
        yield Block(span.start, x._replace(rows=rows, n=n, width=span.stop - span.start))


def _widest(budget: int, scratch: int, p: int) -> int:
    """The columns in a block that is on the device already, and so takes only its scratch."""
    return budget // _BLOCK_SHARE // scratch if scratch else p


def _held_blocks(bus: Bus, view: _View, widest: int) -> Iterator[Block]:
    wanted = np.arange(view.whole.shape[1]) if view.columns is None else view.columns
    rows = _send_indices(bus, view.rows)
    for start, x in view.whole.blocks:
        inside = slice(*np.searchsorted(wanted, [start, start + x.width]).tolist())
        for span in split_span(inside, widest):
            part = x._replace(width=span.stop - span.start)
            if rows is not None:
                part = part._replace(rows=x.rows[rows], n=len(rows))
            columns = compact(wanted[span] - start)
            if isinstance(columns, slice):  # a pass over all of them then sends nothing
                part = part._replace(data=x.data[:, columns.start * x.column_step :])
            else:
                part = part._replace(columns=_send_indices(bus, columns))
            yield Block(span.start, part)


def _packed_blocks(bus: Bus, view: _View, column_spans: list[slice]) -> Iterator[Block]:
    """Calls are sent at two bits each, in a block for each file that a span touches."""
    for span in column_spans:
        wanted = span if view.columns is None else compact(view.columns[span])
        yield from _packed_files(bus, view, wanted, span.start)


def _packed_files(bus: Bus, view: _View, wanted: slice | np.ndarray, start: int) -> Iterator[Block]:
    """A function of its own, so that one span's calls are freed before the next span's are read."""
    for calls in view.whole.read_packed(wanted):
        samples = calls.rows if view.rows is None else calls.rows[view.rows]
        sent_samples = _send_indices(bus, samples)
        width, variant_bytes = calls.codes.shape
        x = Matrix(
            data=bus.send_block(calls.codes.reshape(1, -1)),
            rows=sent_samples,
            columns=None,
            row_step=1,
            column_step=variant_bytes,
            width=width,
            n=len(samples),
            kind=_PACKED,
            gaps=True,
        )
        yield Block(start, x)
        start += width


def _copied_blocks(bus: Bus, source: Source, column_spans: list[slice]) -> Iterator[Block]:
    for span in column_spans:
        yield Block(span.start, Matrix.of(read(bus, source, span), source.gaps))


def _send_indices(bus: Bus, indices: np.ndarray | None) -> Array | None:
    if indices is None:
        return None
    (sent,) = bus.send(np.asarray(indices, dtype=np.int64))
    return sent


def _unwrap(source: Source) -> _View:
    rows = None
    columns = None
    while isinstance(source, Subset | SomeRows):
        if isinstance(source, Subset):
            columns = source.columns if columns is None else source.columns[columns]
        else:
            rows = source.positions if rows is None else source.positions[rows]
        source = source.parent
    return _View(whole=source, rows=rows, columns=columns)


def _is_readable(array: Array) -> bool:
    starts_aligned = array.data.ptr % array.itemsize == 0
    steps_aligned = all(step % array.itemsize == 0 for step in array.strides)
    return starts_aligned and steps_aligned and array.dtype in _KINDS


def _check_device(bus: Bus, source: Source) -> None:
    whole = _unwrap(source).whole
    current = bus.xp.cuda.runtime.getDevice()
    # Any source but an array makes its blocks on the current device.
    if isinstance(whole, Dense) and whole.array.size and whole.array.device.id != current:
        owner = whole.array.device.id
        raise ValueError(
            f"X is on CUDA device {owner}, but the current device is {current}. "
            f"Call this inside `with cupy.cuda.Device({owner}):`."
        )
