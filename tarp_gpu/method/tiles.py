"""Columns of X in standard units, as one tile or as many as the memory budget needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.dispatch import Merge, Task, merge_all, over_shards
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, find_gaps, split


def gather(backend: Backend, source: Source) -> Source:
    """A copy of a source in the backend's memory, in its own dtype, with contiguous columns."""
    n, p = source.shape
    columns = backend.xp.empty((p, n), dtype=source.dtype)

    def copy(span: slice) -> None:
        columns[span] = backend.read(source, span).T

    with stage("gather"):
        list(backend.map(copy, backend.spans(p, n * source.dtype.itemsize)))
    return Dense(columns.T, source.gaps)


def standardise(backend: Backend, source: Source, mean: Array, weight: Array, dtype: Any) -> Array:
    """The (K, n) tile (x - mean) * weight, with gaps at 0."""
    xp, (n, width) = backend.xp, source.shape
    tile = xp.empty((width, n), dtype=dtype)

    def fill(span: slice) -> None:
        block = backend.read(source, span)
        # Arithmetic is fastest in the block's own layout, and in float64 the mean cancels nothing.
        in_place = block.flags.f_contiguous and tile.dtype == np.float64
        centred = xp.subtract(block, mean[span], out=tile[span].T if in_place else None)
        if source.gaps:
            xp.copyto(centred, 0.0, where=find_gaps(block))
        centred *= weight[span]
        if not in_place:
            tile[span] = centred.T

    with stage("standardise"):
        list(backend.map(fill, backend.spans(width, 8 * n)))
    return tile


class Standardised:
    """Columns in standard units: held as one tile if the budget allows, and streamed if not."""

    def __init__(self, backend: Backend, source: Source, mean: Array, weight: Array) -> None:
        self.backend, self.source = backend, source
        self.mean, self.weight = backend.asarray(mean), backend.asarray(weight)
        self.tile: Array = None

    def whole(self, dtype: Any = np.float64) -> Array:
        if self.tile is None or self.tile.dtype != dtype:
            self.tile = None  # frees the old one first
            self.tile = standardise(self.backend, self.source, self.mean, self.weight, dtype)
        return self.tile

    def reduce(
        self,
        task: Task,
        per_column: Sequence[Array],
        merge: Merge,
        dtype: Any = np.float64,
        partner: Standardised | None = None,
    ) -> list[Array]:
        """Merge `task(backend, tile, [partner's tile,] *per_column)` over all tiles."""
        backend, (_, width) = self.backend, self.source.shape
        operands = [self] if partner is None else [self, partner]
        sources = [x.source for x in operands]
        is_local = not (self.source.distributed and width)
        if partner is None and is_local and width <= _tile_width(backend, sources, dtype):
            return task(backend, self.whole(dtype), *map(backend.asarray, per_column))
        stack = backend.xp.stack
        units = stack([stack([x.mean for x in operands]), stack([x.weight for x in operands])])
        streamed = partial(_stream_tiles, task, merge, dtype)
        return over_shards(backend, streamed, sources, [units, *per_column], merge)


def _tile_width(backend: Backend, sources: Sequence[Source], dtype: Any) -> int:
    rows = sum(source.shape[0] for source in sources)
    return max(1, backend.budget // (3 * rows * np.dtype(dtype).itemsize))


def _stream_tiles(
    task: Task,
    merge: Merge,
    dtype: Any,
    backend: Backend,
    sources: Sequence[Source],
    first: int,
    units: Array,  # (2, sources, K): the means, and the weights
    *per_column: Array,
) -> list[Array]:
    def results() -> Iterator[list[Array]]:
        for span in split(units.shape[2], _tile_width(backend, sources, dtype)) or [slice(0, 0)]:
            columns = np.arange(span.start, span.stop)
            means, weights = units[0, :, span], units[1, :, span]
            tiles = (
                standardise(backend, source.subset(columns), means[i], weights[i], dtype)
                for i, source in enumerate(sources)
            )
            yield task(backend, *tiles, *(array[..., span] for array in per_column))

    return merge_all(backend, results(), merge)
