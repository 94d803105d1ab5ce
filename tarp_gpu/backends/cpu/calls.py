"""Packing calls, and their integer products. `Backend`, in `base.py`, has the contracts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.sources.base import Source, even_split, find_gaps, split
from tarp_gpu.sources.packed import Packed, PackedCalls, held_width, pack, packed_runs

# It fills its last argument, from codes, positions (k,), vectors (J, .) and what is counted.
Kernel = Callable[[np.ndarray, np.ndarray, np.ndarray, int, np.ndarray], object]
Decode = Callable[[PackedCalls], np.ndarray]

_PACKED_VALUES = 1 << 24  # in one task, and so in one read of a file
_CACHED_VALUES = 1 << 18
# Of one product's task. Its sums then fit 32 bits in the compiled kernels, and 53 in NumPy.
_TASK_ROWS = 4096
_TASK_COLUMNS = 8192
_ROWS_IN_A_LINE = 256

_COUNTS = np.array([2, 3, 1, 0])[(np.arange(256)[:, None] >> [0, 2, 4, 6]) & 3]  # of each byte


def hold_packed(backend: Backend, decode: Decode, source: Source) -> Packed | None:
    n, p = source.shape
    codes = np.zeros((p, held_width(n)), np.uint8)

    def copy(span: slice) -> bool | None:
        """Whether it has a gap, or None if it has a value that is not a call."""
        own = codes[span, : -(-n // 4)]
        runs = packed_runs(source, span)
        if runs and all(np.array_equal(run.rows, np.arange(n)) for run in runs):
            np.concatenate([run.codes[:, : own.shape[1]] for run in runs], out=own)
        else:
            for part in split(len(own), max(64, _CACHED_VALUES // n)):
                columns = np.arange(span.start + part.start, span.start + part.stop)
                if runs:
                    values = np.concatenate([decode(run) for run in _cut(runs, part)])
                else:
                    values = backend.gather(source.subset(columns), np.empty((0, n))).values
                    is_call = (values == 0) | (values == 1) | (values == 2)
                    if not (is_call | find_gaps(values) if source.gaps else is_call).all():
                        return None
                own[part] = pack(values)
        words = codes[span].view(np.uint64)
        return bool((words & ~(words >> np.uint64(1)) & np.uint64(0x5555555555555555)).any())

    gaps = False
    for has_gap in backend.map(copy, split(p, _PACKED_VALUES // n)):
        if has_gap is None:
            return None
        gaps |= has_gap
    return Packed(codes, n, gaps and source.gaps)


def _cut(runs: list[PackedCalls], part: slice) -> list[PackedCalls]:
    """Some consecutive variants of consecutive runs."""
    starts = np.cumsum([0, *(len(run.codes) for run in runs)])
    spans = (slice(max(part.start - at, 0), max(part.stop - at, 0)) for at in starts)
    return [replace(run, codes=run.codes[span]) for run, span in zip(runs, spans, strict=False)]


def unpacked_tile(decode: Decode, tile: Tile) -> Tile:
    """For the primitives that do not multiply calls as integers."""
    if not tile.packed:
        return tile
    values = decode(PackedCalls(tile.values, np.arange(tile.packed)))
    return replace(tile, values=values, packed=0)


def products(
    backend: Backend,
    kernel: Kernel,
    codes: np.ndarray,
    n: int,
    positions: np.ndarray,
    vectors: np.ndarray,
    counted: int,
    is_dots: bool,
) -> np.ndarray:
    """Cuts `call_dots` or `call_sums` into tasks. Integers add up the same in any order."""
    count, width = positions.shape
    lines = -(-n // _ROWS_IN_A_LINE)
    pairs = -(-n // (2 * _TASK_ROWS))  # as cores come in pairs
    bands = [
        slice(_ROWS_IN_A_LINE * band.start, _ROWS_IN_A_LINE * band.stop)
        for band in even_split(lines, -(-lines // (2 * pairs)))
    ]
    totals = np.zeros((count, vectors.shape[1], width if is_dots else n), np.int64)

    def of_task(task: tuple[int, slice, slice]) -> np.ndarray:
        b, run, rows = task
        given, wanted = (rows, run) if is_dots else (run, rows)
        out = np.empty(totals[b, :, wanted].shape, np.int64)
        some = codes[:, rows.start // 4 : rows.stop // 4]
        kernel(some, positions[b, run], vectors[b, :, given], counted, out)
        return out

    tasks = list(product(range(count), even_split(width, _TASK_COLUMNS), bands))
    for (b, run, rows), out in zip(tasks, backend.map(of_task, tasks), strict=True):
        totals[b, :, run if is_dots else rows] += out
    return totals


def call_dots(
    codes: np.ndarray, positions: np.ndarray, vectors: np.ndarray, counted: int, out: np.ndarray
) -> None:
    n = vectors.shape[1]
    floats = vectors.astype(np.float64)
    for span in split(len(positions), _CACHED_VALUES // n):
        out[:, span] = floats @ _counts(codes[positions[span]], counted, n).T


def call_sums(
    codes: np.ndarray, positions: np.ndarray, coef: np.ndarray, counted: int, out: np.ndarray
) -> None:
    n = out.shape[1]
    spans = split(len(positions), _CACHED_VALUES // n)
    out[...] = sum(coef[:, span] @ _counts(codes[positions[span]], counted, n) for span in spans)


def _counts(codes: np.ndarray, counted: int, n: int) -> np.ndarray:
    """(k, n), as floats for BLAS."""
    table = (counted <= _COUNTS if counted else _COUNTS).astype(np.float64)
    return table.take(codes, axis=0, mode="wrap").reshape(len(codes), -1)[:, :n]
