"""Dask arrays as sources: work goes to the shards, and only its results come back."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from tarp_gpu.sources.arrays import Dense, Sparse, native, unmask
from tarp_gpu.sources.base import Array, Columns, Source, as_positions, compact, split

_FAN_IN = 8  # bounds the results that one task holds and merges
_HELD_SHARE = 1 / 4  # of the memory, up to which a lazy array is computed once and kept


class Sharded(Source):
    """Some rows and columns of a Dask array, as shards that each hold every row."""

    distributed = True
    in_memory = False

    def __init__(self, array: Any, impute: bool = False) -> None:
        from dask import delayed

        self.shape = array.shape
        self.dtype = _unmasked_dtype(array)
        self.gaps = impute and self.dtype.kind == "f"

        chunk_grid = array.to_delayed(optimize_graph=False)
        _check_client(array)
        self._shards = [delayed(_stack)(list(chunks), self.dtype) for chunks in chunk_grid.T]
        self._edges = np.cumsum([0, *array.chunks[1]])  # each shard's first column, and then p
        self._is_lazy = not all(isinstance(task, np.ndarray) for task in array.dask.values())

        # The part of the array that this view shows. None stands for every column.
        self._rows: Columns = slice(0, array.shape[0])
        self._columns: np.ndarray | None = None

    def held(self, memory: int) -> Sharded:
        """This source with its shards computed once and kept, if there is ample room for them.

        The room is the cluster's memory, or without a cluster `memory` bytes.
        """
        from dask import persist

        if not self._is_lazy:
            return self
        room = _cluster_memory() or memory
        if self.nbytes > _HELD_SHARE * room:
            return self
        view = copy.copy(self)
        view._shards = list(persist(*self._shards))
        return view

    def subset(self, columns: np.ndarray) -> Source:
        # Dask's own indexing would shuffle the columns between workers.
        view = copy.copy(self)
        view._columns = self._array_columns(columns)
        view.shape = (self.shape[0], len(columns))
        return view

    def rows(self, rows: slice) -> Source:
        return self.take(as_positions(rows, self.shape[0]))

    def take(self, rows: np.ndarray) -> Source:
        view = copy.copy(self)
        view._rows = compact(self._array_rows(rows))
        view.shape = (len(rows), self.shape[1])
        return view

    def read(self, columns: Columns) -> Array:
        block = self.piece(columns).compute().read(slice(None))
        if hasattr(block, "get"):  # a CuPy array
            return block.get()
        return block

    def spans(self) -> list[slice]:
        """The columns that each non-empty shard holds."""
        edges = self._edges
        if self._columns is not None:
            edges = np.searchsorted(self._columns, edges)
        return [slice(int(start), int(stop)) for start, stop in pairwise(edges) if stop > start]

    def piece(self, columns: Columns) -> Any:
        """A delayed local source of these columns, given in increasing order."""
        from dask import delayed

        wanted = self._array_columns(columns)
        cuts = np.searchsorted(wanted, self._edges)
        shards = []
        shard_columns = []
        for number in np.flatnonzero(np.diff(cuts)):
            in_shard = wanted[cuts[number] : cuts[number + 1]]
            shards.append(self._shards[number])
            shard_columns.append(compact(in_shard - self._edges[number]))
        return delayed(_assemble)(shards, self._rows, shard_columns, self.gaps)

    def _array_rows(self, rows: np.ndarray) -> np.ndarray:
        """Where some of this view's rows are in the whole array."""
        if isinstance(self._rows, slice):
            return rows + self._rows.start
        return self._rows[rows]

    def _array_columns(self, columns: Columns) -> np.ndarray:
        """Where some of this view's columns are in the whole array."""
        if self._columns is None:
            return as_positions(columns, self.shape[1])
        return self._columns[columns]


def _unmasked_dtype(array: Any) -> np.dtype:
    """The dtype of a Dask array's chunks, once NaN has replaced any masked values."""
    if isinstance(array._meta, np.ma.MaskedArray) and array.dtype.kind != "f":
        return np.dtype(float)
    return native(array.dtype)


def current_client() -> Any:
    """The running Dask client, or None. Never imports `distributed`."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _cluster_memory() -> int:
    """The bytes that all workers can hold, or 0 if there is no cluster or no known limit."""
    client = current_client()
    if client is None:
        return 0
    # Recent schedulers describe only a few of their workers.
    workers = client.scheduler_info()["workers"].values()
    limits = [worker["memory_limit"] or 0 for worker in workers]
    n_workers = len(client.nthreads())
    return min(limits, default=0) * n_workers


def _check_client(array: Any) -> None:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return
    for future in distributed.futures_of(array):
        if future.client is None or future.client.status in ("closing", "closed"):
            raise ValueError(
                "X was persisted on a Dask client that has been closed, so its chunks are gone. "
                "Build it again under a running client."
            )


def _stack(chunks: list[Array], dtype: np.dtype) -> Array:
    """One shard from the chunks above each other, which may be sparse or masked."""
    chunks = [_plain_chunk(chunk) for chunk in chunks]
    if dtype.kind != "f" and any(chunk.dtype.kind == "f" for chunk in chunks):
        raise ValueError(
            f"X is declared as {dtype}, but a chunk of it has masked values or floats. "
            "Pass X.astype(float)."
        )
    if any(sparse.issparse(chunk) for chunk in chunks):
        return sparse.vstack([sparse.csr_matrix(chunk) for chunk in chunks], format="csc")
    if len(chunks) == 1:
        return chunks[0]
    return np.concatenate(chunks)


def _plain_chunk(chunk: Any) -> Array:
    """A chunk as an array without a mask, or as a SciPy sparse matrix."""
    chunk = unmask(chunk)
    if hasattr(chunk, "to_scipy_sparse"):  # an array of the `sparse` library
        return chunk.tocsr()
    return chunk


def _assemble(
    shards: list[Array], rows: Columns, shard_columns: list[Columns], gaps: bool
) -> Source:
    """One local source of these rows, with the given columns of each shard side by side."""
    selections = zip(shards, shard_columns, strict=True)
    if any(sparse.issparse(shard) for shard in shards):
        parts = [sparse.csc_matrix(shard[:, columns])[rows] for shard, columns in selections]
        return Sparse(sparse.hstack(parts, format="csc"), gaps)
    parts = [Dense(shard).read(columns)[rows] for shard, columns in selections]
    if len(parts) == 1:
        return Dense(parts[0], gaps)
    return Dense(np.concatenate(parts, axis=1), gaps)


def map_reduce(
    sources: Sequence[Source],
    task_for: Callable[[slice], Callable[..., Any]],
    merge: Callable[[list[Any]], Any],
) -> Any:
    """Run `task_for(span)(*local_sources)` on each shard and merge the results in column order.

    The first sharded source sets the spans. The others have the same columns and follow it.
    """
    from dask import delayed

    lead = next(source for source in sources if isinstance(source, Sharded))
    results = []
    for span in lead.spans():
        task = delayed(task_for(span))
        pieces = [_piece(source, span) for source in sources]
        results.append(task(*pieces))

    while len(results) > 1:
        groups = split(len(results), _FAN_IN)
        results = [delayed(merge)(results[group]) for group in groups]
    return results[0].compute()


def _piece(source: Source, span: slice) -> Any:
    """These columns as a task's argument. Those of a local source travel with the task."""
    if isinstance(source, Sharded):
        return source.piece(span)
    block = source.read(span)
    if source.on_device:
        block = block.get()
    return Dense(block, source.gaps)
