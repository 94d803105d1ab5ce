"""Equal prior variances on all columns. It suits many small effects, or none."""

from __future__ import annotations

from tarp_gpu.method.sweep.kinds.base import DenseKind
from tarp_gpu.method.sweep.regressions import FoldBatch
from tarp_gpu.sources.base import Array


class Ridge(DenseKind):
    def prior(self, folds: FoldBatch, grams: Array) -> None:
        return None


KIND = Ridge
