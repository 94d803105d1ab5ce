"""Running a task where the columns of X live, and merging what comes back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, Source
from tarp_gpu.sources.shards import map_reduce


class Results(NamedTuple):
    """What a task on some columns returns."""

    sums: list[Array]  # over the columns: those of other columns are added to them
    per_column: list[Array]  # their last axis runs over the columns: others are joined to them


Task = Callable[..., Results]


def merge(xp: Any, results: Iterable[Results], in_place: bool = True) -> Results:
    """The results of consecutive columns as one. Sums are taken as they come, and in order."""
    totals, pieces = None, []
    for sums, per_column in results:
        pieces.append(per_column)
        if totals is None:
            totals = sums if in_place else [array.copy() for array in sums]
            continue
        for total, array in zip(totals, sums, strict=True):
            total += array
    return Results(totals or [], [_join(xp, arrays) for arrays in zip(*pieces, strict=True)])


def _join(xp: Any, arrays: Sequence[Array]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    return (np if isinstance(arrays[0], np.ndarray) else xp).concatenate(arrays, axis=-1)


def over_shards(
    backend: Backend, task: Task, sources: Sequence[Source], *per_column: Array
) -> Results:
    """Run `task(backend, sources, first_column, *per_column)` where the columns live.

    Each shard gets its own slice of the last axis of the `per_column` arrays. Those arrays and the
    results may be on the host.
    """
    if not any(source.distributed for source in sources):
        return Results(*task(backend, sources, 0, *per_column))
    arrays = to_host(backend, list(per_column))

    def task_for(span: slice) -> Task:
        sliced = [np.ascontiguousarray(array[..., span]) for array in arrays]
        return _ShardTask(backend.options, task, span.start, sliced)

    # A task may be run again after a worker dies, so it must leave its inputs as they are.
    return map_reduce(sources, task_for, partial(merge, np, in_place=False))


class _ShardTask:
    def __init__(self, options: Options, task: Task, first: int, arrays: list[np.ndarray]) -> None:
        self.options, self.task, self.first, self.arrays = options, task, first, arrays

    def __call__(self, *sources: Source) -> Results:
        # The cluster already runs a task on each core.
        backend = open_backend(replace(self.options, n_jobs=self.options.n_jobs or 1))
        work = partial(self.task, backend, sources, self.first, *self.arrays)
        return backend.run(lambda: to_host(backend, work()))
