"""More prior variance along the leading principal components.

It suits weak effects in strong linkage, where only the main directions of X can be learnt.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from tarp_gpu.backends.base import Equations
from tarp_gpu.method.sweep.designs import Costs, Design, Fit, System
from tarp_gpu.method.sweep.fold_batch import FoldBatch
from tarp_gpu.method.sweep.kinds.base import DenseKind
from tarp_gpu.method.sweep.traces import squared_traces
from tarp_gpu.sources.base import Array


class Leading(DenseKind):
    def prior(self, ridge: Design) -> Design:
        """In proportion to each component's variance, with the signal's total kept at 1 a row."""
        backend = ridge.folds.backend
        sizes = ridge.folds.sizes[:, None]
        return _Tilted(ridge, sizes / backend.xp.maximum(squared_traces(ridge), 1.0))

    def nearest_dimension(self, n: int) -> int:
        return math.ceil(n**0.5)


@dataclass(frozen=True, eq=False)
class _Tilted(Design):
    """A design whose prior covariance is multiplied by c S, where S is its equations' matrix."""

    ridge: Design
    scales: Array  # (B, 1, 1): c

    @property
    def folds(self) -> FoldBatch:  # type: ignore[override]
        return self.ridge.folds

    @property
    def costs(self) -> Costs:
        costs = self.ridge.costs
        return costs._replace(
            step_flops=2 * costs.step_flops,
            writing_flops=costs.writing_flops + 2 * costs.order**3,
        )

    def fit_of(self, row_coefficients: Array) -> Fit:
        tilted = self.scales * self.folds.residuals(self.ridge.times(row_coefficients))
        return self.ridge.fit_of(self.folds.row_coefficients(tilted))

    def system(self, is_rough: bool = False) -> System:
        """With the prior P, (S + penalty / P)^-1 = P (P S + penalty)^-1, which needs no inverse."""
        (matrices, sides, _), fit = self.ridge.system().without_scales()
        prior = self.scales * matrices
        equations = Equations(self.scales * self.folds.backend.square(matrices), sides)
        return System(equations, lambda solutions: fit(solutions @ prior))

    def of_folds(self, which: slice) -> _Tilted:
        return _Tilted(self.ridge.of_folds(which), self.scales[which])


KIND = Leading
