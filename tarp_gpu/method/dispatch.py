"""Running a task where the columns of X live, and merging what comes back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.sources.arrays import is_device_array
from tarp_gpu.sources.base import Array, Source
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


def merge_all(backend: Backend, results: Iterator[list[Array]], merge: Merge) -> list[Array]:
    """Merge results in order. Sums are taken as they come, so that only one is ever held."""
    if merge is join:
        return join(backend.xp, list(results))
    totals = next(results)
    for arrays in results:
        for total, array in zip(totals, arrays, strict=True):
            total += array
    return totals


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
