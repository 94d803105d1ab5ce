"""Summaries of a tile's standardised columns. `Backend`, in `base.py`, has their contracts."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.sparse import csr_array

from tarp_gpu.backends.base import Backend, SketchPlan, Tile


def fourth_moments(backend: Backend, tile: Tile, weights: np.ndarray) -> np.ndarray:
    width, n = tile.values.shape

    def of_span(span: slice) -> np.ndarray:
        powers = backend.standardise(tile[span], 0)
        powers *= powers
        powers *= powers
        return powers @ weights

    with np.errstate(over="ignore", invalid="ignore"):
        return np.concatenate(list(backend.map(of_span, backend.spans(width, 8 * n))))


def sketch(backend: Backend, tile: Tile, plan: SketchPlan) -> np.ndarray:
    """Each task fills a run of one sketch's buckets."""
    count, width = plan.positions.shape
    n = tile.n
    values = np.empty((count, plan.size, n))

    def fill(task: tuple[int, slice]) -> None:
        number, run = task
        starts = plan.starts[number, run.start : run.stop + 1]
        members = slice(starts[0], starts[-1])
        scales = plan.scales[number, members]
        if not len(scales):
            values[number, run] = 0
            return
        columns = tile[plan.positions[number, members]]
        adder = csr_array((scales, np.arange(len(scales)), starts - starts[0]))
        values[number, run] = adder @ backend.standardise(columns, 0)

    bucket_bytes = 8 * n * -(-width // plan.size)
    list(backend.map(fill, product(range(count), backend.spans(plan.size, bucket_bytes))))
    return values
