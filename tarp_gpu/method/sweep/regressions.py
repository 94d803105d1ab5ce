"""Ridge regressions of a batch of folds, as equations for the solver.

A regression on k features has k equations, or one for each training row. Both give the same
coefficients, so the smaller set is used.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Result
from tarp_gpu.method.sweep import solver
from tarp_gpu.method.sweep.constants import LEAST_PENALTY
from tarp_gpu.method.sweep.solver import Equations
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.sources.base import Array, split


class System(NamedTuple):
    """A regression that is ready for any penalty."""

    equations: Equations
    coefficients: Callable[[Array], Array]  # from the equations' solutions


class FoldBatch:
    """The `Targets` of B folds on a backend, for the rows that any of them trains on.

    `Targets` defines the A and the U that are named here.
    """

    def __init__(self, backend: Backend, targets: Targets) -> None:
        is_trained: Array = targets.roots.any(axis=0)
        roots = targets.roots[:, None, is_trained]
        basis = targets.basis[:, :, is_trained]
        y = targets.y[:, is_trained] * roots
        y -= (y @ basis.swapaxes(1, 2)) @ basis

        def sent(array: np.ndarray) -> Array:
            return backend.asarray(np.ascontiguousarray(array))

        self.backend = backend
        self.n = len(is_trained)
        self.row_weights = targets.roots**2  # (B, n), on the host: 0 for a held-out row
        self.sizes = (roots**2).sum(axis=2)  # (B, 1): each fold's total weight
        # X is standardised on all rows, so a fold without the heavy ones can have all its variance.
        self._largest_traces = np.maximum(self.sizes, targets.size)
        self._rows = None if is_trained.all() else sent(np.flatnonzero(is_trained))
        self._roots = sent(roots)
        self._basis = sent(basis)
        self._basis_transposed = sent(basis.swapaxes(1, 2))
        self.y = sent(y.swapaxes(1, 2))  # (B, training rows, T): A y

    def solve(
        self,
        equations: Equations,
        penalties: Sequence[float],
        total_variance: np.ndarray | float = 1.0,  # (B, 1): at least the sum of the features'
    ) -> Array:
        """(B, C T, k): the solutions for each penalty."""
        least = LEAST_PENALTY * total_variance * self._largest_traces
        return solver.solve(self.backend, equations, np.maximum(penalties, least))

    def of_gram(self, gram: Array) -> System:
        """The regression on features whose products between rows are `gram` (n, n).

        Its coefficients (B, C T, n) are for the rows: times the features, they give the features'.
        """
        if self._rows is None:
            return self.by_rows(gram[None])
        trained = self.by_rows(self.training_rows(gram[self._rows])[None])

        def for_all_rows(solutions: Array) -> Array:
            coefficients = self.backend.xp.zeros((*solutions.shape[:2], self.n))
            coefficients[:, :, self._rows] = trained.coefficients(solutions)
            return coefficients

        return System(trained.equations, for_all_rows)

    def by_rows(self, grams: Array) -> System:
        """As `of_gram`, for the training rows alone, and for one Gram matrix or B."""
        one_sided = self.residuals(grams).swapaxes(1, 2)
        equations = Equations(self.residuals(one_sided), self.y)
        return System(equations, lambda solutions: self._projected(solutions) * self._roots)

    def training_rows(self, values: Array) -> Array:
        """Along the last axis."""
        return values if self._rows is None else values.take(self._rows, axis=-1)

    def residuals(self, values: Array) -> Array:
        """A applied along the last axis, which runs over the training rows."""
        return self._projected(values * self._roots)

    def _projected(self, values: Array) -> Array:
        """Takes U'U of the values away from them, in place."""
        values -= (values @ self._basis_transposed) @ self._basis
        return values


class Regressions:
    """Regressions of a batch of folds on features (B or 1, k, n), under any prior variances."""

    def __init__(self, folds: FoldBatch, features: Array) -> None:
        self._folds = folds
        self._features = folds.training_rows(features)
        self._by_columns: Equations | None = None
        _, width, rows = self._features.shape
        if width <= rows:
            residuals = folds.residuals(self._features)
            self._by_columns = Equations(residuals @ residuals.swapaxes(1, 2), residuals @ folds.y)
            self._features = None  # every prior only rescales these equations

    def system(self, prior_sds: Array = None) -> System:
        """For coefficients with these prior sds (B, k), or with 1."""
        if self._by_columns is None:
            return self._by_rows(prior_sds)
        if prior_sds is None:
            return System(self._by_columns, lambda solutions: solutions)
        down = prior_sds[:, :, None]
        across = prior_sds[:, None]
        matrices, sides = self._by_columns
        equations = Equations(matrices * (down * across), sides * down)
        return System(equations, lambda solutions: solutions * across)

    def coefficients(
        self,
        penalties: Sequence[float],
        prior_sds: Array = None,
        total_variance: np.ndarray | float = 1.0,
    ) -> Array:
        """(B, C T, k)."""
        system = self.system(prior_sds)
        return system.coefficients(self._folds.solve(system.equations, penalties, total_variance))

    def _by_rows(self, prior_sds: Array) -> System:
        scaled = self._features if prior_sds is None else self._features * prior_sds[:, :, None]
        scaled = scaled.swapaxes(1, 2)
        of_rows = self._folds.by_rows(scaled @ scaled.swapaxes(1, 2))

        def coefficients(solutions: Array) -> Array:
            for_scaled = of_rows.coefficients(solutions) @ scaled
            return for_scaled if prior_sds is None else for_scaled * prior_sds[:, None]

        return System(of_rows.equations, coefficients)


def over_folds(
    backend: Backend, targets: Targets, nbytes: int, task: Callable[[FoldBatch, slice], Result]
) -> list[Result]:
    """`task(batch, which folds)` for batches of folds, where a fold holds an array of `nbytes`."""
    spans = split(len(targets), backend.batch_size(len(targets), nbytes))
    return list(backend.map(lambda span: task(FoldBatch(backend, targets[span]), span), spans))
