"""The projections: from each replicate's kept columns to Z, and from its theta back to them.

Each has two steps: `features` reads X, and `basis` finds the W, if any, with Z' = W features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Batch
from tarp_gpu.method.dispatch import add
from tarp_gpu.method.tiles import Standardised
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class Screened:
    """Rows of X, as the replicates of one screen see them."""

    x: Standardised  # the K kept columns
    columns: np.ndarray  # (K,): their indices in X
    bits: Array  # (G, K)
    training: Standardised | None = None  # the same columns' training rows, when x holds new rows


@dataclass(frozen=True)
class Solved:
    """Coefficients to be projected back, for each batch."""

    batches: Sequence[Batch]
    bases: Sequence[Array]
    thetas: Sequence[Array]  # (B, T, M)


class Projection(Protocol):
    additive: ClassVar[bool]  # the features of a union of columns are the sum of their features

    def features(self, data: Screened, batches: Sequence[Batch]) -> list[Array]:
        """(B, f, n) for each batch."""

    def basis(self, backend: Backend, features: Array, batch: Batch, train: Array) -> Array:
        """(B, M, f), or None where the features are Z' already."""

    def back_project(self, data: Screened, solved: Solved) -> Array:
        """(T, K): the sum of R' theta."""

    def matrix(self, data: Screened, single: Batch, basis: Array) -> np.ndarray:
        """R of one replicate, which keeps every column of `data`."""


def take_rows(array: Array, rows: Array | None, axis: int = 2) -> Array:
    """Some of the samples. None stands for all of them, in order."""
    return array if rows is None else array.take(rows, axis=axis)


def apply_basis(features: Array, basis: Array) -> Array:
    return features if basis is None else basis @ features


@dataclass(frozen=True)
class RandomProjection:
    """Three-point entries from the stream: "rp" and "very_sparse". R is never stored."""

    additive: ClassVar[bool] = True

    def features(self, data: Screened, batches: Sequence[Batch]) -> list[Array]:
        task = partial(_project, batches)
        return data.x.reduce(task, [data.columns, data.bits], add, data.x.backend.dtype)

    def basis(self, backend: Backend, features: Array, batch: Batch, train: Array) -> Array:
        return None

    def back_project(self, data: Screened, solved: Solved) -> Array:
        backend = data.x.backend
        columns = backend.asarray(data.columns)
        return backend.back_project(columns, data.bits, solved.batches, solved.thetas)

    def matrix(self, data: Screened, single: Batch, basis: Array) -> np.ndarray:
        keys = stream.child(single.keys[0], data.columns)
        return stream.signs(keys, single.order, int(single.thresholds[0])).T * single.gains[0]


def _project(
    batches: Sequence[Batch], backend: Backend, tile: Array, columns: Array, bits: Array
) -> list[Array]:
    return backend.project(tile, columns, bits, batches)
