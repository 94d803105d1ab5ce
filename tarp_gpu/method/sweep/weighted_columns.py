"""Listed columns with prior variances: what a weighted kind starts from, and returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Lists, Tile
from tarp_gpu.method.sweep.constants import FEWEST_REWEIGHTED_COLUMNS, Round
from tarp_gpu.method.sweep.designs import Costs, Design, Fit, System, by_columns, by_rows
from tarp_gpu.method.sweep.fold_batch import FoldBatch
from tarp_gpu.method.sweep.shortlists import Shortlist, Shortlists, shortlist_length
from tarp_gpu.method.sweep.solvers.choosing import solve
from tarp_gpu.runtime.memory.sweep import COPIES_OF_COLUMNS, COPIES_OF_EQUATIONS
from tarp_gpu.sources.base import Array, union

_TINY = np.finfo(np.float64).tiny  # keeps variances that are all 0, as for a constant y, at 0


class _Pooled(NamedTuple):
    """B lists as one, so that a single pass over its K columns serves them all."""

    positions: np.ndarray  # (1, K)
    places: np.ndarray  # (B, k): each list's columns among those


@dataclass(frozen=True, eq=False)
class ListedColumns:
    """k columns of a tile for each of B folds."""

    folds: FoldBatch
    tile: Tile
    positions: Array  # (B, k), or (1, k) if every fold lists the same. See `Lists`

    def with_variances(self, variances: Array) -> WeightedColumns:
        """They are (B, k), on the host or the backend. Only their ratios matter."""
        shares = variances / (variances.sum(axis=1, keepdims=True) + _TINY)
        return WeightedColumns(self, self.folds.backend.asarray(shares))

    def values(self) -> Array:
        """(B or 1, k, n): standardised, and on all rows, the held-out ones too."""
        return self.folds.backend.list_columns(self.tile, self.positions)

    @cached_property
    def by_columns(self) -> System:
        """Any prior variances only rescale these equations."""
        return by_columns(self.folds, self.values())

    @cached_property
    def pooled(self) -> _Pooled:
        on_any_list = union(list(self.positions))
        places: Array = np.searchsorted(on_any_list, self.positions)
        return _Pooled(on_any_list[None], places)


@dataclass(frozen=True, eq=False)
class WeightedColumns(Design):
    columns: ListedColumns
    variances: Array  # (B, k), each row summing to 1
    _systems: dict[bool, System] = field(default_factory=dict)  # several kinds may start from one

    @property
    def folds(self) -> FoldBatch:  # type: ignore[override]
        return self.columns.folds

    @property
    def costs(self) -> Costs:
        width = self.variances.shape[1]
        rows = len(self.folds.rows)
        order = min(width, rows)
        nbytes = COPIES_OF_EQUATIONS * 8 * order**2
        if width <= rows:
            nbytes += COPIES_OF_COLUMNS * 8 * width * self.folds.n
        return Costs(
            order=order,
            step_flops=4 * self._multiplied.positions.shape[1] * self.folds.n,
            writing_flops=order * width * rows,
            writing_bytes=nbytes,
        )

    def fit_of(self, row_coefficients: Array) -> Fit:
        coef, fitted = self.folds.backend.round_trip(self._multiplied, row_coefficients)
        if self._is_pooled:
            places = self.columns.pooled.places[:, None]
            coef = np.take_along_axis(coef, places, axis=2)
        return Fit(coef, fitted)

    def times(self, vectors: Array) -> Array:
        return self.folds.backend.round_trip(self._multiplied, vectors).fitted

    def system(self, is_rough: bool = False) -> System:
        if is_rough not in self._systems:
            self._systems[is_rough] = self._written(is_rough)
        return self._systems[is_rough]

    def of_folds(self, which: slice) -> WeightedColumns:
        positions = self.columns.positions
        if len(positions) > 1:
            positions = positions[which]
        columns = ListedColumns(self.folds[which], self.columns.tile, positions)
        return WeightedColumns(columns, self.variances[which])

    @property
    def _lists(self) -> Lists:
        return Lists(self.columns.tile, self.columns.positions, self.variances)

    @property
    def _is_pooled(self) -> bool:
        """That spares a CPU's memory. A device has the bandwidth, but not the float64 to spare."""
        is_on_host = self.folds.backend.xp is np
        return is_on_host and self.folds.iterates and len(self.columns.positions) > 1

    @cached_property
    def _multiplied(self) -> Lists:
        """The lists as `round_trip` gets them. Pooled, a fold has variance 0 off its own."""
        if not self._is_pooled:
            return self._lists
        positions, places = self.columns.pooled
        variances = np.zeros((len(places), positions.shape[1]))
        variances[np.arange(len(places))[:, None], places] = self.variances
        return Lists(self.columns.tile, positions, variances)

    def _written(self, is_rough: bool) -> System:
        folds = self.folds
        if self.variances.shape[1] > len(folds.rows):
            is_trained = folds.row_weights[:, folds.rows] > 0
            grams = folds.backend.list_gram(self._lists, folds.rows, is_rough, is_trained)
            return by_rows(folds, grams, self.fit_of)
        equations, fit = self.columns.by_columns
        return System(equations._replace(scales=folds.backend.xp.sqrt(self.variances)), fit)


class FoldLists:
    """The shortlists of a batch of folds, with their columns at hand."""

    def __init__(
        self,
        folds: FoldBatch,
        which: slice,  # of the trait's folds
        shortlists: Shortlists,
        x: Tile,  # which has every listed column
        size: float,  # n, as the sum of the weights of all rows
    ) -> None:
        self.folds = folds
        self.size = size
        self._which = which
        self._shortlists = shortlists
        self._x = x
        self._joint: dict[float, WeightedColumns] = {}  # several kinds start from the same

    def marginal(self, power: float) -> WeightedColumns:
        """The marginal lists, with the variances (u / max u)^power - (t / max u)^power.

        u is a column's utility, and t the largest that was left out. The power must be positive.
        """
        return self._tapered(self._shortlists.marginal, power)

    def joint(self, power: float) -> WeightedColumns:
        """The same for the joint lists."""
        if power not in self._joint:
            self._joint[power] = self._tapered(self._shortlists.joint, power)
        return self._joint[power]

    def reweighted(self, design: WeightedColumns, rounds: Sequence[Round]) -> WeightedColumns:
        """Each round fits once, takes its variances from the coefficients, and halves the list."""
        length = shortlist_length(self.size)
        shortest = max(FEWEST_REWEIGHTED_COLUMNS, round(self.size) // 2)
        for step in rounds:
            coef = solve(design, [step.penalty * self.size**0.5]).coef
            length = max(length // 2, shortest)
            columns = design.columns
            positions, variances = self.folds.backend.reweight(
                coef, columns.positions, step.power, length
            )
            if positions is not columns.positions:
                columns = ListedColumns(self.folds, self._x, positions)
            design = WeightedColumns(columns, variances)
        return design

    def _tapered(self, shortlist: Shortlist, power: float) -> WeightedColumns:
        columns = self._listed(self._x.positions_of(shortlist.columns[self._which]))
        return columns.with_variances(shortlist.tapered(power, self._which))

    def _listed(self, positions: np.ndarray) -> ListedColumns:
        if positions.shape[1] == len(self._x.columns):
            return self._every_column
        return ListedColumns(self.folds, self._x, positions)

    @cached_property
    def _every_column(self) -> ListedColumns:
        return ListedColumns(self.folds, self._x, np.arange(len(self._x.columns))[None])
