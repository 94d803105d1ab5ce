"""More prior variance along the leading principal components.

It suits weak effects in strong linkage, where only the main directions of X can be learnt.
"""

from __future__ import annotations

import math

from tarp_gpu.method.sweep.kinds.base import DenseKind
from tarp_gpu.method.sweep.regressions import FoldBatch
from tarp_gpu.sources.base import Array


class Leading(DenseKind):
    def prior(self, folds: FoldBatch, grams: Array) -> Array:
        """In proportion to each component's variance, with the signal's total kept at 1 a row."""
        backend = folds.backend
        squared_traces = (grams * grams).sum(axis=(1, 2), keepdims=True)
        sizes = backend.asarray(folds.sizes[:, None])
        return grams * (sizes / backend.xp.maximum(squared_traces, 1.0))

    def nearest_dimension(self, n: int) -> int:
        return math.ceil(n**0.5)


KIND = Leading
