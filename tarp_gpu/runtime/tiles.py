"""Columns of X, as one tile or as many as the memory budget needs."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import calls, open_backend
from tarp_gpu.backends.base import Backend, Options, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.backends.stream import GROUP
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.shards import Results, Task, merge, over_shards
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, compact, split, working_dtype
from tarp_gpu.sources.packed import Packed, held_width

# A tile takes a third of the budget, which leaves room for a wave of designs and their solves.
_TILE_PARTS = 3
# A copy of a slow source may take half of the budget, which leaves room to work on it.
_HELD_PARTS = 2
# Picking out columns copies their units and bits, so it is done only if it halves the reading.
_LARGEST_SHARE_PICKED = 0.5
# Columns. A wider tile is no faster, and a host's memory is slow the first time that it is touched.
_WIDEST_STREAMED_TILE = 1 << 17


class _Units(NamedTuple):
    """What standardises K columns on each of F folds, as in a `Tile`."""

    mean: Array  # (F, K)
    inverse_sd: Array  # (F, K)


class Columns:
    """K columns of X, with their units on every fold.

    The units are given as `mean` and `inverse_sd` (F, K), or are measured on the folds' row
    `weights` (F, n) when the columns are first read.
    """

    def __init__(
        self,
        backend: Backend,
        source: Source,  # (n, K): these columns alone
        indices: np.ndarray,  # (K,): their places in X
        *,
        weights: np.ndarray | None = None,
        mean: Array = None,
        inverse_sd: Array = None,
        packed: bool = False,  # whether they are calls, and their tiles are to stay packed
    ) -> None:
        self.packed = packed
        self.backend = backend
        self.source = source
        self.indices = indices
        self.weights = weights
        self.mean = mean
        self.inverse_sd = inverse_sd
        self._tile: Tile | None = None

    @property
    def fits(self) -> bool:
        """Whether one tile holds them, so that X is read once however often they are used."""
        if len(self.indices) == 0 or (self.packed and isinstance(self.source, Packed)):
            return True
        if self.source.distributed:
            return False
        width = _tile_width(self.backend, [self.source], self._n_folds, self.packed)
        return len(self.indices) <= width

    def whole(self) -> Tile:
        """All of them as one tile, which is read at the first call and then kept."""
        if self._tile is None:
            units = (
                None if self.mean is None else _Units(mean=self.mean, inverse_sd=self.inverse_sd)
            )
            self._tile = _read(
                self.backend, self.source, self.indices, self.weights, units, self.packed
            )
            self.mean = self._tile.mean
            self.inverse_sd = self._tile.inverse_sd
        return self._tile

    def release(self) -> None:
        """Lets go of any tile. The units stay."""
        self._tile = None

    def only(self, columns: np.ndarray) -> Columns:
        """For work that reads some of these measured columns again and again, and no others."""
        if self.fits:
            return self
        some = self._subset(slice(None), columns)
        if some.fits:
            some.whole()  # now, before threads ask for it
        elif not self.packed:
            some.source = hold_if_small(self.backend, some.source)
        return some

    def read(self, fold: int, columns: np.ndarray) -> Tile:
        """A tile that has these measured columns of X, and perhaps others, in one fold's units."""
        if self.fits:
            return self.whole().of_fold(fold)
        return self._subset(slice(fold, fold + 1), columns).whole()

    def _subset(self, folds: slice, columns: np.ndarray) -> Columns:
        places = np.searchsorted(self.indices, columns)
        return Columns(
            self.backend,
            self.source.subset(places),
            columns,
            mean=self.mean[folds].take(places, axis=1),
            inverse_sd=self.inverse_sd[folds].take(places, axis=1),
            packed=self.packed,
        )

    def dots(self, fold: int, columns: np.ndarray, vectors: Array) -> Array:
        """`Backend.dots` for one list. Unless they fit, it must be all of them, as `only` gives."""
        if self.fits:
            tile = self.whole().of_fold(fold)
            return self.backend.dots(tile, tile.positions_of(columns)[None], vectors)
        if self.source.distributed:
            vectors = to_host(self.backend, vectors)
        return self.reduce(partial(_dots, fold, vectors)).per_column[0]

    def sums(self, fold: int, columns: np.ndarray, coef: Array) -> Array:
        """`Backend.sums`, likewise."""
        if self.fits:
            tile = self.whole().of_fold(fold)
            return self.backend.sums(tile, tile.positions_of(columns)[None], coef)
        return self.reduce(partial(_sums, fold), coef).sums[0]

    def reduce(
        self,
        task: Task,
        *per_column: Array,
        partner: Columns | None = None,
        meter: Meter | None = None,  # which moves after each tile, unless they are on a cluster
    ) -> Results:
        """Merge `task(backend, tile, [partner's tile,] *per_column)` over all tiles.

        A partner holds other rows of the same columns, and both must know their units.
        """
        operands = [self] if partner is None else [self, partner]
        if all(operand.fits for operand in operands):
            tiles = [operand.whole() for operand in operands]
            return _apply(task, self.backend, tiles, per_column)
        if meter is not None and not self.source.distributed:
            meter.expect(len(self.indices))
            task = partial(_metered, meter, task)
        if self.mean is None:
            return self._reduce_and_measure(task, per_column)

        stream = partial(_stream_with_units, task, self.packed)
        sources = [operand.source for operand in operands]
        means = [operand.mean for operand in operands]
        inverse_sds = [operand.inverse_sd for operand in operands]
        return self._over_shards(stream, sources, [*means, *inverse_sds, *per_column])

    def kept_by(self, bits: Array, slots: np.ndarray) -> tuple[Columns, Array]:
        """Only the columns that these slots keep, with their bits, if that spares much reading.

        With many rows, few replicates are projected at a time, and each needs few of the columns.
        """
        if self.fits or self.source.distributed or self.backend.xp is not np:
            return self, bits
        kept = _kept_by_any(bits, slots)
        if len(kept) > _LARGEST_SHARE_PICKED * len(self.indices):
            return self, bits
        if self.mean is None:
            self._reduce_and_measure(only_measure, [])  # the model needs every column's units
        return self._subset(slice(None), self.indices[kept]), bits.take(kept, axis=1)

    @property
    def _n_folds(self) -> int:
        if self.weights is None:
            return len(self.mean)
        return len(self.weights)

    def _reduce_and_measure(self, task: Task, per_column: Sequence[Array]) -> Results:
        """The first pass over columns that need several tiles, which also finds their units."""
        assert self.weights is not None
        stream = partial(_stream_and_measure, task, self.packed, self.weights)
        merged = self._over_shards(stream, [self.source], per_column)
        *task_pieces, self.mean, self.inverse_sd = merged.per_column
        return Results(sums=merged.sums, per_column=task_pieces)

    def _over_shards(
        self, stream: Task, sources: Sequence[Source], per_column: Sequence[Array]
    ) -> Results:
        """Run one of the `_stream` tasks where the columns live, and bring its results here."""
        merged = over_shards(self.backend, stream, sources, self.indices, *per_column)
        if not any(source.distributed for source in sources):
            return merged
        return Results(
            sums=[self.backend.asarray(array) for array in merged.sums],
            per_column=[self.backend.asarray(array) for array in merged.per_column],
        )


def _dots(fold: int, vectors: Array, backend: Backend, tile: Tile) -> Results:
    positions = np.arange(len(tile.columns))[None]
    return Results([], [backend.dots(tile.of_fold(fold), positions, backend.asarray(vectors))])


def _sums(fold: int, backend: Backend, tile: Tile, coef: Array) -> Results:
    return Results([backend.sums(tile.of_fold(fold), np.arange(len(tile.columns))[None], coef)], [])


def _kept_by_any(bits: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The places of the columns that at least one of these slots keeps."""
    slot_masks = (1 << (slots % GROUP)).astype(np.uint32)
    row_masks = np.zeros(len(bits), dtype=np.uint32)
    np.bitwise_or.at(row_masks, slots // GROUP, slot_masks)
    is_kept = (bits & row_masks[:, None]).any(axis=0)
    return np.flatnonzero(is_kept)


def only_measure(backend: Backend, tile: Tile) -> Results:
    """A task that does nothing, as reading a tile measures its units."""
    return Results(sums=[], per_column=[])


def _metered(meter: Meter, task: Task, backend: Backend, tile: Tile, *others: Array) -> Results:
    results = task(backend, tile, *others)
    meter.advance(len(tile.columns))
    return results


def _stream_and_measure(
    task: Task,
    packed: bool,
    row_weights: np.ndarray,
    backend: Backend,
    sources: Sequence[Source],
    first_column: int,
    indices: np.ndarray,
    *per_column: Array,
) -> Results:
    """Run a task on a shard, tile by tile. The columns' units follow its own results."""
    (source,) = sources

    def run_on_tile(span: slice) -> Results:
        tile = _read(backend, _columns_of(source, span), indices[span], row_weights, None, packed)
        sliced = [array[..., span] for array in per_column]
        sums, pieces = _apply(task, backend, [tile], sliced)
        return Results(sums=sums, per_column=[*pieces, tile.mean, tile.inverse_sd])

    width = _tile_width(backend, sources, len(row_weights), packed)
    if backend.xp is np:
        width = min(width, _WIDEST_STREAMED_TILE)
    return merge(backend.xp, map(run_on_tile, split(len(indices), width)))


def _stream_with_units(
    task: Task,
    packed: bool,
    backend: Backend,
    sources: Sequence[Source],
    first_column: int,
    indices: np.ndarray,
    *arrays: Array,
) -> Results:
    """Run a task on a shard, tile by tile, with a tile from each source.

    `over_shards` slices only a flat list of arrays. So `arrays` has each source's mean, then each
    source's inverse_sd, and then the task's own.
    """
    count = len(sources)
    means = arrays[:count]
    inverse_sds = arrays[count : 2 * count]
    per_column = arrays[2 * count :]

    def run_on_tiles(span: slice) -> Results:
        tiles = []
        for source, mean, inverse_sd in zip(sources, means, inverse_sds, strict=True):
            units = _Units(mean=mean[..., span], inverse_sd=inverse_sd[..., span])
            tiles.append(
                _read(backend, _columns_of(source, span), indices[span], None, units, packed)
            )
        sliced = [array[..., span] for array in per_column]
        return _apply(task, backend, tiles, sliced)

    width = _tile_width(backend, sources, len(means[0]), packed)
    return merge(backend.xp, map(run_on_tiles, split(len(indices), width)))


def _apply(
    task: Task, backend: Backend, tiles: Sequence[Tile], per_column: Sequence[Array]
) -> Results:
    arrays = [backend.asarray(array) for array in per_column]
    sums, pieces = task(backend, *tiles, *arrays)
    return Results(sums=sums, per_column=pieces)


def _columns_of(source: Source, span: slice) -> Source:
    return source.subset(np.arange(span.start, span.stop))


def _tile_width(backend: Backend, sources: Sequence[Source], n_folds: int, packed: bool) -> int:
    """How many columns of these sources may be in memory together, packed or in float64."""
    n = sum(source.shape[0] for source in sources)
    value_bytes = held_width(n) if packed else FLOAT64_BYTES * n
    mean_bytes = FLOAT64_BYTES * n_folds
    inverse_sd_bytes = FLOAT64_BYTES * n_folds
    column_bytes = value_bytes + mean_bytes + inverse_sd_bytes
    return max(1, backend.budget // (_TILE_PARTS * column_bytes))


def _read(
    backend: Backend,
    source: Source,
    indices: np.ndarray,
    row_weights: np.ndarray | None,
    units: _Units | None,
    packed: bool,
) -> Tile:
    """A whole source as a tile. Without `units`, they are measured on the folds' `row_weights`."""
    if packed:
        with stage("gather"):
            held = source if isinstance(source, Packed) else backend.hold_packed(source)
            assert held is not None
            tile = Tile(held.codes, held.gaps, indices, None, None, packed=source.shape[0])
            mean, inverse_sd = units or calls.units(backend, tile, np.asarray(row_weights))
        return replace(tile, mean=mean, inverse_sd=inverse_sd)
    if units is not None or row_weights is None:
        row_weights = _no_folds(source)
    with stage("gather"):
        values, mean, inverse_sd = backend.gather(source, row_weights)
    if units is not None:
        mean, inverse_sd = units
    if backend.xp is np:  # once, or the kernels would convert the tile for every product
        values = values.astype(working_dtype(values.dtype), copy=False)
    return Tile(
        values=values,
        gaps=source.gaps,
        columns=indices,
        mean=backend.asarray(mean),
        inverse_sd=backend.asarray(inverse_sd),
    )


def _no_folds(source: Source) -> np.ndarray:
    """The row weights (0, n) with which `Backend.gather` measures nothing."""
    return np.empty((0, source.shape[0]))


def narrowed(backend: Backend, tile: Tile, columns: np.ndarray) -> Tile:
    """A tile that has these columns of X, in at most four bytes a value, to be read many times.

    They are standardised before they are rounded, so a large mean costs no digits.
    """
    if tile.values.itemsize <= 4:
        return tile
    xp = backend.xp
    n = tile.values.shape[1]
    positions = tile.positions_of(columns)
    values = xp.empty((len(columns), n), dtype=np.float32)

    def fill(span: slice) -> None:
        values[span] = backend.standardise(tile[compact(positions[span])], 0)

    list(backend.map(fill, backend.spans(len(columns), FLOAT64_BYTES * n)))
    varies = tile.inverse_sd[:1, positions] > 0
    return Tile(values, False, columns, xp.zeros(varies.shape), varies.astype(np.float64))


def hold(backend: Backend, source: Source) -> Source:
    """A copy of a source in the backend's memory, in its own dtype, with contiguous columns."""
    with stage("gather"):
        values, _, _ = backend.gather(source, _no_folds(source))
        return Dense(values.T, source.gaps)


def hold_if_small(backend: Backend, source: Source) -> Source:
    """For columns that will be read several times: a copy, if they are slow to read and it fits."""
    is_slow = not source.in_memory and not source.distributed
    if is_slow and source.nbytes <= backend.budget // _HELD_PARTS:
        return hold(backend, source)
    return source


def own_copy(options: Options, source: Source) -> Source:
    """A copy on the host that nobody else can change. Past the budget, it is in a nameless file."""
    if source.distributed:
        return source
    host = open_backend(Options("numpy", n_jobs=options.n_jobs))
    if source.nbytes <= options.host_budget:
        return host.run(lambda: hold(host, source))
    return _copy_to_file(host, source)


def _copy_to_file(host: Backend, source: Source) -> Source:
    n, p = source.shape
    column_bytes = source.nbytes // p
    with tempfile.TemporaryFile() as file:
        # Writing, unlike filling a memory map, raises an error when the disk is full.
        for span in host.spans(p, column_bytes):
            file.write(np.ascontiguousarray(host.read(source, span).T).data)
        file.flush()
        columns = np.memmap(file, source.dtype, "r", shape=(p, n))
        return Dense(columns.T, source.gaps)
