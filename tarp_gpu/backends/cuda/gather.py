"""Launches gather.cu, which copies the kept columns, measures them, and standardises them."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Gathered, Tile
from tarp_gpu.backends.cuda import lanes
from tarp_gpu.backends.cuda.blocks import ELEMENT_COST, Matrix, blocks, readable
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.kernels import GATHER, STANDARDISE, tiles
from tarp_gpu.sources.base import Array, Source

_STANDARDISE_COST = 4  # for each value, in flops or what takes as long


def gather(bus: Bus, budget: int, source: Source, weights: np.ndarray) -> Gathered:
    """See `Backend.gather`."""
    xp = bus.xp
    n, width = source.shape
    folds = len(weights)
    side = GATHER.constant("SIDE")
    passes = lanes.plan(weights, [range(folds)], GATHER.constant("LANES"))
    (sent_lanes,) = bus.send_structs(lanes.lanes_struct(passes))

    values = xp.empty((width, n), dtype=readable(source.dtype))
    mean = xp.empty((folds, width))
    inverse_sd = xp.empty((folds, width))
    for start, x in blocks(bus, budget, source, scratch=0):
        GATHER.launch(
            tiles(x.width, side) * max(len(passes), 1),  # with no fold, it still copies
            ELEMENT_COST * side * n,
            x=x,
            lanes=sent_lanes,
            start=start,
            width=width,
            values=values,
            mean=mean,
            inverse_sd=inverse_sd,
        )
    return Gathered(values, mean, inverse_sd)


def standardise(bus: Bus, tile: Tile, fold: int) -> Array:
    """See `Backend.standardise`."""
    width, n = len(tile.values), tile.n
    (planes,) = bus.send(np.array([[fold, 0, 0]], dtype=np.int32))
    standard = standardise_planes(
        bus,
        tile,
        bits=None,
        planes=planes,
        span=slice(0, width),
        pitch=n,
        dtype=np.dtype("float64"),
    )
    return standard[0]


def standardise_planes(
    bus: Bus,
    tile: Tile,
    bits: Array | None,
    planes: Array,
    span: slice,
    pitch: int,
    dtype: np.dtype,
) -> Array:
    """(planes, width, pitch): a span of a tile's columns in several folds' units, and 0 past n.

    Each row of `planes` holds a fold, and its first and last row of `bits`. A column that has no
    bit set there is left unwritten. Without `bits`, every column is written.
    """
    xp = bus.xp
    kernel = STANDARDISE[dtype]
    width = span.stop - span.start
    columns_per_block = kernel.constant("LANES")
    standard = xp.empty((len(planes), width, pitch), dtype)
    kernel.launch(
        tiles(len(planes) * width, columns_per_block),
        _STANDARDISE_COST * columns_per_block * pitch,
        x=Matrix.of_tile(tile),
        mean=xp.ascontiguousarray(tile.mean),
        inverse_sd=xp.ascontiguousarray(tile.inverse_sd),
        bits=bits,
        planes=planes,
        count=len(planes),
        start=span.start,
        width=width,
        pitch=pitch,
        standard=standard,
    )
    return standard
