"""The "pcr" projection, from the eigenvectors of the smaller of X'X and XX'. Always in float64."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from tarp_gpu.backends.base import Backend, Batch, members, stack_members, unpack
from tarp_gpu.method.dispatch import add, join, to_host
from tarp_gpu.method.limits import require_memory
from tarp_gpu.method.projection import Projection, Screened, Solved, take_rows
from tarp_gpu.sources.base import Array


def choose_components(data: Screened, count: int, n_train: int) -> Projection:
    """The cheapest route to the components of `count` replicates."""
    backend, xp = data.x.backend, data.x.backend.xp
    (n, width), sizes, largest = data.x.source.shape, xp.zeros(count, dtype=np.int64), 0
    for span in backend.spans(width, count):
        sizes += unpack(xp, data.bits[:, span], np.arange(count)).sum(axis=1)
        if (largest := int(sizes.max())) >= n_train:
            break
    # Columns of a distributed X stay on their workers: only their Gram matrices travel.
    if largest < n_train and not (data.x.source.distributed and largest):
        return ColumnComponents(max(largest, 1))
    require_memory(
        40 * n * n, f'"pcr" needs {n} x {n} matrices', 'projection="rp" or a larger delta'
    )
    return RowComponents()


@dataclass(frozen=True)
class ColumnComponents:
    """Fewer kept columns than rows: the features are those columns, and the basis is R itself."""

    additive: ClassVar[bool] = False
    width: int  # the largest p_gamma

    def features(self, data: Screened, batches: Sequence[Batch]) -> list[Array]:
        backend, tile = data.x.backend, data.x.whole()

        def stack(batch: Batch) -> Array:
            entries = members(backend.xp, unpack(backend.xp, data.bits, batch.replicates))
            return stack_members(backend.xp, tile, entries, (len(batch), self.width))

        return list(backend.map(stack, batches))

    def basis(self, backend: Backend, features: Array, batch: Batch, train: Array) -> Array:
        x = take_rows(features, train)
        vectors, _ = _leading(backend, x @ x.transpose(0, 2, 1), batch)
        return vectors * _orientation(backend, vectors @ (x @ _ramp(backend, x.shape[2])))

    def back_project(self, data: Screened, solved: Solved) -> Array:
        xp = data.x.backend.xp
        coef = xp.zeros((len(data.columns), solved.thetas[0].shape[1]))
        for batch, basis, theta in zip(solved.batches, solved.bases, solved.thetas, strict=True):
            row, position, rank = members(xp, unpack(xp, data.bits, batch.replicates))
            spread = xp.zeros((len(batch), *coef.shape))
            spread[row, position] = (theta @ basis).transpose(0, 2, 1)[row, rank]
            coef += spread.sum(axis=0)
        return coef.T

    def matrix(self, data: Screened, single: Batch, basis: Array) -> np.ndarray:
        return basis[0, :, : len(data.columns)]


@dataclass(frozen=True)
class RowComponents:
    """The features are inner products with the training rows, and R = basis @ X_gamma."""

    additive: ClassVar[bool] = True

    def features(self, data: Screened, batches: Sequence[Batch]) -> list[Array]:
        return data.x.reduce(partial(_gram, batches), [data.bits], add, partner=data.training)

    def basis(self, backend: Backend, features: Array, batch: Batch, train: Array) -> Array:
        xp, n = backend.xp, features.shape[1]
        grams = take_rows(take_rows(features, train), train, axis=1)
        vectors, values = _leading(backend, grams, batch)
        signs = _orientation(backend, vectors @ _ramp(backend, grams.shape[2]))
        vectors *= signs / xp.sqrt(values)[:, :, None]
        if train is None:
            return vectors
        # Held-out rows get no weight, and a row that is in the training set twice gets both.
        return vectors @ (train[:, None] == xp.arange(n)).astype(np.float64)

    def back_project(self, data: Screened, solved: Solved) -> Array:
        backend = data.x.backend
        duals = [theta @ basis for theta, basis in zip(solved.thetas, solved.bases, strict=True)]
        stacked = backend.xp.concatenate(duals)
        replicates = np.concatenate([batch.replicates for batch in solved.batches])
        sent = to_host(backend, stacked) if data.x.source.distributed else stacked
        return data.x.reduce(partial(_dual_to_columns, sent, replicates), [data.bits], join)[0]

    def matrix(self, data: Screened, single: Batch, basis: Array) -> np.ndarray:
        return basis[0] @ data.x.whole().T


def _leading(backend: Backend, grams: Array, batch: Batch) -> tuple[Array, Array]:
    """The top eigenvectors as rows (B, M, f), zero past each m or rank, and their eigenvalues."""
    xp, size = backend.xp, grams.shape[1]
    values, vectors = backend.eigh(grams)
    order = xp.asarray(np.maximum(size - 1 - np.arange(batch.order), 0))
    values, vectors = values.take(order, axis=1), vectors.transpose(0, 2, 1).take(order, axis=1)
    wanted = xp.asarray(np.arange(batch.order) < np.minimum(batch.dims, size)[:, None])
    wanted = wanted & (values > values[:, :1] * (4 * size * np.finfo(np.float64).eps))
    return vectors * wanted[:, :, None], xp.where(wanted, values, 1.0)


def _ramp(backend: Backend, n: int) -> Array:
    return backend.xp.sqrt(backend.xp.arange(n, dtype=np.float64))[:, None]


def _orientation(backend: Backend, trends: Array) -> Array:
    """Signs that make each component rise along the rows, so that all solvers agree on them."""
    return backend.xp.where(trends < 0, -1.0, 1.0)


def _gram(batches: Sequence[Batch], backend: Backend, *arrays: Array) -> list[Array]:
    *tiles, bits = arrays
    return backend.gram(tiles[-1], tiles[0], bits, batches)


def _dual_to_columns(
    duals: Array, replicates: np.ndarray, backend: Backend, tile: Array, bits: Array
) -> list[Array]:
    """(T, K): each column's products with the (B, T, n) duals of the replicates that keep it."""
    xp, (count, responses, n) = backend.xp, duals.shape
    flat = backend.asarray(duals).reshape(-1, n)

    def multiply(span: slice) -> list[Array]:
        products = (flat @ tile[span].T).reshape(count, responses, -1)
        products *= unpack(xp, bits[:, span], replicates)[:, None]
        return [products.sum(axis=0)]

    return join(xp, list(backend.map(multiply, backend.spans(len(tile), 8 * count * responses))))
