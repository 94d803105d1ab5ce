"""Step 2: compress each replicate's kept columns to m features, Z = X_gamma R'.

`waves.py` decides which replicates are projected together, and by which `Projection`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.replicates.principal_components import ColumnComponents, RowComponents
from tarp_gpu.method.replicates.random_projection import RandomProjection
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array


class Projection(Protocol):
    """Two steps: `features` reads X, and `basis` finds the W, if any, with Z' = W features."""

    name: str  # in a saved model
    additive: bool  # the features of a union of columns are the sum of their features
    needs_rows: bool  # new rows can only be projected beside the training rows

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        """(B, f, n) for each batch. When x holds new rows, `training` may hold the old ones."""

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        """W (B, M, f) for folds with these weights (F, n), or None if the features are Z'.

        `whole` asks for every component, in any rotation, whatever M is.
        """

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        """(folds, T, K): each fold's sum of its replicates' coefficients for X's columns.

        `coefficients` has those of the features, (B, T, f) for each batch.
        """

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        """R of one replicate, which keeps every column of x."""


RANDOM: Projection = RandomProjection()
OF_COLUMNS: Projection = ColumnComponents()
OF_ROWS: Projection = RowComponents()
PROJECTIONS = {projection.name: projection for projection in (RANDOM, OF_COLUMNS, OF_ROWS)}


def replicates_of(
    folds: Folds, which: range, settings: Sequence[Setting], alone: bool, seed: int, p: int
) -> Replicates:
    """The random matrices of the folds `which`, with enough rows for each of the settings.

    The final fits' come first, trait by trait, and then all the others. Within each of those groups
    they are sorted by m, so that a batch needs little padding. With `alone`, a fold has just one.
    Their `sizes` are 0, to be filled in from a screen.
    """
    counts = np.ones(len(which), dtype=np.int64) if alone else folds.n_replicates[which]
    owners = np.repeat(np.array(which), counts)
    starts = np.cumsum(counts) - counts
    numbers = np.arange(len(owners)) - np.repeat(starts, counts)  # within each fold
    slots = folds.first_slots[owners] + numbers

    fold_sizes = folds.sizes[owners]
    dims = np.max([setting.dims(seed, numbers, fold_sizes, p) for setting in settings], axis=0)
    thresholds, gains = settings[0].entry_law(seed, numbers, dims)
    replicates = Replicates(
        folds=owners,
        slots=slots,
        sizes=np.zeros_like(slots),
        dims=dims,
        keys=stream.keys_of(seed, stream.Purpose.PROJECT, numbers),
        thresholds=thresholds,
        gains=gains,
    )
    groups = np.minimum(owners, len(folds.traits))
    return replicates[np.lexsort([-dims, groups])]


def design_of(
    backend: Backend,
    fixed: np.ndarray,  # (F, c, n): each fold's intercept and covariates
    batch: Replicates,
    features: Array,  # (B, f, n)
    basis: Array,  # (B, M, at least f), or None
) -> Array:
    """(B, c + M, n): for each replicate its fold's fixed rows, and then its Z'."""
    z = features if basis is None else basis[:, :, : features.shape[1]] @ features
    if fixed.shape[1] == 0:
        return z
    return backend.xp.concatenate([backend.asarray(fixed[batch.folds]), z], axis=1)
