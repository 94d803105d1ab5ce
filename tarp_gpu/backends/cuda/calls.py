"""Launches calls.cu. `Backend`, in `base.py`, has the contracts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.cuda.blocks import ELEMENT_COST, blocks
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.kernels import CALL_DOTS, CALL_SUMS, PACK, SPLIT_INTO_DIGITS, tiles
from tarp_gpu.sources.base import Array, Source
from tarp_gpu.sources.packed import Packed, held_width

_COST = 1 / 8  # of a call times a vector, in float64 flops of the slowest card


class _Calls(NamedTuple):
    """The struct of calls.cu."""

    codes: Array
    positions: Array
    words: int
    lists: int
    width: int
    n: int
    counted: int


def hold_packed(bus: Bus, budget: int, source: Source) -> Packed | None:
    n, p = source.shape
    codes = bus.xp.empty((p, held_width(n)), np.uint8)
    found = bus.xp.zeros(1, np.int32)
    words = codes.shape[1] // 4
    for start, x in blocks(bus, budget, source, scratch=0):
        PACK.launch_threads(
            x.width * words, 16 * ELEMENT_COST, x=x, words=words, codes=codes[start:], found=found
        )
    ((flags,),) = bus.fetch([found])
    if flags & PACK.constant("HAS_OTHER"):
        return None
    return Packed(codes, n, gaps=bool(flags))


def call_dots(bus: Bus, codes: Array, positions: Array, vectors: Array, counted: int) -> Array:
    count, per_list, n = vectors.shape
    width = positions.shape[1]
    x = _Calls(codes, bus.indices(positions), codes.shape[1] // 4, count, width, n, counted)
    columns, together = CALL_DOTS.constant("COLUMNS"), CALL_DOTS.constant("VECTORS")
    out = bus.xp.empty((count, per_list, x.width), np.int64)
    CALL_DOTS.launch_warps(
        count * tiles(x.width, columns) * tiles(per_list, together),
        _COST * columns * together * n,
        x=x,
        digits=_digits(bus, vectors, quads=4 * x.words, stride=4),
        per_list=per_list,
        out=out,
    )
    return out


def call_sums(bus: Bus, codes: Array, n: int, positions: Array, coef: Array, counted: int) -> Array:
    count, per_list, width = coef.shape
    x = _Calls(codes, bus.indices(positions), codes.shape[1] // 4, count, width, n, counted)
    depth, together = CALL_SUMS.constant("DEPTH"), CALL_SUMS.constant("VECTORS")
    out = bus.xp.zeros((count, per_list, n), np.int64)
    CALL_SUMS.launch_threads(
        count * tiles(width, depth) * tiles(per_list, together) * tiles(n, 4),
        _COST * 4 * together * min(depth, width),
        x=x,
        digits=_digits(bus, coef, quads=tiles(width, 4), stride=1),
        per_list=per_list,
        out=out,
    )
    return out


def _digits(bus: Bus, values: Array, quads: int, stride: int) -> Array:
    lists, per_list, length = values.shape
    count = lists * per_list
    out = bus.xp.empty((count, quads, 4), np.int32)
    SPLIT_INTO_DIGITS.launch_threads(
        count * quads,
        ELEMENT_COST,
        values=bus.xp.ascontiguousarray(values),
        count=count,
        length=length,
        quads=quads,
        stride=stride,
        out=out,
    )
    return out
