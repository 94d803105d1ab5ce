"""Equal prior variances on all columns. It suits many small effects, or none."""

from __future__ import annotations

from tarp_gpu.method.sweep.designs import Design
from tarp_gpu.method.sweep.kinds.base import DenseKind


class Ridge(DenseKind):
    def prior(self, ridge: Design) -> Design:
        return ridge


KIND = Ridge
