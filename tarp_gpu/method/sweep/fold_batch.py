"""Some folds' responses on a backend, and the map A that takes out the mean and the covariates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tarp_gpu.backends.base import Backend, Result
from tarp_gpu.method.sweep.constants import LEAST_PENALTY
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.sources.base import Array, split


class FoldBatch:
    """The `Targets` of B folds, for the r rows that any of them trains on.

    `Targets` defines the A and the U that are named here.
    """

    def __init__(
        self, backend: Backend, targets: Targets, meter: Meter, iterates: bool = False
    ) -> None:
        is_trained: Array = targets.roots.any(axis=0)
        roots = targets.roots[:, None, is_trained]
        basis = targets.basis[:, :, is_trained]
        y = targets.y[:, :, is_trained] * roots
        y -= (y @ basis.swapaxes(1, 2)) @ basis

        def sent(array: np.ndarray) -> Array:
            return backend.asarray(np.ascontiguousarray(array))

        self.backend = backend
        self.meter = meter  # the solvers tell it their flops
        self.iterates = iterates  # whether to try conjugate gradients before Cholesky factors
        self.n = len(is_trained)
        self.rows = np.flatnonzero(is_trained)  # (r,), on the host
        self.row_weights = targets.roots**2  # (B, n), on the host: 0 for a held-out row
        self.sizes = (roots**2).sum(axis=2)  # (B, 1): each fold's total weight
        self.y = sent(y)  # (B, T, r): A y
        self.targets = targets  # on the host
        self._sent_rows = None if is_trained.all() else sent(self.rows)
        self._is_unweighted = (roots == 1).all()
        self._roots = sent(roots)
        self._basis = sent(basis)
        self._basis_transposed = sent(basis.swapaxes(1, 2))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, folds: slice) -> FoldBatch:
        """Some of them, to be solved by Cholesky factors."""
        return FoldBatch(self.backend, self.targets[folds], self.meter)

    def safe_penalties(
        self,
        penalties: np.ndarray,  # (C,)
        total_variance: np.ndarray | float = 1.0,  # (B, 1): at least the sum of the features'
    ) -> np.ndarray:
        """(B, C): for the targets' noise, and raised where rounding could spoil the equations."""
        # X is standardised on all rows, so a fold without the heavy ones can have all its variance.
        largest_traces = np.maximum(self.sizes, self.targets.size)
        least = LEAST_PENALTY * total_variance * largest_traces
        return np.maximum(self.targets.noise * penalties, least)

    def training_rows(self, values: Array) -> Array:
        """From n rows to r, along the last axis."""
        return values if self._sent_rows is None else values.take(self._sent_rows, axis=-1)

    def residuals(self, values: Array) -> Array:
        """(B, J, r): A times values (B or 1, J, n)."""
        trained = self.training_rows(values)
        if trained is values or len(trained) < len(self):
            return self._projected(trained * self._roots)
        trained *= self._roots  # a copy already
        return self._projected(trained)

    def row_coefficients(self, solutions: Array) -> Array:
        """(B, J, n): A' times solutions (B, J, r). Times the features, they give the features'."""
        trained = self._projected(solutions.copy())
        trained *= self._roots
        if self._sent_rows is None:
            return trained
        coefficients = self.backend.xp.zeros((*solutions.shape[:2], self.n))
        coefficients[:, :, self._sent_rows] = trained
        return coefficients

    def residual_grams(self, grams: Array) -> Array:
        """(B, r, r): A G A', for grams (B or 1, r, r), which it may overwrite.

        With M for G between the roots of the weights, and H = U M - U M U'U / 2, that is
        M - U'H - H'U, which changes M in one pass.
        """
        xp = self.backend.xp
        matrices = grams if len(grams) == len(self) else grams.repeat(len(self), axis=0)
        if not self._is_unweighted:
            matrices *= self._roots
            matrices *= self._roots.swapaxes(1, 2)
        along = self._basis @ matrices
        along -= 0.5 * (along @ self._basis_transposed) @ self._basis
        left = xp.concatenate([self._basis, along], axis=1)
        right = xp.concatenate([along, self._basis], axis=1)
        matrices -= left.swapaxes(1, 2) @ right
        return matrices

    def _projected(self, values: Array) -> Array:
        """Takes U'U of the values away from them, in place."""
        along = values @ self._basis_transposed
        # With the mean alone, this is an outer product, at which NumPy's matmul is slow.
        values -= along * self._basis if along.shape[2] == 1 else along @ self._basis
        return values


def over_folds(
    backend: Backend,
    targets: Targets,
    meter: Meter,
    iterates: bool,
    nbytes: int,  # of the largest array that a fold holds, if it is factorised
    task: Callable[[FoldBatch, slice], Result],
    traits: int = 1,  # for `Targets.as_folds`
) -> list[Result]:
    """`task(batch, which folds)` for batches of folds.

    Folds that iterate are one batch, so that each product with X serves them all. Otherwise a batch
    has every trait's copy of its folds, which train on the same rows.
    """
    count = len(targets) // traits
    at_once = count if iterates else backend.batch_size(count, traits * nbytes)
    spans = split(len(targets), traits * at_once)

    def of_batch(span: slice) -> Result:
        return task(FoldBatch(backend, targets[span], meter, iterates), span)

    return list(backend.map(of_batch, spans))
