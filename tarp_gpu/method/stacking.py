"""Weighing the cells of a sweep by their out-of-fold losses, and judging that choice fairly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

# Out-of-fold errors are noisy and correlated, so their likelihood counts for only this much.
_TEMPER = 1 / 3
_NEGLIGIBLE = 0.005  # of the largest weight: such a cell is not worth fitting
_BLOCKS = 5


@dataclass(frozen=True)
class Combiner:
    """Turns the losses (C, h) of held-out rows into weights (C,) that sum to 1."""

    best_only: bool
    squared_error: bool  # if not, the losses are negative log likelihoods
    prior: np.ndarray  # (C,)

    def weights(self, losses: np.ndarray, rows: np.ndarray, fold: np.ndarray) -> np.ndarray:
        if self.best_only:
            return np.eye(len(losses))[fold_means(losses, fold).mean(axis=1).argmin()]
        loss = losses.mean(axis=1)
        if self.squared_error:  # the Gaussian likelihood, at its best noise level
            loss = np.log(np.maximum(loss, np.finfo(np.float64).tiny)) / 2
        weights = softmax(np.log(self.prior) - _TEMPER * len(np.unique(rows)) * loss)
        weights[weights < _NEGLIGIBLE * weights.max()] = 0
        return weights / weights.sum()

    def honest_weights(self, losses: np.ndarray, rows: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """(C, h): each row's weights, chosen without its fold. Its own loss would flatter it."""
        _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
        block = fold[first][inverse]  # a row that is held out twice stays in one block
        if len(np.unique(block)) == 1:
            block = inverse % _BLOCKS
        weights = np.empty_like(losses)
        for label in np.unique(block):
            own = block == label
            rest = own if own.all() else ~own
            weights[:, own] = self.weights(losses[:, rest], rows[rest], fold[rest])[:, None]
        return weights


def fold_means(losses: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """(C, folds)."""
    return np.stack([losses[:, fold == label].mean(axis=1) for label in np.unique(fold)], axis=1)
