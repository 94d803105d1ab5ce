"""Products of each replicate's kept columns: with its R, with its theta, and with themselves.

A position is a column's place in a tile, and `b` is a replicate's place in its batch.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Replicates, Tile
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.sources.base import find_gaps, split

_DEPTH = 768  # the most columns in one matrix product, so that its operands stay in the cache
_NEAR = 100  # a mean within this many sds of 0 can be taken out after a product, and lose nothing
_TASK_REPLICATES = 4  # that one task projects, or forms the Gram matrices of
_ROW_MARGIN = 8  # bytes that are counted for each row of R that is held, beyond its signs

_Factors = Iterator[tuple[np.ndarray, np.ndarray]]  # the left and right matrix of each product


class Task(NamedTuple):
    """Some replicates of a batch, for one thread to work on."""

    batch: Replicates
    span: slice
    output: np.ndarray  # of the whole batch


class _Piece(NamedTuple):
    """At most _DEPTH of the columns that a replicate keeps."""

    positions: np.ndarray  # (k,)
    signs: np.ndarray  # (k, m): of R' there


class _Term(NamedTuple):
    """One piece's share of R' theta."""

    fold: int
    positions: np.ndarray  # (k,)
    coef: np.ndarray  # (T, k)


def standardise(tile: Tile, fold: int, positions: np.ndarray) -> np.ndarray:
    """(k, n) in float64: some columns of a tile, in one fold's units."""
    values = tile.values.take(positions, axis=0, mode="clip")
    gaps = find_gaps(values) if tile.gaps else None
    standard = values.astype(np.float64, copy=False)
    standard -= tile.mean[fold].take(positions)[:, None]
    standard *= tile.inverse_sd[fold].take(positions)[:, None]
    if gaps is not None:
        np.copyto(standard, 0.0, where=gaps)
    return standard


def allocate(shapes: Sequence[tuple[int, int, int]]) -> list[np.ndarray]:
    """Empty float64 arrays of these shapes.

    They are cut from one array, which gets huge pages: those cost far less to touch at first.
    """
    ends = np.cumsum(np.prod(shapes, axis=1))
    parts = np.split(np.empty(ends[-1]), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@dataclass
class Products:
    """`Backend`'s products over one list of columns, with the bits that say who keeps them."""

    workers: Workers
    columns: np.ndarray
    bits: np.ndarray
    room: int = 0  # bytes in which `project` may hold its signs, for `back_project`
    held: dict[Hashable, list[_Piece]] = field(default_factory=dict)

    def project(
        self, tile: Tile, batches: Sequence[Replicates], dtype: np.dtype
    ) -> list[np.ndarray]:
        sign_bytes = sum(int(batch.dims @ (batch.sizes + _ROW_MARGIN)) for batch in batches)
        holds_signs = sign_bytes <= self.room
        raw_folds = _folds_to_project_raw(tile, batches, dtype)

        def fill(z: np.ndarray, batch: Replicates, b: int) -> None:
            m = batch.dims[b]
            fold = batch.folds[b]
            pieces: Iterable[_Piece] = self._pieces(batch, b)
            if holds_signs:
                pieces = self.held.setdefault(_signs_key(batch, b), list(pieces))
            if fold in raw_folds:
                shift = np.zeros(m)
                _sum_products(_raw_factors(tile, fold, pieces, shift), out=z[:m])
                z[:m] -= shift[:, None]
            else:
                _sum_products(_standardised_factors(tile, fold, pieces, dtype), out=z[:m])
            z[:m] *= batch.gains[b]
            z[m:] = 0

        n = tile.values.shape[1]
        outputs = allocate([(len(batch), batch.order, n) for batch in batches])
        self._fill_all(fill, batches, outputs)
        return outputs

    def gram(self, left: Tile, right: Tile, batches: Sequence[Replicates]) -> list[np.ndarray]:
        def factors(fold: int, slot: int) -> _Factors:
            for positions in self._kept_positions(slot):
                x = standardise(left, fold, positions)
                if right is left:
                    yield x.T, x
                else:
                    yield x.T, standardise(right, fold, positions)

        def fill(gram: np.ndarray, batch: Replicates, b: int) -> None:
            _sum_products(factors(batch.folds[b], batch.slots[b]), out=gram)

        n_left = left.values.shape[1]
        n_right = right.values.shape[1]
        outputs = allocate([(len(batch), n_left, n_right) for batch in batches])
        self._fill_all(fill, batches, outputs)
        return outputs

    def back_project(
        self, batches: Sequence[Replicates], thetas: Sequence[np.ndarray], folds: int
    ) -> np.ndarray:
        def terms_of_batch(number: int) -> list[_Term]:
            batch = batches[number]
            scaled_thetas = thetas[number] * batch.gains[:, None, None]
            terms = []
            for b, fold in enumerate(batch.folds):
                theta = scaled_thetas[b, :, : batch.dims[b]]
                pieces = self.held.get(_signs_key(batch, b)) or self._pieces(batch, b)
                for positions, signs in pieces:
                    terms.append(_Term(fold, positions, theta @ signs.astype(np.float64).T))
            return terms

        # The threads only multiply. Adding here fixes the order of the sums.
        responses = thetas[0].shape[1]
        coef = np.zeros((folds, responses, len(self.columns)))
        for terms in self.workers.map(terms_of_batch, range(len(batches))):
            for term in terms:
                for response in range(responses):
                    np.add.at(coef[term.fold, response], term.positions, term.coef[response])
        return coef

    def _fill_all(
        self,
        fill: Callable[[np.ndarray, Replicates, int], None],
        batches: Sequence[Replicates],
        outputs: Sequence[np.ndarray],
    ) -> None:
        """Call `fill(output[b], batch, b)` for every replicate of every batch."""

        def run(task: Task) -> None:
            for b in range(task.span.start, task.span.stop):
                fill(task.output[b], task.batch, b)

        tasks = []
        for batch, output in zip(batches, outputs, strict=True):
            for span in split(len(batch), _TASK_REPLICATES):
                tasks.append(Task(batch, span, output))
        list(self.workers.map(run, tasks))

    def _kept_positions(self, slot: int) -> Iterator[np.ndarray]:
        """The positions that a slot keeps, in even runs of at most _DEPTH."""
        row, bit = divmod(int(slot), stream.GROUP)
        positions = ((self.bits[row] & np.uint32(1 << bit)) != 0).nonzero()[0]
        runs = max(1, -(-len(positions) // _DEPTH))
        run_length = -(-len(positions) // runs)
        for span in split(len(positions), run_length):
            self.workers.checkpoint()
            yield positions[span]

    def _pieces(self, batch: Replicates, b: int) -> Iterator[_Piece]:
        m = int(batch.dims[b])
        threshold = int(batch.thresholds[b])
        for positions in self._kept_positions(batch.slots[b]):
            column_keys = stream.child(batch.keys[b], self.columns.take(positions))
            yield _Piece(positions, stream.signs(column_keys, m, threshold))


def _signs_key(batch: Replicates, b: int) -> Hashable:
    """All that a replicate's signs depend on."""
    return batch.slots[b], batch.keys[b], batch.dims[b], batch.thresholds[b]


def _folds_to_project_raw(tile: Tile, batches: Sequence[Replicates], dtype: np.dtype) -> set[int]:
    """The folds whose units can be applied to R and Z, which are smaller than X."""
    if tile.gaps or tile.values.dtype != np.float64 or dtype != np.float64:
        return set()
    folds: set[int] = set()
    for batch in batches:
        folds.update(batch.folds.tolist())
    raw_folds = set()
    for fold in folds:
        farthest_mean = np.abs(tile.mean[fold] * tile.inverse_sd[fold]).max(initial=0)  # in sds
        if farthest_mean < _NEAR:
            raw_folds.add(fold)
    return raw_folds


def _raw_factors(tile: Tile, fold: int, pieces: Iterable[_Piece], shift: np.ndarray) -> _Factors:
    """R / sd, and X as it is. Adds to `shift` (m,) what the means put into their products."""
    for positions, signs in pieces:
        scaled_signs = signs.astype(np.float64)
        scaled_signs *= tile.inverse_sd[fold].take(positions)[:, None]
        shift += tile.mean[fold].take(positions) @ scaled_signs
        yield scaled_signs.T, tile.values.take(positions, axis=0, mode="clip")


def _standardised_factors(
    tile: Tile, fold: int, pieces: Iterable[_Piece], dtype: np.dtype
) -> _Factors:
    """R, and X in the fold's units."""
    for positions, signs in pieces:
        yield signs.astype(dtype).T, standardise(tile, fold, positions).astype(dtype, copy=False)


def _sum_products(factors: _Factors, out: np.ndarray) -> None:
    """Set `out` to the sum of left @ right, which is 0 if there are no factors."""
    is_written = False
    for left, right in factors:
        if is_written:
            out += left @ right
        else:
            np.matmul(left, right, out=out)
            is_written = True
    if not is_written:
        out[...] = 0
