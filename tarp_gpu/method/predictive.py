"""Predictions with their spreads, for new rows and for held-out ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Predictive:
    """The predictive distributions of C cells, each a mixture over its replicates."""

    mean: np.ndarray  # (C, T, n)
    variance: np.ndarray  # (C, n): the mean of the replicates' variances + that of their means
    spread: np.ndarray  # (C, n): the mean of their standard deviations

    @classmethod
    def joined(cls, pieces: Sequence[Predictive]) -> Predictive:
        """Predictives of consecutive rows, as one."""
        fields = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in fields))

    def mix(self, weights: np.ndarray) -> Predictive:
        """One cell: the mixture with weights (C,), or (C, n) to give each row its own."""
        w = weights.reshape(len(weights), -1)
        mean = (w[:, None] * self.mean).sum(axis=0, keepdims=True)
        between = ((self.mean - mean) ** 2).sum(axis=1)
        variance = (w * (self.variance + between)).sum(axis=0, keepdims=True)
        return Predictive(mean, variance, (w * self.spread).sum(axis=0, keepdims=True))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Out-of-fold predictions of every cell for one trait, on h held-out rows."""

    rows: np.ndarray  # (h,)
    fold: np.ndarray  # (h,)
    y: np.ndarray  # (T, h)
    weights: np.ndarray  # (h,)
    cells: Predictive

    @classmethod
    def of(
        cls, tests: Sequence[np.ndarray], y: np.ndarray, weights: np.ndarray, cells: Predictive
    ) -> HeldOut:
        """From each fold's held-out rows, and the trait's y (T, n) and weights (n,)."""
        rows = np.concatenate(tests)
        fold = np.repeat(np.arange(len(tests)), [len(test) for test in tests])
        return cls(rows, fold, y[:, rows], weights[rows], cells)

    def size(self, used: np.ndarray) -> float:
        """The total weight of these rows. One that is held out twice counts once."""
        return self.weights[used][np.unique(self.rows[used], return_index=True)[1]].sum()

    def average(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))
