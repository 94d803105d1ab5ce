"""Ridge coefficients, reweighted to the lasso and past it. It suits a few effects."""

from __future__ import annotations

from tarp_gpu.method.sweep.constants import SPARSE_ROUNDS
from tarp_gpu.method.sweep.kinds.base import WeightedKind
from tarp_gpu.method.sweep.weighted_columns import FoldLists, WeightedColumns


class Sparse(WeightedKind):
    nearest_screening = "reweighted"
    nearest_delta = None

    def prior(self, lists: FoldLists) -> WeightedColumns:
        return lists.reweighted(lists.joint(power=1.0), SPARSE_ROUNDS)


KIND = Sparse
