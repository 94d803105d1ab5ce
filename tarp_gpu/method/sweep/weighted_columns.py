"""Shortlisted columns with prior variances: what a weighted kind starts from, and returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.sweep.constants import FEWEST_REWEIGHTED_COLUMNS, Round
from tarp_gpu.method.sweep.regressions import FoldBatch, Regressions
from tarp_gpu.method.sweep.shortlists import Shortlists, largest, shortlist_length
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # keeps variances that are all 0, as for a constant y, at 0


class WeightedFit(NamedTuple):
    coef: Array  # (B, C T, k)
    variances: Array  # (B, k), scaled to sum to 1


@dataclass(frozen=True)
class WeightedColumns:
    """k columns for each of B folds. `dataclasses.replace` gives them other variances."""

    folds: FoldBatch
    positions: np.ndarray  # (B, k): among the K columns that are on any list
    values: Array  # (B or 1, k, n): standardised, and on all rows, the held-out ones too
    regressions: Regressions
    variances: Array  # (B, k), on the host or the backend

    def fit(self, penalties: Sequence[float]) -> WeightedFit:
        backend = self.folds.backend
        variances = backend.asarray(self.variances)
        variances = variances / (variances.sum(axis=1, keepdims=True) + _TINY)
        coef = self.regressions.coefficients(penalties, backend.xp.sqrt(variances))
        return WeightedFit(coef, variances)


class FoldLists:
    """The shortlists of a batch of folds, with their columns at hand."""

    def __init__(
        self,
        folds: FoldBatch,
        which: slice,  # of the trait's folds
        shortlists: Shortlists,
        x: Array,  # (K, n): the standardised columns that are on any list
        size: float,  # n, as the sum of the weights of all rows
    ) -> None:
        self.folds = folds
        self.size = size
        self._which = which
        self._shortlists = shortlists
        self._x = x
        self._joint: WeightedColumns | None = None  # several kinds start from these columns

    def marginal(self, power: float) -> WeightedColumns:
        """The marginal lists, with the variances (u / max u)^power - (t / max u)^power.

        u is a column's utility, and t the largest that was left out. The power must be positive.
        """
        shortlist = self._shortlists.marginal
        return self._take(shortlist.positions[self._which], shortlist.tapered(power)[self._which])

    def joint(self, power: float) -> WeightedColumns:
        """The same for the joint lists."""
        shortlist = self._shortlists.joint
        variances = shortlist.tapered(power)[self._which]
        if self._joint is None:
            self._joint = self._take(shortlist.positions[self._which], variances)
        return replace(self._joint, variances=variances)

    def reweighted(self, columns: WeightedColumns, rounds: Sequence[Round]) -> WeightedColumns:
        """Each round fits once, takes its variances from the coefficients, and halves the list."""
        length = shortlist_length(self.size)
        shortest = max(FEWEST_REWEIGHTED_COLUMNS, round(self.size) // 2)
        for step in rounds:
            coef = columns.fit([step.penalty * self.size**0.5]).coef
            variances = (coef * coef).sum(axis=1) ** (step.power / 2)
            length = max(length // 2, shortest)
            columns = self.cut(replace(columns, variances=variances), length)
        return columns

    def cut(self, columns: WeightedColumns, length: int) -> WeightedColumns:
        """The columns of largest variance. Like a shortlist's, those fall to 0 at the cut."""
        if length >= columns.positions.shape[1]:
            return columns
        backend = self.folds.backend
        (variances,) = backend.download([backend.asarray(columns.variances)])
        places, threshold = largest(variances, length)
        return self._take(
            positions=np.take_along_axis(columns.positions, places, 1),
            variances=np.take_along_axis(variances, places, 1) - threshold,
        )

    def _take(self, positions: np.ndarray, variances: np.ndarray) -> WeightedColumns:
        if positions.shape[1] == len(self._x):  # every fold lists every column
            values = self._x[None]
        else:
            values = self._x.take(self.folds.backend.asarray(positions), axis=0)
        regressions = Regressions(self.folds, values)
        return WeightedColumns(self.folds, positions, values, regressions, variances)
