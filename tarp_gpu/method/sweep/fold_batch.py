"""Some folds' responses on a backend, and the map A that takes out the mean and the covariates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tarp_gpu.backends.base import Backend, Penalties, Projector, Result
from tarp_gpu.method.sweep.constants import LEAST_PENALTY
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.sources.base import Array, split


class FoldBatch:
    """The `Targets` of B folds, for the r rows that any of them trains on.

    `Targets` defines the A and the U that are named here.
    """

    def __init__(
        self,
        backend: Backend,
        targets: Targets,
        meter: Meter,
        iterates: bool = False,
        total_variance: np.ndarray | float = 1.0,  # (B,): at least the sum of the features'
    ) -> None:
        is_trained: Array = targets.roots.any(axis=0)
        roots = np.ascontiguousarray(targets.roots[:, None, is_trained])
        basis = np.ascontiguousarray(targets.basis[:, :, is_trained])
        y = np.ascontiguousarray(targets.y[:, :, is_trained] * roots)
        y -= (y @ basis.swapaxes(1, 2)) @ basis
        sizes = (roots**2).sum(axis=2)
        # X is standardised on all rows, so a fold without the heavy ones can have all its variance.
        largest_traces = total_variance * np.maximum(sizes[:, 0], targets.size)

        self.backend = backend
        self.meter = meter  # the solvers tell it their flops
        self.iterates = iterates  # whether to try conjugate gradients before Cholesky factors
        self.n = len(is_trained)
        self.rows = np.flatnonzero(is_trained)  # (r,), on the host
        self.row_weights = targets.roots**2  # (B, n), on the host: 0 for a held-out row
        self.targets = targets  # on the host
        self._floors = LEAST_PENALTY * largest_traces
        sent = backend.send(y, sizes, self._floors, self.rows, roots, basis)
        self.y = sent[0]  # (B, T, r): A y
        self.sizes = sent[1]  # (B, 1): each fold's total weight
        self._sent_floors = sent[2]
        self.projector = Projector(self.n, None if is_trained.all() else sent[3], *sent[4:])

    def __len__(self) -> int:
        return len(self.row_weights)

    def __getitem__(self, folds: slice) -> FoldBatch:
        """Some of them, to be solved by Cholesky factors."""
        return FoldBatch(self.backend, self.targets[folds], self.meter)

    def penalties(self, values: np.ndarray) -> Penalties:
        """For the targets' noise, and raised where rounding could spoil the equations."""
        return Penalties(self.targets.noise * values, self._sent_floors)

    def penalties_by_fold(self, values: np.ndarray) -> np.ndarray:
        """(B, C): the same, on the host."""
        return np.maximum(self.targets.noise * values, self._floors[:, None])

    def residuals(self, values: Array) -> Array:
        """(B, J, r): A times values (B or 1, J, n)."""
        return self.backend.residuals(self.projector, values)

    def row_coefficients(self, solutions: Array) -> Array:
        """(B, J, n): A' times solutions (B, J, r). Times the features, they give the features'."""
        return self.backend.row_coefficients(self.projector, solutions)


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
