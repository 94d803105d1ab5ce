"""Dask arrays as sources: work goes to the shards, and only its results come back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from tarp_gpu.sources.arrays import Dense, native
from tarp_gpu.sources.base import Array, Columns, Source

_FAN_IN = 8  # results merged by one task


class Sharded(Source):
    """Some columns of a Dask array whose chunks each hold every row."""

    distributed = True
    in_memory = False

    def __init__(self, array: Any, gaps: bool = False) -> None:
        self.array, self.gaps = array.rechunk({0: -1}), gaps
        self.shape, self.dtype = array.shape, native(array.dtype)
        self.chunks = self.array.to_delayed(optimize_graph=False).ravel()
        self.edges = np.cumsum([0, *self.array.chunks[1]])
        self.columns: np.ndarray | None = None  # None is all of them

    def subset(self, columns: np.ndarray) -> Source:
        # Dask's own indexing would shuffle the columns between workers.
        view = copy.copy(self)
        view.columns = self._absolute(columns)
        view.shape = (self.shape[0], len(columns))
        return view

    def rows(self, rows: slice) -> Source:
        view = Sharded(self.array[rows], self.gaps)
        return view if self.columns is None else view.subset(self.columns)

    def read(self, columns: Columns) -> Array:
        block = self.piece(columns).compute().read(slice(None))
        return block.get() if hasattr(block, "get") else block

    def spans(self) -> list[slice]:
        """The columns that each non-empty shard holds."""
        edges = self.edges if self.columns is None else np.searchsorted(self.columns, self.edges)
        return [slice(int(a), int(b)) for a, b in pairwise(edges) if b > a]

    def piece(self, columns: Columns) -> Any:
        """A delayed local source of these columns."""
        from dask import delayed

        wanted = self._absolute(columns)
        cuts = np.searchsorted(wanted, self.edges)
        used = np.flatnonzero(np.diff(cuts))
        local = [_compact(wanted[cuts[i] : cuts[i + 1]] - self.edges[i]) for i in used]
        return delayed(_assemble)([self.chunks[i] for i in used], local, self.gaps)

    def _absolute(self, columns: Columns) -> np.ndarray:
        if self.columns is not None:
            return self.columns[columns]
        return np.arange(*columns.indices(self.shape[1])) if isinstance(columns, slice) else columns


def _compact(columns: np.ndarray) -> Columns:
    """Increasing indices as a slice where they allow it: less to send, and a view to read."""
    first, last = int(columns[0]), int(columns[-1])
    return slice(first, last + 1) if last - first + 1 == len(columns) else columns


def _assemble(chunks: list[Array], columns: list[Columns], gaps: bool) -> Source:
    parts = [Dense(chunk).read(wanted) for chunk, wanted in zip(chunks, columns, strict=True)]
    return Dense(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1), gaps)


def map_reduce(
    sources: Sequence[Source],
    task_for: Callable[[slice], Callable[..., Any]],
    merge: Callable[[list[Any]], Any],
) -> Any:
    """Run `task_for(span)(*local_sources)` on each shard and merge the results in column order.

    The first sharded source sets the spans. The others have the same columns and follow it.
    """
    from dask import delayed

    def piece(source: Source, span: slice) -> Any:
        if isinstance(source, Sharded):
            return source.piece(span)
        block = source.read(span)
        return Dense(block.get() if source.on_device else block, source.gaps)

    lead = next(source for source in sources if isinstance(source, Sharded))
    results = [
        delayed(task_for(span))(*(piece(source, span) for source in sources))
        for span in lead.spans()
    ]
    while len(results) > 1:
        results = [
            delayed(merge)(results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)
        ]
    return results[0].compute()
