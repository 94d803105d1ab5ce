"""Running a task where the columns of X live, and merging what comes back."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source
from tarp_gpu.sources.shards import current_client, map_reduce


class Results(NamedTuple):
    """What a task on some columns returns."""

    sums: list[Array]  # over the columns: those of other columns are added to them
    per_column: list[Array]  # their last axis runs over the columns: others are joined to them


Task = Callable[..., Results]


def merge(xp: Any, results: Iterable[Results], in_place: bool = True) -> Results:
    """The results of consecutive columns as one. Sums are taken as they come, and in order.

    With `in_place`, they are added into the first result's own arrays.
    """
    totals = None
    pieces = []
    for sums, per_column in results:
        pieces.append(per_column)
        if totals is None:
            totals = sums if in_place else [array.copy() for array in sums]
        else:
            for total, array in zip(totals, sums, strict=True):
                total += array
    joined = [_join(xp, arrays) for arrays in zip(*pieces, strict=True)]
    return Results(sums=totals or [], per_column=joined)


def _join(xp: Any, arrays: Sequence[Array]) -> Array:
    """Join arrays along their last axis. Those on the host stay there."""
    if len(arrays) == 1:
        return arrays[0]
    if isinstance(arrays[0], np.ndarray):
        return np.concatenate(arrays, axis=-1)
    return xp.concatenate(arrays, axis=-1)


def over_shards(
    backend: Backend, task: Task, sources: Sequence[Source], *per_column: Array
) -> Results:
    """Run `task(backend, sources, first_column, *per_column)` where the columns live.

    Each shard gets its own slice of the last axis of the `per_column` arrays. Those arrays and the
    results may be on the host.
    """
    if not any(source.distributed for source in sources):
        sums, pieces = task(backend, sources, 0, *per_column)
        return Results(sums=sums, per_column=pieces)
    host_arrays = to_host(backend, list(per_column))

    def task_for(span: slice) -> Task:
        sliced = [np.ascontiguousarray(array[..., span]) for array in host_arrays]
        return _ShardTask(backend.options, task, first_column=span.start, per_column=sliced)

    # A task may be run again after a worker dies, so it must leave its inputs as they are.
    merge_into_copies = partial(merge, np, in_place=False)
    return map_reduce(sources, task_for, merge_into_copies)


class _ShardTask:
    """A task as it is sent to a Dask worker, which runs it on a backend of its own."""

    def __init__(
        self, options: Options, task: Task, first_column: int, per_column: list[np.ndarray]
    ) -> None:
        self.options = options
        self.task = task
        self.first_column = first_column
        self.per_column = per_column

    def __call__(self, *sources: Source) -> Results:
        # The cluster already runs a task on each core.
        n_jobs = self.options.n_jobs or 1
        backend = open_backend(replace(self.options, n_jobs=n_jobs))

        def job() -> Results:
            sums, pieces = self.task(backend, sources, self.first_column, *self.per_column)
            return to_host(backend, Results(sums=sums, per_column=pieces))

        return backend.run(job)


def over_workers(
    backend: Backend, task: Callable[..., Any], jobs: Iterable[tuple]
) -> Iterator[Any]:
    """`task(backend, source, *rest)` for each job, in order: on a Dask client's workers, if one is
    running, and otherwise on the backend's threads. Each source must fit in memory.
    """
    client = current_client()
    if client is None or not client.nthreads():
        yield from backend.map(lambda job: task(backend, *job), jobs)
        return
    most_pending = 2 * sum(client.nthreads().values())
    pending: deque[Any] = deque()
    for source, *rest in jobs:
        held = Dense(to_host(backend, source.read(slice(None))), source.gaps)
        # Dask would look through a plain argument for tasks of its own.
        job = partial(_on_a_worker, backend.options, task, held, *rest)
        pending.append(client.submit(job, pure=False))
        if len(pending) > most_pending:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _on_a_worker(options: Options, task: Callable[..., Any], *job: Any) -> Any:
    backend = open_backend(replace(options, n_jobs=options.n_jobs or 1))
    return backend.run(lambda: task(backend, *job))
