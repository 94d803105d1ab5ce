"""Step 2: compress each replicate's kept columns to m features, Z = X_gamma R'."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.replicates.principal_components import ColumnComponents, RowComponents
from tarp_gpu.method.replicates.random_projection import RandomProjection
from tarp_gpu.method.replicates.screening import Screen
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.budget import waves
from tarp_gpu.runtime.limits import require_memory
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array


class Projection(Protocol):
    """Two steps: `features` reads X, and `basis` finds the W, if any, with Z' = W features."""

    name: str
    additive: bool  # the features of a union of columns are the sum of their features
    needs_rows: bool  # new rows can only be projected beside the training rows

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        """(B, f, n) for each batch. When x holds new rows, `training` may hold the old ones."""

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        """(B, M, f) or None. `whole` asks for every component, in any rotation, whatever M is."""

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        """(folds, T, K): the coefficients (B, T, f) of features, as sums for X's columns."""

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        """R of one replicate, which keeps every column of x."""


RANDOM, OF_COLUMNS, OF_ROWS = RandomProjection(), ColumnComponents(), RowComponents()
PROJECTIONS: dict[str, Projection] = {kind.name: kind for kind in (RANDOM, OF_COLUMNS, OF_ROWS)}


@dataclass(frozen=True)
class Projected:
    """As many batches as the budget holds, for the cells that share their screen and their R."""

    cells: list[int]
    screen: Screen
    projection: Projection
    batches: list[Replicates]
    features: list[Array]
    alone: bool  # nothing is left to chance, so one replicate stands for all of its fold


def project(
    x: Columns,
    folds: Folds,
    which: range,
    cells: dict[int, tuple[Setting, Screen]],
    seed: int,
    p: int,
) -> Iterator[Projected]:
    """The features of these folds' replicates, sharing whatever the cells have in common."""
    n, width = x.source.shape
    for chain in group_by(cells, lambda cell: _shared_matrix(*cells[cell])):
        # A smaller delta keeps more columns, so only the new ones need to be projected.
        chain.sort(key=lambda cell: -cells[cell][1].powers[0])
        setting, alone = cells[chain[0]][0], _is_certain(*cells[chain[0]])
        everyone = replicates_of(folds, which, [cells[cell][0] for cell in chain], alone, seed, p)
        levels = []
        for level in group_by(chain, lambda cell: cells[cell][1]):
            screen = cells[level[0]][1]
            kind = _route(x, folds, everyone, screen) if setting.projection == "pcr" else RANDOM
            levels.append(Projected(level, screen, kind, [], [], alone))
        rows = everyone.order
        if setting.projection == "pcr":
            rows = max(rows, n if x.source.distributed else min(n, width))
        # Many traits' models need room too, and more waves are cheap once X has been read.
        parts = 8 if x.fits and len(folds.traits) > 1 else 3
        for batches in waves(x.backend, everyone, rows, n, folds.y.shape[1], parts):
            previous = None
            for step in levels:
                with stage("project"):
                    previous = _extend(x, step, batches, previous)
                yield previous


def apply_basis(features: Array, basis: Array) -> Array:
    return features if basis is None else basis[:, :, : features.shape[1]] @ features


def with_fixed(backend: Backend, fixed: np.ndarray, folds: np.ndarray, z: Array) -> Array:
    """Designs (B, c + M, n), from each fold's fixed rows (F, c, n) and the replicates' Z'."""
    if fixed.shape[1] == 0:
        return z
    return backend.xp.concatenate([backend.asarray(fixed[folds]), z], axis=1)


def _is_certain(setting: Setting, screen: Screen) -> bool:
    one_m = setting.dimension is not None and setting.dimension[0] == setting.dimension[1]
    return setting.projection == "pcr" and one_m and not screen.powers.any()


def _shared_matrix(setting: Setting, screen: Screen) -> Hashable:
    """Cells that agree on this share R, of which each uses some rows and columns."""
    law = {"rp": setting.psi, "very_sparse": setting.dimension, "pcr": _is_certain(setting, screen)}
    return (setting.utility, setting.projection, law[setting.projection])


def replicates_of(
    folds: Folds, which: range, settings: Sequence[Setting], alone: bool, seed: int, p: int
) -> Replicates:
    """Each trait's own first, then the others. Those are sorted by m, to need little padding."""
    counts = np.ones(len(which), dtype=np.int64) if alone else folds.n_replicates[which]
    owners = np.repeat(np.array(which), counts)
    numbers = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    dims = np.max([s.dims(seed, numbers, folds.sizes[owners], p) for s in settings], axis=0)
    keys = stream.keys_of(seed, stream.Purpose.PROJECT, numbers)
    slots, law = folds.first_slots[owners] + numbers, settings[0].entry_law(seed, numbers, dims)
    order = np.lexsort([-dims, np.minimum(owners, len(folds.traits))])
    return Replicates(owners, slots, np.zeros_like(slots), dims, keys, *law)[order]


def _route(x: Columns, folds: Folds, everyone: Replicates, screen: Screen) -> Projection:
    """The cheaper way to the principal components."""
    sizes, n = screen.sizes[everyone.slots], x.source.shape[0]
    # A model on the route of rows must hold them, so the other folds get some leeway.
    limits = np.count_nonzero(folds.weights, axis=1)
    if everyone.folds[0] < len(folds.traits):
        limits[len(folds.traits) :] *= 2
    # Columns of a distributed X stay on their workers: only their Gram matrices travel.
    if not sizes.any() or ((sizes < limits[everyone.folds]).all() and not x.source.distributed):
        return OF_COLUMNS
    require_memory(
        40 * n * n, f'"pcr" needs {n} x {n} matrices', 'projection="rp" or a larger delta'
    )
    return OF_ROWS


def _extend(
    x: Columns, step: Projected, batches: list[Replicates], previous: Projected | None
) -> Projected:
    screen, projection = step.screen, step.projection
    batches = [replace(batch, sizes=screen.sizes[batch.slots]) for batch in batches]
    extends = previous is not None and previous.projection is projection and projection.additive
    if previous is None or not extends or (previous.screen.powers < screen.powers).any():
        features = projection.features(x, screen.bits, batches, None)
    else:
        features = projection.features(x, screen.bits & ~previous.screen.bits, batches, None)
        for new, old in zip(features, previous.features, strict=True):
            new += old
    return replace(step, batches=batches, features=features)
