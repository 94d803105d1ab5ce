"""The "pcr" projection, from the eigenvectors of the smaller of X'X and XX'. Always in float64."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates, Tile, unpack
from tarp_gpu.runtime.shards import Results, merge
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array, find_gaps

_EPSILON = np.finfo(np.float64).eps


class ColumnComponents:
    """Fewer kept columns than rows: the features are those columns, and the basis is R itself."""

    name = "components_of_columns"
    additive = False
    needs_rows = False

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        backend, xp, tile = x.backend, x.backend.xp, x.whole()

        def stack(batch: Replicates) -> Array:
            row, position, rank = _members(xp, bits, batch)
            fold, values = backend.asarray(batch.folds)[row], tile.values[position]
            standard = values - tile.mean[fold, position][:, None]
            if tile.gaps:
                standard = xp.where(find_gaps(values), 0.0, standard)
            stacked = xp.zeros((len(batch), max(1, int(batch.sizes.max())), values.shape[1]))
            stacked[row, rank] = standard * tile.weight[fold, position][:, None]
            return stacked

        return list(backend.map(stack, batches))

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        if whole:
            return backend.xp.tile(backend.xp.eye(features.shape[1]), (len(batch), 1, 1))
        own = weights[batch.folds]
        x = features * backend.asarray(np.sqrt(own))[:, None]
        vectors, _ = _leading(backend, x @ x.transpose(0, 2, 1), batch)
        return vectors * _orientation(backend, vectors @ (x @ _ramp(backend, own)))

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        xp = x.backend.xp
        coef = xp.zeros((folds, coefficients[0].shape[1], len(x.indices)))
        for batch, values in zip(batches, coefficients, strict=True):
            row, position, rank = _members(xp, bits, batch)
            spread = xp.zeros((len(batch), *coef.shape[1:]))
            spread[row, :, position] = values[row, :, rank]
            for fold, span in _runs(batch.folds):
                coef[fold] += spread[span].sum(axis=0)
        return coef

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        return basis[0, :, : len(x.indices)]


class RowComponents:
    """The features are inner products with the training rows, and R = basis @ X_gamma."""

    name = "components_of_rows"
    additive = True
    needs_rows = True

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        return x.reduce(partial(_gram, batches), bits, partner=training)[0]

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        xp, own, n = backend.xp, weights[batch.folds], features.shape[1]
        # Each replicate's training rows, padded with rows that have no weight.
        rows = np.argsort(own == 0, axis=1, kind="stable")[:, : np.count_nonzero(own, axis=1).max()]
        grams = features
        if is_subset := (rows.shape[1] < n):
            b, at = backend.asarray(np.arange(len(batch))[:, None]), backend.asarray(rows)
            own = np.take_along_axis(own, rows, axis=1)
            grams = features[b[:, :, None], at[:, :, None], at[:, None]]
        roots = backend.asarray(np.sqrt(own))[:, None]
        grams = grams * (roots * roots.transpose(0, 2, 1))
        if whole:
            basis = _inverse_root(backend, grams, own) * roots
        else:
            vectors, values = _leading(backend, grams, batch)
            signs = _orientation(backend, vectors @ _ramp(backend, own))
            basis = vectors * (signs / xp.sqrt(values)[:, :, None]) * roots
        if not is_subset:
            return basis
        spread = xp.zeros((*basis.shape[:2], n))
        spread[b, :, at] = basis.transpose(0, 2, 1)
        return spread

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        duals = x.backend.xp.concatenate(coefficients)
        sent = x.backend.download([duals])[0] if x.source.distributed else duals
        owners = np.concatenate([batch.folds for batch in batches])
        slots = np.concatenate([batch.slots for batch in batches])
        return x.reduce(partial(_duals_to_columns, sent, owners, slots, folds), bits)[1][0]

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        return basis[0] @ x.backend.standardise(x.whole(), 0).T


def _leading(backend: Backend, grams: Array, batch: Replicates) -> tuple[Array, Array]:
    """The top eigenvectors as rows (B, M, f), zero past each m or rank, and their eigenvalues."""
    xp, size = backend.xp, grams.shape[1]
    values, vectors = backend.eigh(grams)
    numbers = np.arange(batch.order)
    order = backend.asarray(np.maximum(size - 1 - numbers, 0))
    values, vectors = values.take(order, axis=1), vectors.transpose(0, 2, 1).take(order, axis=1)
    wanted = backend.asarray(numbers < np.minimum(batch.dims, size)[:, None])
    wanted = wanted & (values > values[:, :1] * (4 * size * _EPSILON))
    return vectors * wanted[:, :, None], xp.where(wanted, values, 1.0)


def _inverse_root(backend: Backend, grams: Array, weights: np.ndarray) -> Array:
    """L^-1, where L L' = XX'. Then L^-1 X is a rotation of all the principal directions.

    Ridge regression does not see a rotation, so a cell that uses every component needs no
    eigenvectors. Centring and padding leave known null directions, which are filled first.
    """
    xp, size = backend.xp, grams.shape[1]
    unit = np.sqrt(weights / weights.sum(axis=1, keepdims=True))
    diagonal = (weights == 0) + 8 * size * _EPSILON
    unit, diagonal, eye = backend.asarray(unit), backend.asarray(diagonal), xp.eye(size)
    scale = xp.maximum((grams * eye).max(axis=(1, 2), keepdims=True), 1.0)
    filled = grams + scale * (unit[:, :, None] * unit[:, None] + eye * diagonal[:, None])
    return backend.solve_triangular(backend.cholesky(filled), xp.tile(eye, (len(grams), 1, 1)))


def _ramp(backend: Backend, weights: np.ndarray) -> Array:
    return backend.asarray(np.sqrt(np.maximum(np.cumsum(weights > 0, axis=1) - 1, 0))[:, :, None])


def _orientation(backend: Backend, trends: Array) -> Array:
    """Signs that make each component rise along the rows, so that all solvers agree on them."""
    return backend.xp.where(trends < 0, -1.0, 1.0)


def _members(xp: Array, bits: Array, batch: Replicates) -> tuple[Array, Array, Array]:
    """For each column that each replicate keeps: the replicate, the position, and its rank."""
    row, position = xp.nonzero(unpack(xp, bits, batch.slots))
    starts = xp.asarray(np.cumsum(batch.sizes) - batch.sizes)
    return row, position, xp.arange(row.shape[0]) - starts[row]


def _runs(folds: np.ndarray) -> list[tuple[int, slice]]:
    """Each fold of a sorted list, and where it is."""
    labels, starts, counts = np.unique(folds, return_index=True, return_counts=True)
    return list(zip(labels.tolist(), map(slice, starts, starts + counts), strict=True))


def _gram(batches: Sequence[Replicates], backend: Backend, *arrays: Array) -> Results:
    *tiles, bits = arrays
    return backend.gram(tiles[-1], tiles[0], bits, batches), []


def _duals_to_columns(
    duals: Array,
    owners: np.ndarray,
    slots: np.ndarray,
    folds: int,
    backend: Backend,
    tile: Tile,
    bits: Array,
) -> Results:
    """(folds, T, K): each column's products with the (B, T, n) duals of those that keep it."""
    xp, duals, (width, n) = backend.xp, backend.asarray(duals), tile.values.shape
    coef = xp.zeros((folds, duals.shape[1], width))

    def multiply(fold: int, own: slice, span: slice) -> Results:
        products = duals[own].reshape(-1, n) @ backend.standardise(tile[span], fold).T
        products = products.reshape(*duals[own].shape[:2], -1)
        return [], [(products * unpack(xp, bits[:, span], slots[own])[:, None]).sum(axis=0)]

    for fold, own in _runs(owners) if width else ():
        spans = backend.spans(width, 8 * max(n, duals[own].size // n))
        coef[fold] = merge(xp, backend.map(partial(multiply, fold, own), spans))[1][0]
    return [], [coef]
