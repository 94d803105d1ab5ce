"""The first pass over X, which does not look at y: its units and its Gram matrix.

X is standardised once, on all the rows of a trait. So one Gram matrix serves every fold, and every
trait that has the same rows. The later passes read X through the survey too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.shards import Results, merge
from tarp_gpu.runtime.tiles import Columns, hold_if_small
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, split

_LARGEST_MEAN = 1e150  # past this, a column's squares overflow


@dataclass(frozen=True, eq=False)
class Standardised:
    """X in the units of one set of weighted rows."""

    row_set: int  # its number in the survey
    mean: np.ndarray  # (p,)
    inverse_sd: np.ndarray  # (p,): 0 for a constant column
    gram: Array  # (n, n), or None if X is tall

    @property
    def varies(self) -> np.ndarray:
        """(p,)."""
        return self.inverse_sd > 0


class Survey:
    """X under each set of weighted rows on which some trait is measured."""

    def __init__(self, backend: Backend, source: Source, weights: Sequence[np.ndarray]) -> None:
        """Reads X once. `weights` has the row weights (n,) of each trait."""
        n, p = source.shape
        row_sets: dict[bytes, int] = {}
        set_of_trait = [row_sets.setdefault(row.tobytes(), len(row_sets)) for row in weights]
        distinct_weights = np.array([np.frombuffer(row) for row in row_sets])

        self.backend = backend
        self.x = Columns(backend, source, np.arange(p), weights=distinct_weights)
        self.is_tall = p < n  # then X is smaller than its Gram matrix, and stands in for it
        self._kept_columns = self.x.indices
        self._kept_source = source
        with stage("gram"), np.errstate(invalid="ignore", over="ignore"):
            grams = self.x.reduce(_nothing if self.is_tall else _grams).sums
        means, inverse_sds = to_host(backend, [self.x.mean, self.x.inverse_sd])
        if not np.abs(means).max() < _LARGEST_MEAN:  # NaN fails this too
            raise_not_finite(backend, source)

        self.of_trait = [
            Standardised(row_set, means[row_set], inverse_sds[row_set], _at(grams, row_set))
            for row_set in set_of_trait
        ]

    def keep_only(self, columns: np.ndarray) -> None:
        """No other column will be asked for, so one more read of these can serve every trait."""
        if not self.x.fits:
            self._kept_columns = columns
            self._kept_source = hold_if_small(self.backend, self.x.source.subset(columns))

    def read(self, units: Standardised, columns: np.ndarray) -> Array:
        """(K, n): some columns, standardised."""
        backend = self.backend
        source = self._kept_source
        if self.x.fits:
            tile = self.x.whole()
            if len(columns) == len(self._kept_columns):
                return backend.standardise(tile, units.row_set)
            source = Dense(tile.values.T, tile.gaps)
        wanted = Columns(
            backend,
            source.subset(np.searchsorted(self._kept_columns, columns)),
            columns,
            mean=units.mean[None, columns],
            inverse_sd=units.inverse_sd[None, columns],
        )
        (values,) = wanted.reduce(_standard_values).per_column
        return backend.xp.ascontiguousarray(values.T)


def blocks(backend: Backend, tile: Tile) -> list[slice]:
    """Runs of columns that fit the cache, unless they would be smaller than their Gram matrix."""
    width, n = tile.values.shape
    cached_width = backend.spans(width, 8 * n)[0].stop
    return split(width, max(cached_width, 2 * n))


def _at(grams: list[Array], row_set: int) -> Array:
    return grams[row_set] if grams else None


def _nothing(backend: Backend, tile: Tile) -> Results:
    """Reading a tile measures its units."""
    return Results(sums=[], per_column=[])


def _standard_values(backend: Backend, tile: Tile) -> Results:
    return Results(sums=[], per_column=[backend.standardise(tile, 0).T])


def _grams(backend: Backend, tile: Tile) -> Results:
    def of_block(span: slice) -> Results:
        grams = []
        with np.errstate(invalid="ignore", over="ignore"):
            for row_set in range(len(tile.mean)):
                block = backend.standardise(tile[span], row_set)
                grams.append(block.T @ block)
        return Results(sums=grams, per_column=[])

    return merge(backend.xp, backend.map(of_block, blocks(backend, tile)))
