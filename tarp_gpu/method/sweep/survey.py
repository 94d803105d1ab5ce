"""The first pass over X, which does not look at y: its units and its Gram matrix.

X is standardised once, on all the rows of a trait. So one Gram matrix serves every fold, and every
trait that has the same rows. The later passes read X through the survey too.

With very many columns, this pass reads only a draw of them, and the next one measures the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.base import Backend, Lists, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.problem import no_variation
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.dense_columns import (
    ByGram,
    ByPasses,
    DenseColumns,
    Held,
    draw_columns,
    has_gram,
)
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns, hold_if_small, only_measure
from tarp_gpu.runtime.transfer import to_host

_LARGEST_MEAN = 1e150  # past this, a column's squares overflow


@dataclass(frozen=True, eq=False)
class Standardised:
    """Some columns' units on one set of weighted rows."""

    mean: np.ndarray  # (p,)
    inverse_sd: np.ndarray  # (p,): 0 for a constant column

    @property
    def varies(self) -> np.ndarray:
        """(p,)."""
        return self.inverse_sd > 0


class Survey:
    """X under each set of weighted rows on which some trait is measured."""

    def __init__(self, backend: Backend, traits: Sequence[Trait], meter: Meter) -> None:
        problem = traits[0].problem
        source = problem.source
        n, p = source.shape
        row_sets: dict[bytes, int] = {}
        self.row_sets = {
            trait: row_sets.setdefault(trait.weights.tobytes(), len(row_sets)) for trait in traits
        }
        distinct_weights = np.array([np.frombuffer(row) for row in row_sets])

        self.backend = backend
        self.x = Columns(backend, source, np.arange(p), weights=distinct_weights)
        self.is_tall = p < n
        self._has_gram = has_gram(n, p)
        self._kept_columns = self.x.indices
        self._kept_source = source

        drawn = draw_columns(n, p, problem.seed)
        if len(drawn) < p:
            some = Columns(backend, source.subset(drawn), drawn, weights=distinct_weights)
            self._measure(some, meter)
            if min(self.varying) >= constants.LEAST_VARYING_SHARE * len(drawn):
                return
        self._measure(self.x, meter)
        for trait, row_set in self.row_sets.items():
            if not self.varying[row_set]:
                raise no_variation(problem, trait.number)

    def _measure(self, dense: Columns, meter: Meter) -> None:
        with stage("gram"), np.errstate(invalid="ignore", over="ignore"):
            self._grams = dense.reduce(_grams if self._has_gram else only_measure, meter=meter).sums
        self.dense = dense  # the columns of the dense kinds
        self.units = self._units_of(dense)  # for each set of rows. Of all columns, in the end
        self.varying = [int(units.varies.sum()) for units in self.units]
        for gram, count in zip(self._grams, self.varying, strict=False):
            gram /= max(count, 1)

    def dense_columns(self, row_set: int) -> DenseColumns:
        varying = self.varying[row_set]
        if self.is_tall:
            return Held(varying, self.read(row_set, self.x.indices))
        if self._has_gram:
            return ByGram(varying, self._grams[row_set])
        return ByPasses(varying, self.dense, row_set)

    def keep_only(self, columns: np.ndarray) -> None:
        """After the second pass, which measures every column, and whose shortlists these are.

        No other column will be asked for, so one more read of these can serve every trait.
        """
        if self.dense is not self.x:
            self.units = self._units_of(self.x)
        self._grams = []
        if not self.x.fits:
            self._kept_columns = columns
            self._kept_source = hold_if_small(self.backend, self.x.source.subset(columns))

    def read(self, row_set: int, columns: np.ndarray) -> Tile:
        """A tile that has these columns, and perhaps others, in the units of one set of rows."""
        if self.x.fits:
            return self.x.whole().of_fold(row_set)
        units = self.units[row_set]
        return Columns(
            self.backend,
            self._kept_source.subset(np.searchsorted(self._kept_columns, columns)),
            columns,
            mean=units.mean[None, columns],
            inverse_sd=units.inverse_sd[None, columns],
        ).whole()

    def _units_of(self, columns: Columns) -> list[Standardised]:
        means, inverse_sds = to_host(self.backend, [columns.mean, columns.inverse_sd])
        if not max(-means.min(), means.max()) < _LARGEST_MEAN:  # NaN fails this too
            raise_not_finite(self.backend, self.x.source)
        return list(map(Standardised, means, inverse_sds))


def _grams(backend: Backend, tile: Tile) -> Results:
    rows = np.arange(tile.values.shape[1])
    grams = [
        backend.list_gram(Lists.of_whole(backend.xp, tile.of_fold(row_set)), rows)[0]
        for row_set in range(len(tile.mean))
    ]
    return Results(sums=grams, per_column=[])
