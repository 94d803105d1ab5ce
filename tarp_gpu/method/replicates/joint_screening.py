"""Utilities that see columns which matter only jointly: HOLP and its reweighted form."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.correlation import orthonormal_rows
from tarp_gpu.runtime.memory.replicates import require_room_for_joint_screening
from tarp_gpu.runtime.shards import Results, Task, merge
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array

_REWEIGHTING_ROUNDS = 13  # each concentrates the weights on fewer columns
_REWEIGHTING_PENALTY = 0.05  # a ratio of noise to signal, since the prior variances sum to 1


def joint_utilities(
    backend: Backend, problem: Problem, folds: Folds, name: str, varies: Array
) -> Array:
    """(F, p) for "holp" or "reweighted". `varies` (F, p) marks the columns that vary."""
    xp = backend.xp
    n, p = problem.source.shape
    require_room_for_joint_screening(n)
    x = Columns(backend, problem.source, np.arange(p), weights=folds.weights)
    covariates, targets = orthonormal_rows(problem, folds)

    utilities = []
    for fold, size in enumerate(folds.sizes):
        ridge = _Ridge(x, fold, folds.weights[fold], covariates[fold], targets[fold])
        if name == "holp":
            utilities.append(ridge.norms(xp.ones(p), penalty=math.sqrt(size) + math.sqrt(p)))
        else:
            utilities.append(_reweighted(xp, ridge, varies[fold]))
    return xp.stack(utilities)


def _reweighted(xp: Any, ridge: _Ridge, varies: Array) -> Array:
    """(p,). Each round's prior variances are the sizes of the last round's coefficients."""
    variances = _normalised(xp, varies.astype(np.float64))
    for _ in range(_REWEIGHTING_ROUNDS):
        variances = _normalised(xp, variances * ridge.norms(variances, _REWEIGHTING_PENALTY))
    return variances


def _normalised(xp: Any, weights: Array) -> Array:
    return weights / xp.maximum(weights.sum(), np.finfo(np.float64).tiny)


class _Ridge:
    """Ridge regressions on one fold, of targets on what the covariates leave of X."""

    def __init__(
        self,
        x: Columns,
        fold: int,
        weights: np.ndarray,  # (n,)
        covariates: np.ndarray,  # (c, n), orthonormal
        targets: np.ndarray,  # (T, n)
    ) -> None:
        backend = x.backend
        self.backend = backend
        self.x = x
        self.fold = fold
        self.root_weights = backend.asarray(np.sqrt(weights))
        self.covariates = backend.asarray(covariates)
        self.targets = backend.asarray(targets.T[None])
        # Columns that do not fit one tile are read and standardised again for each product.
        self.standard = backend.standardise(x.whole(), fold) if x.fits else None

    def norms(self, variances: Array, penalty: float) -> Array:
        """(p,): |X'(X V X' + penalty I)^-1 y| over the targets y, for prior variances V (p,)."""
        backend = self.backend
        gram = self._gram(variances)
        factor = backend.cholesky((gram + penalty * backend.xp.eye(len(gram)))[None])
        whitened = backend.solve_triangular(factor, self.targets)
        dual = backend.solve_triangular(factor, whitened, transpose=True)[0]
        dual = dual * self.root_weights[:, None]
        if self.x.source.distributed:
            (dual,) = backend.download([dual])
        (norms,) = self._over_columns(partial(_product_norms, dual)).per_column
        return norms

    def _gram(self, variances: Array) -> Array:
        """X V X' (n, n) of the weighted rows, with the covariates taken out of both sides."""
        (gram,) = self._over_columns(_scaled_gram, self.backend.xp.sqrt(variances)).sums
        gram *= self.root_weights[:, None] * self.root_weights
        covariates = self.covariates
        if len(covariates):
            gram -= covariates.T @ (covariates @ gram)
            gram -= (gram @ covariates.T) @ covariates
        return gram

    def _over_columns(self, task: Task, *per_column: Array) -> Results:
        """Merge `task(backend, standardised columns, *per_column)` over all of X."""
        if self.standard is not None:
            return task(self.backend, self.standard, *per_column)
        return self.x.reduce(partial(_on_standardised, task, self.fold), *per_column)


def _on_standardised(
    task: Task, fold: int, backend: Backend, tile: Tile, *per_column: Array
) -> Results:
    return task(backend, backend.standardise(tile, fold), *per_column)


def _scaled_gram(backend: Backend, standard: Array, scales: Array) -> Results:
    """The products (n, n) between the rows, of columns (K, n) times their scales (K,)."""
    width, n = standard.shape

    def product(span: slice) -> Results:
        scaled = standard[span] * scales[span, None]
        return Results(sums=[scaled.T @ scaled], per_column=[])

    # Each span gives a whole n x n matrix, so they are twice the usual length.
    spans = backend.spans(width, n * standard.itemsize // 2)
    return merge(backend.xp, backend.map(product, spans))


def _product_norms(dual: Array, backend: Backend, standard: Array) -> Results:
    products = standard @ backend.asarray(dual)
    norms = backend.xp.sqrt((products * products).sum(axis=1))
    return Results(sums=[], per_column=[norms])
