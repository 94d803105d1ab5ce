"""Columns of X, as one tile or as many as the memory budget needs."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.backends.stream import GROUP
from tarp_gpu.runtime.shards import Results, Task, merge, over_shards
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, split


class Columns:
    """Some columns of X, with their units on every fold.

    The units are given as `mean` and `weight` (F, K), or are measured on the folds' row `weights`
    (F, n) when the columns are first read.
    """

    def __init__(
        self,
        backend: Backend,
        source: Source,  # these columns alone
        indices: np.ndarray,  # theirs in X
        *,
        weights: np.ndarray | None = None,
        mean: Array = None,
        weight: Array = None,
    ) -> None:
        self.backend, self.source, self.indices = backend, source, indices
        self.weights, self.mean, self.weight = weights, mean, weight
        self._tile: Tile | None = None

    @property
    def fits(self) -> bool:
        """Whether one tile holds them, so that X is read once however often they are used."""
        width, folds = len(self.indices), len(self.mean if self.weights is None else self.weights)
        limit = _tile_width(self.backend, [self.source], folds)
        return width == 0 or (not self.source.distributed and width <= limit)

    def whole(self) -> Tile:
        if self._tile is None:
            self._tile = _read(self.backend, self.source, self.indices, self.weights, self._units())
            self.mean, self.weight = self._tile.mean, self._tile.weight
        return self._tile

    def reduce(self, task: Task, *per_column: Array, partner: Columns | None = None) -> Results:
        """Merge `task(backend, tile, [partner's tile,] *per_column)` over all tiles.

        A partner holds other rows of the same columns, and both must know their units.
        """
        backend, operands = self.backend, [self] if partner is None else [self, partner]
        if all(x.fits for x in operands):
            return task(backend, *(x.whole() for x in operands), *map(backend.asarray, per_column))
        units = [array for x in operands for array in x._units()]
        streamed = partial(_stream, task, self.weights, len(units))
        sources = [x.source for x in operands]
        sums, pieces = over_shards(backend, streamed, sources, self.indices, *units, *per_column)
        if any(source.distributed for source in sources):
            sums, pieces = ([backend.asarray(a) for a in arrays] for arrays in (sums, pieces))
        if not units:
            *pieces, self.mean, self.weight = pieces
        return Results(sums, pieces)

    def kept_by(self, bits: Array, slots: np.ndarray) -> tuple[Columns, Array]:
        """Only the columns that these slots keep, with their bits, if that spares much reading.

        With many rows, few replicates are projected at a time, and each needs few of the columns.
        """
        if self.fits or self.source.distributed or self.backend.xp is not np:
            return self, bits
        masks = np.zeros(len(bits), dtype=np.uint32)
        np.bitwise_or.at(masks, slots // GROUP, (1 << slots % GROUP).astype(np.uint32))
        used = np.flatnonzero((bits & masks[:, None]).any(axis=0))
        if 2 * len(used) > len(self.indices):
            return self, bits
        if self.mean is None:
            self.reduce(lambda backend, tile: ([], []))  # the model needs every column's units
        units = {"mean": self.mean.take(used, axis=1), "weight": self.weight.take(used, axis=1)}
        some = Columns(self.backend, self.source.subset(used), self.indices[used], **units)
        return some, bits.take(used, axis=1)

    def _units(self) -> list[Array]:
        return [] if self.mean is None else [self.mean, self.weight]


def hold(backend: Backend, source: Source) -> Source:
    """A copy of a source in the backend's memory, in its own dtype, with contiguous columns."""
    with stage("gather"):
        return Dense(backend.gather(source, np.empty((0, source.shape[0])))[0].T, source.gaps)


def hold_if_small(backend: Backend, source: Source) -> Source:
    """For columns that will be read several times."""
    is_slow = not (source.in_memory or source.distributed)
    return hold(backend, source) if is_slow and source.nbytes <= backend.budget // 2 else source


def own_copy(options: Options, source: Source) -> Source:
    """A copy on the host that nobody else can change. Past the budget, it is in a nameless file."""
    if source.distributed:
        return source
    host = open_backend(Options("numpy", n_jobs=options.n_jobs))
    if source.nbytes <= options.host_budget:
        return host.run(lambda: hold(host, source))
    with tempfile.TemporaryFile() as file:
        # Writing, unlike filling a memory map, raises an error when the disk is full.
        for span in host.spans(source.shape[1], source.nbytes // source.shape[1]):
            file.write(np.ascontiguousarray(host.read(source, span).T).data)
        file.flush()
        return Dense(np.memmap(file, source.dtype, "r", shape=source.shape[::-1]).T, source.gaps)


def _tile_width(backend: Backend, sources: Sequence[Source], folds: int) -> int:
    """A third of the budget holds a tile in float64, with its units."""
    rows = sum(source.shape[0] for source in sources)
    return max(1, backend.budget // (3 * 8 * (rows + 2 * folds)))


def _read(
    backend: Backend,
    source: Source,
    indices: np.ndarray,
    weights: np.ndarray | None,
    units: Sequence[Array],
) -> Tile:
    folds = np.empty((0, source.shape[0])) if units or weights is None else weights
    with stage("gather"):
        values, *measured = backend.gather(source, folds)
    mean, weight = map(backend.asarray, units or measured)
    return Tile(values, source.gaps, indices, mean, weight)


def _stream(
    task: Task,
    weights: np.ndarray | None,
    known: int,
    backend: Backend,
    sources: Sequence[Source],
    first: int,
    indices: np.ndarray,
    *per_column: Array,  # the first `known` are the mean and weight of each source
) -> Results:
    def one(span: slice) -> Results:
        arrays, own = [array[..., span] for array in per_column], np.arange(span.start, span.stop)
        tiles = [
            _read(backend, x.subset(own), indices[span], weights, arrays[:known][2 * i : 2 * i + 2])
            for i, x in enumerate(sources)
        ]
        sums, pieces = task(backend, *tiles, *map(backend.asarray, arrays[known:]))
        return sums, pieces if known else [*pieces, tiles[0].mean, tiles[0].weight]

    width = _tile_width(backend, sources, len(per_column[0] if weights is None else weights))
    results: Iterator[Results] = map(one, split(len(indices), width))
    return merge(backend.xp, results)
