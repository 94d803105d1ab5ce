"""A Gaussian kernel on all columns. It suits a signal that bends along X's main directions."""

from __future__ import annotations

from tarp_gpu.method.sweep.kinds.base import KernelKind, KernelSources
from tarp_gpu.method.sweep.sketches import Sketches


class OnAllColumns(KernelKind):
    def sketches(self, sources: KernelSources) -> Sketches:
        return sources.dense


KIND = OnAllColumns
