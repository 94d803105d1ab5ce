"""The paper's three-point random matrix: "rp" and "very_sparse". R is hashed, and never stored."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Replicates, Tile
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array


class RandomProjection:
    """A `Projection` whose features are Z' itself, so that it needs no basis."""

    name = "random"
    additive = True
    needs_rows = False

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        slots = np.concatenate([batch.slots for batch in batches])
        x, bits = x.kept_by(bits, slots)
        return x.reduce(partial(_project, batches), bits).sums

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        return None

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        return x.backend.back_project(x.indices, bits, batches, coefficients, folds)

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        column_keys = stream.child(single.keys[0], x.indices)
        signs = stream.signs(column_keys, single.order, int(single.thresholds[0]))
        return signs.T * single.gains[0]


def _project(batches: Sequence[Replicates], backend: Backend, tile: Tile, bits: Array) -> Results:
    return Results(sums=backend.project(tile, bits, batches), per_column=[])
