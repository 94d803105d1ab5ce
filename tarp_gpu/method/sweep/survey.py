"""The default sweep's two passes over all of X: a Gram matrix, and then ridge coefficients.

X is standardised once, on all the rows of a trait, which does not look at y. So one Gram matrix
serves every fold, and every trait that has the same rows. Screening is done afresh in each fold.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.replicates.settings import group_by
from tarp_gpu.method.sweep.cells import LEADING, NULL, RIDGE
from tarp_gpu.method.sweep.ridge import Ridge, Targets, over_folds
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.shards import Results, merge
from tarp_gpu.runtime.tiles import Columns, hold_if_small
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, split, union

# With all but infinite shrinkage the coefficients are the correlations; with a little, HOLP's.
_UTILITIES = [RIDGE.penalties.index(NULL), RIDGE.penalties.index(0.01)]


@dataclass(frozen=True)
class Shortlist:
    """The k columns of largest correlation, and of largest joint utility, in each of F folds."""

    columns: np.ndarray  # (2, F, k)
    utilities: np.ndarray  # (2, F, k)
    threshold: np.ndarray  # (2, F, 1): the largest that was left out, or 0

    @classmethod
    def of(cls, columns: np.ndarray, utilities: np.ndarray, length: int) -> Shortlist:
        return cls(*_best(columns, utilities, length))

    @cached_property
    def union(self) -> np.ndarray:
        """(K,): the columns on any list."""
        return np.unique(self.columns)

    @cached_property
    def positions(self) -> np.ndarray:
        """(2, F, k): among those."""
        return np.searchsorted(self.union, self.columns)

    def tapered(self, utility: int, power: float) -> np.ndarray:
        """(F, k): shares of the largest utility, to a power, less the first that was left out.

        They fall to 0 at the cut, so no tie between columns there is broken by rounding.
        """
        utilities, threshold = self.utilities[utility], self.threshold[utility]
        peak = np.maximum(utilities.max(axis=1, keepdims=True), np.finfo(np.float64).tiny)
        return (utilities / peak) ** power - (threshold / peak) ** power * (threshold > 0)


def largest(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the `count` largest are along the last axis, in order of place, and the next value."""
    spare = values.shape[-1] - count
    if spare <= 0:
        return np.broadcast_to(np.arange(values.shape[-1]), values.shape), 0 * values[..., :1]
    order = np.argpartition(values, spare - 1, axis=-1)
    threshold = np.take_along_axis(values, order[..., spare - 1 : spare], axis=-1)
    return np.sort(order[..., spare:], axis=-1), threshold


class Survey:
    """X under each of the sets of weighted rows (S, n) on which some traits are measured."""

    def __init__(self, backend: Backend, source: Source, weights: np.ndarray) -> None:
        n, p = source.shape
        self.backend, self.x = backend, Columns(backend, source, np.arange(p), weights=weights)
        self.kept = self.x.indices, source  # the columns that may still be asked for
        self.is_tall = p < n  # then X is smaller than its Gram matrix, and stands in for it
        with stage("gram"), np.errstate(invalid="ignore", over="ignore"):
            self.grams = self.x.reduce(_units if self.is_tall else _grams)[0]
        self.mean, self.weight = to_host(backend, [self.x.mean, self.x.weight])
        if not np.abs(self.mean).max() < 1e150:
            raise_not_finite(backend, source)

    def solve(self, rows: int, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's solutions (F, C, T, n, or p if X is tall), and fitted values (F, C, T, n)."""
        backend, scale = self.backend, float(np.count_nonzero(self.weight[rows]))
        scale **= 0.5 if self.is_tall else 1
        matrix = (self.standard(rows, self.x.indices) if self.is_tall else self.grams[rows]) / scale

        def task(ridge: Ridge, folds: slice) -> list[Array]:
            solvers = ridge.solver(RIDGE.penalties), ridge.leading_solver(LEADING.penalties)

            def both(matrices: Array, sides: Array) -> Array:
                return backend.xp.concatenate([solve(matrices, sides) for solve in solvers], axis=1)

            found = ridge.on(matrix[None])(both) if self.is_tall else ridge.duals(matrix, both)
            return [found, found @ matrix]

        with stage("solve"):
            found = to_host(backend, over_folds(backend, targets, matrix.nbytes, task))
        solutions, fitted = (targets.by_cell(parts) for parts in zip(*found, strict=True))
        return solutions / scale, fitted

    def screen(
        self, rows: Sequence[int], probes: Sequence[np.ndarray], lengths: Sequence[int]
    ) -> list[tuple[np.ndarray, Shortlist]]:
        """Each trait's coefficients (T, p) and its shortlist, from its `probes_of`."""
        if self.is_tall:
            found = _summaries(probes, self.x.indices, lengths)
        else:
            with stage("screen"):
                found = self.x.reduce(partial(_screen, rows, probes, lengths))[1]
            found = to_host(self.backend, found)
        lists = list(map(Shortlist.of, found[1::3], found[2::3], lengths))
        if not self.x.fits:  # then one more read serves every trait
            columns = union([shortlist.union for shortlist in lists])
            self.kept = columns, hold_if_small(self.backend, self.x.source.subset(columns))
        return list(zip(found[::3], lists, strict=True))

    def standard(self, rows: int, columns: np.ndarray) -> Array:
        """(K, n): some columns, standardised."""
        backend, (kept, source) = self.backend, self.kept
        if self.x.fits:
            tile = self.x.whole()
            if len(columns) == len(kept):
                return backend.standardise(tile, rows)
            source = Dense(tile.values.T, tile.gaps)
        units = {"mean": self.mean[None, rows, columns], "weight": self.weight[None, rows, columns]}
        some = Columns(backend, source.subset(np.searchsorted(kept, columns)), columns, **units)
        return backend.xp.ascontiguousarray(some.reduce(_standard)[1][0].T)


def probes_of(solutions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(1 + 2 F, T, n or p): the cells' mixture on all rows, and then each fold's utilities."""
    mixture = np.tensordot(weights, solutions[0], 1)
    return np.concatenate([mixture[None], *(solutions[:, cell] for cell in _UTILITIES)])


def _units(backend: Backend, tile: Tile) -> Results:
    return [], []


def _standard(backend: Backend, tile: Tile) -> Results:
    return [], [backend.standardise(tile, 0).T]


def _grams(backend: Backend, tile: Tile) -> Results:
    def grams(span: slice) -> Results:
        with np.errstate(invalid="ignore", over="ignore"):
            blocks = (backend.standardise(tile[span], rows) for rows in range(len(tile.mean)))
            return [block.T @ block for block in blocks], []

    return merge(backend.xp, backend.map(grams, _blocks(backend, tile)))


def _screen(
    rows: Sequence[int],
    probes: Sequence[np.ndarray],
    lengths: Sequence[int],
    backend: Backend,
    tile: Tile,
) -> Results:
    """Many classes, folds or traits have more products than X has values, so take runs of it."""
    flat = [backend.asarray(own.reshape(-1, own.shape[2])) for own in probes]
    width = max(*lengths, backend.budget // (64 * sum(map(len, flat))))
    best: list[np.ndarray] = []
    for run in split(len(tile.columns), width):
        pairs = zip(_products(backend, tile[run], rows, flat), probes, strict=True)
        shaped = (own.reshape(*given.shape[:2], -1) for own, given in pairs)
        found = _summaries(shaped, tile.columns[run], lengths)
        best = _shortened(merge(np, [([], best), ([], found)])[1], lengths) if best else found
    return [], best


def _products(
    backend: Backend, tile: Tile, rows: Sequence[int], flat: Sequence[Array]
) -> list[np.ndarray]:
    def products(span: slice) -> Results:
        found: list[Array] = [None] * len(flat)
        for traits in group_by(range(len(flat)), rows.__getitem__):
            block = backend.standardise(tile[span], rows[traits[0]]).T
            for t in traits:
                found[t] = flat[t] @ block
        return [], found

    return backend.download(merge(backend.xp, backend.map(products, _blocks(backend, tile)))[1])


def _blocks(backend: Backend, tile: Tile) -> list[slice]:
    """Runs that fit the cache, unless that would make them narrower than their Gram matrix."""
    width, n = tile.values.shape
    return split(width, max(backend.spans(width, 8 * n)[0].stop, 2 * n))


def _summaries(
    products: Iterable[np.ndarray], columns: np.ndarray, lengths: Sequence[int]
) -> list[np.ndarray]:
    """For each trait: these columns' coefficients, and those that its shortlist could need."""
    found = []
    for own, length in zip(products, lengths, strict=True):
        utilities = np.linalg.norm(own[1:], axis=1).reshape(2, -1, len(columns))
        found += [own[0].copy(), *_best(columns[None, None], utilities, length + 1)[:2]]
    return found


def _shortened(summaries: list[np.ndarray], lengths: Sequence[int]) -> list[np.ndarray]:
    traits = zip(summaries[::3], summaries[1::3], summaries[2::3], lengths, strict=True)
    return [
        array
        for coef, columns, utilities, length in traits
        for array in (coef, *_best(columns, utilities, length + 1)[:2])
    ]


def _best(columns: np.ndarray, utilities: np.ndarray, count: int) -> list[np.ndarray]:
    """The columns of largest utility, their utilities, and the next utility."""
    order, threshold = largest(utilities, count)
    return [*(np.take_along_axis(own, order, -1) for own in (columns, utilities)), threshold]
