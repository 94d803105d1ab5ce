"""Utilities that see columns which matter only jointly: HOLP and its reweighted form."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.dispatch import add, join, merge_all
from tarp_gpu.method.limits import require_memory
from tarp_gpu.method.tiles import Standardised
from tarp_gpu.sources.base import Array

_ROUNDS = 13
_RIDGE = 0.05


def holp(x: Standardised, train: np.ndarray, targets: np.ndarray) -> Array:
    """|X'(XX' + lambda I)^-1 y|, for targets (T, n_train)."""
    p = x.source.shape[1]
    return _ridge_norms(x, train, targets, x.backend.xp.ones(p), math.sqrt(len(train)) + p**0.5)


def reweighted(x: Standardised, train: np.ndarray, targets: np.ndarray) -> Array:
    """Weights that sum to 1, from ridge fits that each penalise by the previous one's size."""
    xp = x.backend.xp
    weights = (x.weight > 0).astype(np.float64)
    for _ in range(_ROUNDS):
        weights = _normalised(xp, weights)
        weights = weights * _ridge_norms(x, train, targets, weights, _RIDGE)
    return _normalised(xp, weights)


def _normalised(xp: Array, weights: Array) -> Array:
    return weights / xp.maximum(weights.sum(), np.finfo(np.float64).tiny)


def _ridge_norms(
    x: Standardised, train: np.ndarray, targets: np.ndarray, weights: Array, ridge: float
) -> Array:
    """|X'(X W X' + ridge I)^-1 y| for each column."""
    backend, xp, n = x.backend, x.backend.xp, x.source.shape[0]
    require_memory(
        32 * n * n, f"This screening needs {n} x {n} matrices", 'screening="correlation"'
    )
    rows = backend.asarray(train)
    (gram,) = x.reduce(_weighted_gram, [xp.sqrt(weights)], add)
    factor = backend.cholesky((gram[rows][:, rows] + ridge * xp.eye(len(train)))[None])
    half = backend.solve_triangular(factor, backend.asarray(targets.T[None]))
    dual = backend.to_host(backend.solve_triangular(factor, half, transpose=True))[0]
    spread = np.zeros((n, len(targets)))
    np.add.at(spread, train, dual)
    return x.reduce(partial(_product_norms, spread), [], join)[0]


def _weighted_gram(backend: Backend, tile: Array, roots: Array) -> list[Array]:
    def product(span: slice) -> list[Array]:
        scaled = tile[span] * roots[span, None]
        return [scaled.T @ scaled]

    spans = backend.spans(tile.shape[0], 8 * tile.shape[1] // 2)
    return merge_all(backend, backend.map(product, spans), add)


def _product_norms(dual: np.ndarray, backend: Backend, tile: Array) -> list[Array]:
    products = tile @ backend.asarray(dual)
    return [backend.xp.sqrt((products * products).sum(axis=1))]
