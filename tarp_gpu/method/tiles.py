"""Work on X, shard by shard and tile by tile, without ever holding it whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.ranges import stage
from tarp_gpu.sources.arrays import Dense, is_device_array
from tarp_gpu.sources.base import Array, Source, find_gaps, split
from tarp_gpu.sources.shards import map_reduce

Tree = TypeVar("Tree")
Task = Callable[..., list[Array]]
Merge = Callable[[Any, list[list[Array]]], list[Array]]


def add(xp: Any, parts: list[list[Array]]) -> list[Array]:
    """Merge results that are sums over columns."""
    return [sum(arrays[1:], arrays[0]) for arrays in zip(*parts, strict=True)]


def join(xp: Any, parts: list[list[Array]]) -> list[Array]:
    """Merge results whose last axis runs over columns."""
    if len(parts) == 1:
        return parts[0]
    return [xp.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]


def to_host(backend: Backend, tree: Tree) -> Tree:
    """Arrays, or lists and dataclasses of them, with every array on the host."""
    value: Any = tree
    if backend.xp is np:
        return tree
    if is_device_array(value):
        value = backend.to_host(value)
    elif isinstance(value, list | tuple):
        value = type(value)(to_host(backend, item) for item in value)
    elif is_dataclass(value) and not isinstance(value, type):
        moved = {f.name: to_host(backend, getattr(value, f.name)) for f in fields(value)}
        value = replace(value, **moved)
    return value


def over_shards(
    backend: Backend,
    task: Task,
    sources: Sequence[Source],
    per_column: Sequence[Array],
    merge: Merge,
) -> list[Array]:
    """Run `task(backend, sources, first_column, *per_column)` where the columns live.

    Each shard gets its own slice of the last axis of the `per_column` arrays.
    """
    if not any(source.distributed for source in sources):
        return task(backend, sources, 0, *map(backend.asarray, per_column))
    arrays = to_host(backend, list(per_column))

    def task_for(span: slice) -> Task:
        sliced = [np.ascontiguousarray(array[..., span]) for array in arrays]
        return _ShardTask(backend.options, task, span.start, sliced)

    return list(map(backend.asarray, map_reduce(sources, task_for, partial(merge, np))))


@dataclass(frozen=True, eq=False)
class _ShardTask:
    options: Options
    task: Task
    first: int
    per_column: list[np.ndarray]

    def __call__(self, *sources: Source) -> list[Array]:
        # The cluster already runs a task on each core.
        backend = open_backend(replace(self.options, n_jobs=self.options.n_jobs or 1))

        def work() -> list[Array]:
            arrays = map(backend.asarray, self.per_column)
            return to_host(backend, self.task(backend, sources, self.first, *arrays))

        return backend.run(work)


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
        units = backend.xp.stack([array for x in operands for array in (x.mean, x.weight)])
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
    units: Array,
    *per_column: Array,
) -> list[Array]:
    def results() -> Iterator[list[Array]]:
        for span in split(units.shape[1], _tile_width(backend, sources, dtype)) or [slice(0, 0)]:
            columns = np.arange(span.start, span.stop)
            tiles = (
                standardise(
                    backend,
                    source.subset(columns),
                    units[2 * i, span],
                    units[2 * i + 1, span],
                    dtype,
                )
                for i, source in enumerate(sources)
            )
            yield task(backend, *tiles, *(array[..., span] for array in per_column))

    return merge_all(backend, results(), merge)


def merge_all(backend: Backend, results: Iterator[list[Array]], merge: Merge) -> list[Array]:
    """Merge results in order. Sums are taken as they come, so that only one is ever held."""
    if merge is join:
        return join(backend.xp, list(results))
    totals = next(results)
    for arrays in results:
        for total, array in zip(totals, arrays, strict=True):
            total += array
    return totals
