"""The first pass over X, which does not look at y: its units, damping and Gram matrices.

X is standardised once, on all the rows of a trait. So one Gram matrix serves every fold, and every
trait that has the same rows. The later passes read X through the survey too.

With very many columns, this pass reads only a draw of them, and the next one measures the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Lists, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.problem import no_variation
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.damping import damping_of
from tarp_gpu.method.sweep.dense_columns import (
    ByGram,
    ByPasses,
    DenseColumns,
    Held,
    draw_columns,
    has_gram,
)
from tarp_gpu.method.sweep.sketches import Buckets, KnownSketch, as_shares
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns, hold_if_small
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, split

_LARGEST_MEAN = 1e150  # past this, a column's squares overflow
_TINY = np.finfo(np.float64).tiny  # for an X that has no varying column, until that is reported


@dataclass(frozen=True, eq=False)
class Standardised:
    """Some columns' units on one set of weighted rows."""

    mean: np.ndarray  # (p,)
    inverse_sd: np.ndarray  # (p,): 0 for a constant column

    @property
    def varies(self) -> np.ndarray:
        """(p,)."""
        return self.inverse_sd > 0


class _Sums(NamedTuple):
    """Over some columns, in the units of one set of rows. Those that are not needed are empty."""

    gram: Array  # (n, n)
    excess: Array  # (n, n): what damping takes from it
    sketch: Array  # (1, m, n), with the damping for variances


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
        self._weights = distinct_weights
        self._has_gram = has_gram(n, p)
        self._buckets = Buckets.of(problem) if traits[0].options.nonlinear else None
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
        task = partial(_survey_tile, self._weights, self._has_gram, self._buckets)
        with stage("gram"), np.errstate(invalid="ignore", over="ignore"):
            sums, damping = dense.reduce(task, meter=meter)
        self.dense = dense  # the columns of the dense kinds
        self.units = self._units_of(dense)  # for each set of rows. Of all columns, in the end
        self.varying = [int(units.varies.sum()) for units in self.units]
        self._damping = to_host(self.backend, damping)

        self._grams = []  # for each set of rows: by whether it is damped
        self._sketches = []
        for row_set, span in enumerate(split(len(sums), len(_Sums._fields))):
            gram, excess, sketch = _Sums(*sums[span])
            total = max(self._damping[row_set].sum(), _TINY)
            self._sketches.append(sketch / total**0.5)
            grams = {False: gram}
            if self.is_spiky(row_set):
                excess -= gram
                excess /= -total
                grams[True] = excess
            gram /= max(self.varying[row_set], 1)
            self._grams.append(grams)

    def is_spiky(self, row_set: int) -> bool:
        """Whether damping changes the dense columns enough to be worth fitting."""
        kept = self._damping[row_set].sum()
        return bool(kept < (1 - constants.LEAST_DAMPED_SHARE) * self.varying[row_set])

    def variances(self, row_set: int, is_damped: bool) -> np.ndarray:
        """The dense columns' prior variances, relative to a usual column's."""
        damping = self._damping[row_set]
        return damping if is_damped else np.sign(damping)

    def dense_columns(self, row_set: int) -> dict[bool, DenseColumns]:
        """By whether they are damped. Damped ones are left out unless X `is_spiky`."""
        tile = self.read(row_set, self.x.indices) if self.is_tall else None

        def columns(is_damped: bool) -> DenseColumns:
            variances = self.variances(row_set, is_damped)
            if tile is not None:
                return Held(variances, tile)
            if self._has_gram:
                return ByGram(variances, self._grams[row_set][is_damped])
            return ByPasses(variances, self.dense, row_set)

        choices = [False, True] if self.is_spiky(row_set) else [False]
        return {is_damped: columns(is_damped) for is_damped in choices}

    def sketch(self, row_set: int) -> KnownSketch:
        """Of the dense columns, damped. It is made only for `nonlinear=True`."""
        variances = as_shares(self._damping[row_set])
        return KnownSketch(self.dense.indices[None], variances[None], self._sketches[row_set])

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


def _survey_tile(
    weights: np.ndarray, has_gram: bool, buckets: Buckets | None, backend: Backend, tile: Tile
) -> Results:
    """For each set of rows: its `_Sums`, and its damping."""
    nothing = backend.xp.empty(0)
    arrays: list[Array] = []
    dampings = []
    for row_set, row_weights in enumerate(weights):
        x = tile.of_fold(row_set)
        damping = damping_of(backend, x, row_weights)
        grams = (nothing, nothing)
        if has_gram:
            varies = np.sign(damping)
            grams = (_gram(backend, x, varies), _gram(backend, x, varies - damping))
        sketch = nothing
        if buckets is not None:
            sketch = buckets.sketch(backend, x, x.columns[None], damping[None])
        arrays += _Sums(*grams, sketch)
        dampings.append(damping)
    return Results(sums=arrays, per_column=dampings)


def _gram(backend: Backend, x: Tile, variances: np.ndarray) -> Array:
    """(n, n). Only the columns that have a variance cost anything."""
    n = x.values.shape[1]
    positions = np.flatnonzero(variances)[None]
    if not positions.size:
        return backend.xp.zeros((n, n))
    lists = Lists(x, *backend.send(positions, variances[positions]))
    return backend.list_gram(lists, np.arange(n))[0]
