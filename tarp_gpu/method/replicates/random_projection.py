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
    name = "random"
    additive = True
    needs_rows = False

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        x, bits = x.kept_by(bits, np.concatenate([batch.slots for batch in batches]))
        return x.reduce(partial(_project, batches), bits)[0]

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
        keys = stream.child(single.keys[0], x.indices)
        return stream.signs(keys, single.order, int(single.thresholds[0])).T * single.gains[0]


def _project(batches: Sequence[Replicates], backend: Backend, tile: Tile, bits: Array) -> Results:
    return backend.project(tile, bits, batches), []
