"""A Gaussian kernel on the columns that the joint kind favours in each fold.

Among many columns all rows are about equally far apart. This suits a signal that bends along a few.
"""

from __future__ import annotations

from tarp_gpu.method.sweep.damping import damping_of
from tarp_gpu.method.sweep.kinds.base import KernelKind, KernelSources
from tarp_gpu.method.sweep.sketches import Buckets, ListedSketches, Sketches, as_shares
from tarp_gpu.sources.base import union


class OnScreenedColumns(KernelKind):
    nearest_screening = "holp"
    nearest_delta = None

    def sketches(self, sources: KernelSources) -> Sketches:
        columns, variances = sources.priors["joint"]
        listed = union(list(columns))
        x = sources.x[sources.x.positions_of(listed)]
        damping = damping_of(sources.backend, x, sources.trait.weights)
        return ListedSketches(
            columns=columns,
            variances=as_shares(variances * damping[x.positions_of(columns)]),
            backend=sources.backend,
            x=x,
            buckets=Buckets.of(sources.trait.problem),
        )


KIND = OnScreenedColumns
