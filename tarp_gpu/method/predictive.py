"""Predictions with their spreads, for new rows and for held-out ones. All are on the host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_BLOCKS = 5  # into which a single fold's rows are dealt, so that each has others to choose for it


@dataclass(frozen=True)
class Predictive:
    """The predictive distributions of C cells for n rows. Each may be a mixture."""

    mean: np.ndarray  # (C, T, n)
    variance: np.ndarray  # (C, n): the mean of the components' variances + that of their means
    spread: np.ndarray  # (C, n): the mean of the components' standard deviations

    @classmethod
    def joined(cls, pieces: Sequence[Predictive]) -> Predictive:
        """Predictives of consecutive rows, as one."""
        return cls(
            mean=np.concatenate([piece.mean for piece in pieces], axis=-1),
            variance=np.concatenate([piece.variance for piece in pieces], axis=-1),
            spread=np.concatenate([piece.spread for piece in pieces], axis=-1),
        )

    def mix(self, weights: np.ndarray) -> Predictive:
        """One cell: the mixture with weights (C,), or (C, n) to give each row its own."""
        weights = weights.reshape(len(weights), -1)
        mean = (weights[:, None] * self.mean).sum(axis=0, keepdims=True)
        between_cells = ((self.mean - mean) ** 2).sum(axis=1)
        variance = (weights * (self.variance + between_cells)).sum(axis=0, keepdims=True)
        spread = (weights * self.spread).sum(axis=0, keepdims=True)
        return Predictive(mean=mean, variance=variance, spread=spread)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Out-of-fold predictions of every cell for one trait, on h held-out rows."""

    rows: np.ndarray  # (h,): their places in X. A row that two folds hold out is here twice
    fold: np.ndarray  # (h,): the split that holds each out, counted from 0
    y: np.ndarray  # (T, h)
    weights: np.ndarray  # (h,)
    cells: Predictive
    n: int  # how many rows there are, held out or not

    @classmethod
    def of(
        cls, tests: Sequence[np.ndarray], y: np.ndarray, weights: np.ndarray, cells: Predictive
    ) -> HeldOut:
        """From each fold's held-out rows, and the trait's y (T, n) and weights (n,)."""
        rows = np.concatenate(tests)
        fold = np.repeat(np.arange(len(tests)), [len(test) for test in tests])
        return cls(rows, fold, y[:, rows], weights[rows], cells, n=len(weights))

    def size(self, used: np.ndarray) -> float:
        """The total weight of the rows that `used` (h,) marks. Each row of X counts once."""
        _, first_places = np.unique(self.rows[used], return_index=True)
        return self.weights[used][first_places].sum()

    def average(self, values: np.ndarray) -> float:
        """The weighted mean of values (h,)."""
        return float(np.average(values, weights=self.weights))

    def counted_once(self) -> np.ndarray:
        """(h,): the weights, scaled so that rows which are held out again add nothing to them."""
        return self.weights * self.size(self.weights > 0) / self.weights.sum()

    def blocks(self) -> list[np.ndarray]:
        """Masks (h,) of the folds. A row that is held out twice stays in the first."""
        _, first_places, row_codes = np.unique(self.rows, return_index=True, return_inverse=True)
        block = self.fold[first_places][row_codes]
        if len(np.unique(block)) == 1:
            block = row_codes % _BLOCKS
        return [block == label for label in np.unique(block)]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """(T, n): each row's mean of values (T, h), or NaN if it is never held out."""
        counts = np.bincount(self.rows, minlength=self.n).astype(np.float64)
        counts[counts == 0] = np.nan
        return np.array([np.bincount(self.rows, row, minlength=self.n) for row in values]) / counts
