"""A batch's fits and folds, as S linear systems on a backend. Each has R responses.

Fits that share a design share its matrices too. They are then a system for each fold, with all
their responses. Otherwise each fold of each fit is a system. Only this file knows that layout.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Penalties, Projector
from tarp_gpu.method.constants import LEAST_PENALTY
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.sources.base import Array


class Systems:
    """For the r rows that any of them trains on. `Batch` defines the A that is named here."""

    def __init__(
        self,
        batch: Batch,
        folds: np.ndarray,  # (S,)
        y: np.ndarray,  # (S, R, n)
        total_variance: np.ndarray | float = 1.0,  # (S,): at least the sum of the features'
    ) -> None:
        self.backend = batch.backend
        self.weights = batch.folds.weights[folds]  # (S, n), on the host: 0 for a held-out row
        is_trained: Array = self.weights.any(axis=0)
        self.rows = np.flatnonzero(is_trained)  # (r,), on the host
        self.n = len(is_trained)

        roots = np.sqrt(self.weights.take(self.rows, axis=1))[:, None]
        basis = batch.basis.take(self.rows, axis=2)[folds]
        y = y.take(self.rows, axis=2) * roots
        y -= (y @ basis.swapaxes(1, 2)) @ basis
        # X is standardised on all rows, so a fold without the heavy ones can have all its variance.
        largest_traces = total_variance * np.maximum(batch.folds.sizes[folds], batch.size)
        self._floors = LEAST_PENALTY * largest_traces
        self._noise = batch.link.noise
        variances = (y * y).sum(axis=2).mean(axis=1) / batch.folds.sizes[folds]
        *sent, self.y_variances = self.backend.send(
            y, self._floors, self.rows, roots, basis, variances
        )
        self.y = sent[0]  # (S, R, r): A y
        self._sent_floors = sent[1]
        self.projector = Projector(self.n, None if is_trained.all() else sent[2], *sent[3:])

    def __len__(self) -> int:
        return len(self.weights)

    def penalties(self, values: np.ndarray) -> Penalties:
        """For the family's noise, and raised where rounding could spoil the equations."""
        return Penalties(self._noise * values, self._sent_floors)

    def penalties_by_system(self, values: np.ndarray) -> np.ndarray:
        """(S, C): the same, on the host."""
        return np.maximum(self._noise * values, self._floors[:, None])

    def residuals(self, values: Array) -> Array:
        """(S, R, r): A times values (S or 1, R, n)."""
        return self.backend.residuals(self.projector, values)

    def row_coefficients(self, solutions: Array) -> Array:
        """(S, R, n): A' times solutions (S, R, r). Times the features, they give the features'."""
        return self.backend.row_coefficients(self.projector, solutions)


def systems_of(batch: Batch, folds: slice, is_shared: bool) -> Systems:
    """Some folds of every fit. They are sent to the backend once."""
    key = folds.start, folds.stop, is_shared
    if key not in batch.sent:
        numbers = np.arange(folds.start, folds.stop)
        y = batch.y[:, folds]
        if is_shared:
            y = y.swapaxes(0, 1)
        else:
            numbers = np.tile(numbers, len(batch))
        batch.sent[key] = Systems(batch, numbers, y.reshape(len(numbers), -1, y.shape[3]))
    return batch.sent[key]


def by_system(array: Array, folds: slice) -> Array:
    """(S or 1, ...), from an array (B or 1, F or 1, ...)."""
    some = array if array.shape[1] == 1 else array[:, folds]
    return some.reshape(-1, *array.shape[2:])


def by_fit(values: Array, batch: Batch, is_shared: bool) -> Array:
    """(B, some F, C, T, k), from the systems' results (S, C R, k)."""
    count, _, width = values.shape
    fits, _, responses, _ = batch.link.y.shape
    if is_shared:
        return values.reshape(count, -1, fits, responses, width).transpose(2, 0, 1, 3, 4)
    return values.reshape(fits, count // fits, -1, responses, width)
