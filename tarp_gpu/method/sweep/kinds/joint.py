"""Prior variances from ridge coefficients. It suits effects that show only beside others."""

from __future__ import annotations

from tarp_gpu.method.sweep.constants import JOINT_ROUNDS
from tarp_gpu.method.sweep.kinds.base import WeightedKind
from tarp_gpu.method.sweep.weighted_columns import FoldLists, WeightedColumns


class Joint(WeightedKind):
    nearest_screening = "holp"
    nearest_delta = 1 + len(JOINT_ROUNDS)  # each round multiplies by about the utility again

    def prior(self, lists: FoldLists) -> WeightedColumns:
        return lists.reweighted(lists.joint(power=1.0), JOINT_ROUNDS)


KIND = Joint
