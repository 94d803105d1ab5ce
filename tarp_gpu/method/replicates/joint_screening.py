"""Utilities that see columns which matter only jointly: HOLP and its reweighted form."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.correlation import orthonormal_rows
from tarp_gpu.runtime.limits import require_memory
from tarp_gpu.runtime.shards import Results, merge
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array

ROUNDS = 13
RIDGE = 0.05


def joint_utilities(
    backend: Backend, problem: Problem, folds: Folds, name: str, varies: Array
) -> Array:
    """(F, p) for "holp" or "reweighted", where `varies` (F, p) marks the columns that do."""
    (n, p), xp = problem.source.shape, backend.xp
    require_memory(
        40 * n * n, f"This screening needs {n} x {n} matrices", 'screening="correlation"'
    )
    x = Columns(backend, problem.source, np.arange(p), weights=folds.weights)
    covariates, targets = orthonormal_rows(problem, folds)
    utilities = []
    for f, size in enumerate(folds.sizes):
        ridge_fit = _RidgeFits(x, f, np.sqrt(folds.weights[f]), covariates[f], targets[f])
        if name == "holp":
            utilities.append(ridge_fit.norms(xp.ones(p), math.sqrt(size) + math.sqrt(p)))
            continue
        # Each round's prior variances are the sizes of the last one's coefficients.
        weights = _normalised(xp, varies[f].astype(np.float64))
        for _ in range(ROUNDS):
            weights = _normalised(xp, weights * ridge_fit.norms(weights, RIDGE))
        utilities.append(weights)
    return xp.stack(utilities)


def _normalised(xp: Array, weights: Array) -> Array:
    return weights / xp.maximum(weights.sum(), np.finfo(np.float64).tiny)


class _RidgeFits:
    """Ridge regressions on one fold, of targets (T, n) on what covariates (c, n) leave of X."""

    def __init__(
        self, x: Columns, fold: int, roots: np.ndarray, covariates: np.ndarray, targets: np.ndarray
    ) -> None:
        self.x, self.fold, self.backend = x, fold, x.backend
        self.roots, self.covariates, self.targets = map(
            x.backend.asarray, (roots, covariates, targets.T[None])
        )
        self.standard = x.backend.standardise(x.whole(), fold) if x.fits else None

    def norms(self, weights: Array, ridge: float) -> Array:
        """|X'(X W X' + ridge I)^-1 y| for each column."""
        backend, q, roots = self.backend, self.covariates, self.roots
        gram = self._over_columns(_weighted_gram, backend.xp.sqrt(weights))[0][0]
        gram *= roots[:, None] * roots
        if len(q):
            gram -= q.T @ (q @ gram)
            gram -= (gram @ q.T) @ q
        factor = backend.cholesky((gram + ridge * backend.xp.eye(len(gram)))[None])
        half = backend.solve_triangular(factor, self.targets)
        dual = backend.solve_triangular(factor, half, transpose=True)[0] * roots[:, None]
        sent = backend.download([dual])[0] if self.x.source.distributed else dual
        return self._over_columns(partial(_product_norms, sent))[1][0]

    def _over_columns(self, task: Array, *per_column: Array) -> Results:
        if self.standard is not None:
            return task(self.backend, self.standard, *per_column)
        return self.x.reduce(partial(_standardised, task, self.fold), *per_column)


def _standardised(task: Array, fold: int, backend: Backend, tile: Tile, *arrays: Array) -> Results:
    return task(backend, backend.standardise(tile, fold), *arrays)


def _weighted_gram(backend: Backend, standard: Array, roots: Array) -> Results:
    def product(span: slice) -> Results:
        scaled = standard[span] * roots[span, None]
        return [scaled.T @ scaled], []

    spans = backend.spans(standard.shape[0], 8 * standard.shape[1] // 2)
    return merge(backend.xp, backend.map(product, spans))


def _product_norms(dual: Array, backend: Backend, standard: Array) -> Results:
    products = standard @ backend.asarray(dual)
    return [], [backend.xp.sqrt((products * products).sum(axis=1))]
