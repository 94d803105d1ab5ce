"""Predictions with their spreads, for new rows and for held-out ones. All are on the host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_BLOCKS = 5  # into which a single fold's rows are dealt, so that each has others to choose for it


@dataclass(frozen=True)
class Predictive:
    """The predictive distributions of C cells for n rows. Each may be a mixture.

    In a `HeldOut`, each array has a leading axis of fits.
    """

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
        """One cell: the mixture with weights (..., C, 1), or (..., C, n) for each row's own."""
        mean = (weights[..., None, :] * self.mean).sum(axis=-3, keepdims=True)
        between_cells = ((self.mean - mean) ** 2).sum(axis=-2)
        variance = (weights * (self.variance + between_cells)).sum(axis=-2, keepdims=True)
        spread = (weights * self.spread).sum(axis=-2, keepdims=True)
        return Predictive(mean=mean, variance=variance, spread=spread)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Out-of-fold predictions of every cell, for B fits that hold out the same h rows."""

    rows: np.ndarray  # (h,): their places in X. A row that two folds hold out is here twice
    fold: np.ndarray  # (h,): the split that holds each out, counted from 0
    y: np.ndarray  # (B, T, h)
    weights: np.ndarray  # (h,)
    cells: Predictive
    n: int  # how many rows there are, held out or not

    @classmethod
    def of(
        cls, tests: Sequence[np.ndarray], y: np.ndarray, weights: np.ndarray, cells: Predictive
    ) -> HeldOut:
        """From each fold's held-out rows, the fits' y (B, T, n), and the rows' weights (n,)."""
        rows = np.concatenate(tests)
        fold = np.repeat(np.arange(len(tests)), [len(test) for test in tests])
        return cls(rows, fold, y[:, :, rows], weights[rows], cells, n=len(weights))

    def size(self, used: np.ndarray) -> np.ndarray:
        """(...): the total weight of the rows that `used` (..., h) marks, each counted once."""
        _, first_places = np.unique(self.rows, return_index=True)
        return used[..., first_places] @ self.weights[first_places]

    def average(self, values: np.ndarray) -> np.ndarray:
        """(...): the weighted means of values (..., h)."""
        return np.average(values, axis=-1, weights=self.weights)

    def counted_once(self) -> np.ndarray:
        """(h,): the weights, scaled so that rows which are held out again add nothing to them."""
        return self.weights * self.size(self.weights > 0) / self.weights.sum()

    def blocks(self) -> np.ndarray:
        """(h,): each row's fold, counted from 0. One that is held out twice stays in the first."""
        _, first_places, row_codes = np.unique(self.rows, return_index=True, return_inverse=True)
        _, blocks = np.unique(self.fold[first_places][row_codes], return_inverse=True)
        return blocks if blocks.any() else row_codes % _BLOCKS

    def judges(self) -> np.ndarray:
        """(J, h): the sets of rows on which weights are chosen. All, and then all but each block.

        A single held-out row has no others, and so judges itself.
        """
        blocks = self.blocks()
        return (np.arange(-1, blocks.max() + 1)[:, None] != blocks) | (not blocks.any())

    def by_others(self, values: np.ndarray) -> np.ndarray:
        """(B, ..., h), from values (B, J, ..., h): each row's from the judge without it."""
        by_row = np.moveaxis(values, 1, -2)
        return by_row[..., 1 + self.blocks(), np.arange(len(self.rows))]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """(..., n): each row's mean of values (..., h), or NaN if it is never held out."""
        order = np.argsort(self.rows, kind="stable")
        rows, starts, counts = np.unique(self.rows[order], return_index=True, return_counts=True)
        means = np.full((*values.shape[:-1], self.n), np.nan)
        means[..., rows] = np.add.reduceat(values[..., order], starts, axis=-1) / counts
        return means
