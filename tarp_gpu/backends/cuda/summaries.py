"""Launches summaries.cu. `Backend`, in `base.py`, has the contracts."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import SketchPlan, Tile
from tarp_gpu.backends.cuda.blocks import ELEMENT_COST, Matrix
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.kernels import FOURTH_MOMENTS, SKETCH, tiles
from tarp_gpu.sources.base import Array


def fourth_moments(bus: Bus, tile: Tile, weights: np.ndarray) -> Array:
    xp = bus.xp
    width, n = len(tile.values), tile.n
    columns_per_block = FOURTH_MOMENTS.constant("COLUMNS")
    moments = xp.empty(width)
    FOURTH_MOMENTS.launch(
        tiles(width, columns_per_block),
        ELEMENT_COST * columns_per_block * n,
        x=Matrix.of_tile(tile),
        mean=xp.ascontiguousarray(tile.mean[0]),
        inverse_sd=xp.ascontiguousarray(tile.inverse_sd[0]),
        weights=bus.send(weights)[0],
        moments=moments,
    )
    return moments


def sketch(bus: Bus, tile: Tile, plan: SketchPlan) -> Array:
    xp = bus.xp
    count, width = plan.positions.shape
    n = tile.n
    (sent,) = bus.send_structs(plan)
    values = xp.empty((count, plan.size, n))
    SKETCH.launch_threads(
        values.size,
        ELEMENT_COST * int(np.diff(plan.starts).max()),
        x=Matrix.of_tile(tile),
        mean=xp.ascontiguousarray(tile.mean[0]),
        inverse_sd=xp.ascontiguousarray(tile.inverse_sd[0]),
        positions=sent.positions,
        scales=sent.scales,
        starts=sent.starts,
        count=count,
        width=width,
        size=plan.size,
        values=values,
    )
    return values
