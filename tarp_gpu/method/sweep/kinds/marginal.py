"""Prior variances that rise steeply with a column's own correlation with y.

This is the limit of the paper's screening. It suits groups of correlated predictors.
"""

from __future__ import annotations

from tarp_gpu.method.sweep.constants import MARGINAL_POWER
from tarp_gpu.method.sweep.kinds.base import WeightedKind
from tarp_gpu.method.sweep.weighted_columns import FoldLists, WeightedColumns


class Marginal(WeightedKind):
    nearest_delta = MARGINAL_POWER

    def prior(self, lists: FoldLists) -> WeightedColumns:
        return lists.marginal(MARGINAL_POWER)


KIND = Marginal
