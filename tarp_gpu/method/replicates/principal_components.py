"""The "pcr" projection, from the eigenvectors of the smaller of X'X and XX'. Always in float64."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates, Tile, unpack
from tarp_gpu.runtime.shards import Results, merge
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array, find_gaps

_EPSILON = np.finfo(np.float64).eps
# Both are multiplied by a Gram matrix's order and by its scale.
_NULL_EIGENVALUE = 4 * _EPSILON  # an eigenvalue below this is rounding
_JITTER = 8 * _EPSILON  # on the diagonal, so that rounding cannot make an eigenvalue negative


class ColumnComponents:
    """The `Projection` for fewer kept columns than rows.

    The features are those columns, standardised, and the basis is R itself.
    """

    name = "components_of_columns"
    additive = False
    needs_rows = False

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        task = partial(_stack_columns, x.backend, x.whole(), bits)
        return list(x.backend.map(task, batches))

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        if whole:
            return backend.xp.tile(backend.xp.eye(features.shape[1]), (len(batch), 1, 1))
        row_weights = weights[batch.folds]
        weighted = features * backend.asarray(np.sqrt(row_weights))[:, None]
        vectors, _ = _leading(backend, weighted @ weighted.transpose(0, 2, 1), batch)
        trends = vectors @ (weighted @ _ramp(backend, row_weights))
        return vectors * _orientation(backend, trends)

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        xp = x.backend.xp
        responses = coefficients[0].shape[1]
        width = len(x.indices)
        coef = xp.zeros((folds, responses, width))
        for batch, by_feature in zip(batches, coefficients, strict=True):
            kept = _kept(xp, bits, batch)
            by_column = xp.zeros((len(batch), responses, width))
            by_column[kept.replicate, :, kept.column] = by_feature[kept.replicate, :, kept.feature]
            for fold, replicates in _fold_spans(batch.folds).items():
                coef[fold] += by_column[replicates].sum(axis=0)
        return coef

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        return basis[0, :, : len(x.indices)]


class _Kept(NamedTuple):
    """An entry for each column that each replicate of a batch keeps."""

    replicate: Array
    column: Array  # among the columns that any replicate keeps
    feature: Array  # among this replicate's own


def _kept(xp: Any, bits: Array, batch: Replicates) -> _Kept:
    replicate, column = xp.nonzero(unpack(xp, bits, batch.slots))
    starts = xp.asarray(np.cumsum(batch.sizes) - batch.sizes)
    feature = xp.arange(replicate.shape[0]) - starts[replicate]
    return _Kept(replicate=replicate, column=column, feature=feature)


def _stack_columns(backend: Backend, tile: Tile, bits: Array, batch: Replicates) -> Array:
    """(B, f, n): each replicate's columns in the units of its fold, followed by zeros."""
    xp = backend.xp
    kept = _kept(xp, bits, batch)
    fold = backend.asarray(batch.folds)[kept.replicate]
    values = tile.values[kept.column]
    deviations = values - tile.mean[fold, kept.column][:, None]
    if tile.gaps:
        deviations = xp.where(find_gaps(values), 0.0, deviations)

    most_columns = max(1, int(batch.sizes.max()))
    stacked = xp.zeros((len(batch), most_columns, values.shape[1]))
    stacked[kept.replicate, kept.feature] = deviations * tile.inverse_sd[fold, kept.column][:, None]
    return stacked


class RowComponents:
    """The `Projection` for fewer rows than kept columns.

    The features are inner products with the training rows, and R = basis @ X_gamma.
    """

    name = "components_of_rows"
    additive = True
    needs_rows = True

    def features(
        self, x: Columns, bits: Array, batches: Sequence[Replicates], training: Columns | None
    ) -> list[Array]:
        task = _gram_with_itself if training is None else _gram_with_training
        return x.reduce(partial(task, batches), bits, partner=training).sums

    def basis(
        self, backend: Backend, features: Array, batch: Replicates, weights: np.ndarray, whole: bool
    ) -> Array:
        n = features.shape[1]
        row_weights = weights[batch.folds]
        most_rows = np.count_nonzero(row_weights, axis=1).max()
        if most_rows == n:
            grams, roots = _weighted(backend, features, row_weights)
            return _dual_basis(backend, grams, batch, row_weights, whole) * roots

        # Solve only for each replicate's training rows, padded with rows that have no weight.
        rows = np.argsort(row_weights == 0, axis=1, kind="stable")[:, :most_rows]
        row_weights = np.take_along_axis(row_weights, rows, axis=1)
        replicate = backend.asarray(np.arange(len(batch))[:, None])
        row = backend.asarray(rows)
        grams = features[replicate[:, :, None], row[:, :, None], row[:, None]]
        grams, roots = _weighted(backend, grams, row_weights)
        basis = _dual_basis(backend, grams, batch, row_weights, whole) * roots

        on_all_rows = backend.xp.zeros((len(batch), basis.shape[1], n))
        on_all_rows[replicate, :, row] = basis.transpose(0, 2, 1)
        return on_all_rows

    def back_project(
        self,
        x: Columns,
        bits: Array,
        batches: Sequence[Replicates],
        coefficients: Sequence[Array],
        folds: int,
    ) -> Array:
        duals = x.backend.xp.concatenate(coefficients)
        if x.source.distributed:
            (duals,) = x.backend.download([duals])
        owners = np.concatenate([batch.folds for batch in batches])
        slots = np.concatenate([batch.slots for batch in batches])
        (coef,) = x.reduce(partial(_duals_to_columns, duals, owners, slots, folds), bits).per_column
        return coef

    def matrix(self, x: Columns, single: Replicates, basis: Array) -> np.ndarray:
        return basis[0] @ x.backend.standardise(x.whole(), 0).T


def _gram_with_itself(
    batches: Sequence[Replicates], backend: Backend, tile: Tile, bits: Array
) -> Results:
    return Results(sums=backend.gram(tile, tile, bits, batches), per_column=[])


def _gram_with_training(
    batches: Sequence[Replicates], backend: Backend, new: Tile, training: Tile, bits: Array
) -> Results:
    return Results(sums=backend.gram(training, new, bits, batches), per_column=[])


def _weighted(backend: Backend, grams: Array, row_weights: np.ndarray) -> tuple[Array, Array]:
    """The Gram matrices (B, n, n) of the rows times their root weights, and those (B, 1, n)."""
    roots = backend.asarray(np.sqrt(row_weights))[:, None]
    return grams * (roots * roots.transpose(0, 2, 1)), roots


def _dual_basis(
    backend: Backend, grams: Array, batch: Replicates, row_weights: np.ndarray, whole: bool
) -> Array:
    """(B, M, n): the principal directions, as combinations of the weighted rows."""
    if whole:
        return _inverse_root(backend, grams, row_weights)
    vectors, values = _leading(backend, grams, batch)
    signs = _orientation(backend, vectors @ _ramp(backend, row_weights))
    return vectors * (signs / backend.xp.sqrt(values)[:, :, None])


def _inverse_root(backend: Backend, grams: Array, row_weights: np.ndarray) -> Array:
    """L^-1, where L L' = XX'. Then L^-1 X is a rotation of all the principal directions.

    Ridge regression does not see a rotation, so a setting that uses every component needs no
    eigenvectors. Centring and padding leave known null directions, which are filled first.
    """
    xp = backend.xp
    count, order, _ = grams.shape
    centring = backend.asarray(np.sqrt(row_weights / row_weights.sum(axis=1, keepdims=True)))
    is_padding = row_weights == 0
    diagonal = backend.asarray(is_padding + order * _JITTER)
    eye = xp.eye(order)
    scale = xp.maximum((grams * eye).max(axis=(1, 2), keepdims=True), 1.0)
    filled = grams + scale * (centring[:, :, None] * centring[:, None] + eye * diagonal[:, None])
    return backend.solve_triangular(backend.cholesky(filled), xp.tile(eye, (count, 1, 1)))


def _duals_to_columns(
    duals: Array,  # (B, T, n)
    owners: np.ndarray,  # (B,), increasing: each replicate's fold
    slots: np.ndarray,  # (B,)
    folds: int,
    backend: Backend,
    tile: Tile,
    bits: Array,
) -> Results:
    """(folds, T, K): each column's products with the duals of the replicates that keep it."""
    xp = backend.xp
    duals = backend.asarray(duals)
    responses = duals.shape[1]
    width, n = tile.values.shape
    coef = xp.zeros((folds, responses, width))
    if width == 0:
        return Results(sums=[], per_column=[coef])

    def multiply(fold: int, replicates: slice, columns: slice) -> Results:
        fold_duals = duals[replicates]
        products = fold_duals.reshape(-1, n) @ backend.standardise(tile[columns], fold).T
        products = products.reshape(len(fold_duals), responses, -1)
        is_kept = unpack(xp, bits[:, columns], slots[replicates])
        return Results(sums=[], per_column=[(products * is_kept[:, None]).sum(axis=0)])

    for fold, replicates in _fold_spans(owners).items():
        products_per_column = len(slots[replicates]) * responses
        spans = backend.spans(width, duals.itemsize * max(n, products_per_column))
        pieces = backend.map(partial(multiply, fold, replicates), spans)
        coef[fold] = merge(xp, pieces).per_column[0]
    return Results(sums=[], per_column=[coef])


def _leading(backend: Backend, grams: Array, batch: Replicates) -> tuple[Array, Array]:
    """The top eigenvectors, as rows (B, M, f), and their eigenvalues (B, M).

    Past a replicate's m, or its rank, the vectors are 0 and the values are 1.
    """
    order = grams.shape[1]
    values, vectors = backend.eigh(grams)
    components = np.arange(batch.order)
    largest_first = backend.asarray(np.maximum(order - 1 - components, 0))
    values = values.take(largest_first, axis=1)
    vectors = vectors.transpose(0, 2, 1).take(largest_first, axis=1)

    within_m = backend.asarray(components < np.minimum(batch.dims, order)[:, None])
    within_rank = values > values[:, :1] * (order * _NULL_EIGENVALUE)
    wanted = within_m & within_rank
    return vectors * wanted[:, :, None], backend.xp.where(wanted, values, 1.0)


def _ramp(backend: Backend, row_weights: np.ndarray) -> Array:
    """(B, n, 1): a vector that rises along each replicate's training rows."""
    places = np.maximum(np.cumsum(row_weights > 0, axis=1) - 1, 0)
    return backend.asarray(np.sqrt(places)[:, :, None])


def _orientation(backend: Backend, trends: Array) -> Array:
    """Signs that make the components' products with `_ramp` positive, so that all solvers agree."""
    return backend.xp.where(trends < 0, -1.0, 1.0)


def _fold_spans(owners: np.ndarray) -> dict[int, slice]:
    """Where each fold's replicates are, given their folds in increasing order."""
    folds, starts, counts = np.unique(owners, return_index=True, return_counts=True)
    return {
        int(fold): slice(start, start + count)
        for fold, start, count in zip(folds, starts, counts, strict=True)
    }
