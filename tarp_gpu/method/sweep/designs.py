"""What a batch of folds regresses on, in the two forms that the solvers need.

A design is features Z with prior variances V. With K = Z'VZ, the products between rows, a ridge
regression solves (A K A' + penalty I) u = A y, and its coefficients are V Z A'u. Conjugate
gradients only multiply by K. Cholesky factors need the equations written out: those r, or one for
each of k features if that is fewer. `weighted_columns.py` has the design on listed columns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Equations, Lists, Tile
from tarp_gpu.method.sweep.fold_batch import FoldBatch
from tarp_gpu.runtime.memory.sweep import COPIES_OF_EQUATIONS
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


class Fit(NamedTuple):
    """J regressions in each of B folds."""

    coef: Array  # (B, J, k). A design that knows only K gives A'u (B, J, n) instead
    fitted: Array  # (B, J, n): X's part of the fitted values of every row


class System(NamedTuple):
    """Equations that are ready for any penalty."""

    equations: Equations
    fit: Callable[[Array], Fit]  # from their solutions (B, J, m)

    def without_scales(self) -> System:
        """The same, with any scales multiplied into the matrices and the sides."""
        matrices, sides, scales = self.equations
        if scales is None:
            return self
        across = scales[:, None]
        return System(
            equations=Equations(matrices * (across.swapaxes(1, 2) * across), sides * across),
            fit=lambda solutions: self.fit(solutions * across),
        )


class Costs(NamedTuple):
    """What a design asks of each solver, for one fold."""

    order: int  # m, the number of its written equations
    step_flops: float  # to multiply one vector by K
    writing_flops: float
    writing_bytes: float  # of all that is held until the equations are solved


class Design(ABC):
    folds: FoldBatch

    @property
    @abstractmethod
    def costs(self) -> Costs: ...

    @abstractmethod
    def fit_of(self, row_coefficients: Array) -> Fit:
        """From A'u (B, J, n)."""

    def times(self, vectors: Array) -> Array:
        """(B, J, n): K times vectors (B, J, n)."""
        return self.fit_of(vectors).fitted

    def residual_product(self, vectors: Array) -> Array:
        """(B, J, r): A K A' times vectors (B, J, r)."""
        return self.folds.residuals(self.times(self.folds.row_coefficients(vectors)))

    @abstractmethod
    def system(self, is_rough: bool = False) -> System:
        """Its equations, written out. The caller must not change them.

        If it `is_rough`, every penalty will be large enough to hide the rounding of float32.
        """

    @abstractmethod
    def of_folds(self, which: slice) -> Design:
        """For `folds[which]`."""


def by_rows(folds: FoldBatch, grams: Array, fit_of: Callable[[Array], Fit]) -> System:
    """An equation for each training row, from K (B or 1, r, r) between those, which is used up."""

    def fit(solutions: Array) -> Fit:
        return fit_of(folds.row_coefficients(solutions))

    return System(Equations(folds.backend.residual_grams(folds.projector, grams), folds.y), fit)


def by_columns(folds: FoldBatch, features: Array, sizes: np.ndarray | None = None) -> System:
    """An equation for each of the features (B or 1, k, n), whose prior variances are 1.

    Past each fold's `sizes`, its features are all 0.
    """
    residuals = folds.residuals(features)
    sides = (residuals @ folds.y.swapaxes(1, 2)).swapaxes(1, 2)
    return System(
        equations=Equations(folds.backend.square(residuals, sizes), sides),
        fit=lambda coef: Fit(coef, coef @ features),
    )


def of_features(folds: FoldBatch, features: Array, sizes: np.ndarray) -> System:
    """The smaller set of equations for features (B, k, n), whose prior variances are 1."""
    if features.shape[1] <= len(folds.rows):
        return by_columns(folds, features, sizes)

    def fit_of(row_coefficients: Array) -> Fit:
        coef = row_coefficients @ features.swapaxes(1, 2)
        return Fit(coef, coef @ features)

    trained = folds.projector.training_rows(features)
    return by_rows(folds, trained.swapaxes(1, 2) @ trained, fit_of)


@dataclass(frozen=True, eq=False)
class KnownGram(Design):
    """Features whose K is in memory."""

    folds: FoldBatch
    grams: Array  # (B, n, n), or (1, n, n) if the folds share it. In float32 only if they iterate

    @property
    def costs(self) -> Costs:
        order = len(self.folds.rows)
        return Costs(
            order=order,
            step_flops=2 * self.folds.n**2,
            writing_flops=0,
            writing_bytes=COPIES_OF_EQUATIONS * 8 * order**2,
        )

    def fit_of(self, row_coefficients: Array) -> Fit:
        backend = self.folds.backend
        vectors = row_coefficients.reshape(len(self.grams), -1, self.folds.n)
        if self.folds.iterates:
            fitted = backend.dots(self._tile, self._positions, vectors)
        else:
            fitted = vectors @ self.grams
        return Fit(row_coefficients, fitted.reshape(row_coefficients.shape))

    def system(self, is_rough: bool = False) -> System:
        return self._system

    def of_folds(self, which: slice) -> KnownGram:
        grams = self.grams if len(self.grams) == 1 else self.grams[which]
        return KnownGram(self.folds[which], grams)

    @cached_property
    def _system(self) -> System:
        """Several kinds start from it."""
        folds = self.folds
        rows = folds.projector.rows
        trained = self.grams.copy() if rows is None else self.grams.take(rows, 1).take(rows, 2)
        return by_rows(folds, trained.astype(np.float64, copy=False), self.fit_of)

    @cached_property
    def _tile(self) -> Tile:
        """K as columns, for `dots`: with so few vectors, BLAS would spend its time repacking K."""
        return Tile.of_standard(self.folds.backend.xp, self.grams.reshape(-1, self.folds.n))

    @cached_property
    def _positions(self) -> np.ndarray:
        """Always the same array, so that a device uploads it only once."""
        return self._tile.columns.reshape(len(self.grams), -1)


@dataclass(frozen=True, eq=False)
class StreamedColumns(Design):
    """Columns whose K is too large. Each product reads them all."""

    folds: FoldBatch
    x: Columns
    row_set: int  # whose units they have
    variances: np.ndarray  # (p,)

    @property
    def costs(self) -> Costs:
        n, p = self.x.source.shape
        return Costs(order=n, step_flops=4 * n * p, writing_flops=np.inf, writing_bytes=np.inf)

    def fit_of(self, row_coefficients: Array) -> Fit:
        vectors = row_coefficients.reshape(1, -1, self.folds.n)
        if self.x.source.distributed:
            vectors = to_host(self.folds.backend, vectors)
        (sums,) = self.x.reduce(partial(_round_trip, self.row_set, vectors), self.variances).sums
        return Fit(row_coefficients, sums.reshape(row_coefficients.shape))

    def system(self, is_rough: bool = False) -> System:
        raise MemoryError("These equations are too many to write out.")

    def of_folds(self, which: slice) -> StreamedColumns:
        return replace(self, folds=self.folds[which])


def _round_trip(
    row_set: int, vectors: Array, backend: Backend, tile: Tile, variances: Array
) -> Results:
    lists = Lists(tile.of_fold(row_set), np.arange(len(variances))[None], variances[None])
    return Results(sums=[backend.round_trip(lists, backend.asarray(vectors)).fitted], per_column=[])
