"""Intervals: the paper's, and those calibrated on out-of-fold scores."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from tarp_gpu.method.predictive import Predictive

_MIN_FOLD_REPLICATES = 20


def fold_replicates(n_replicates: int, n_folds: int) -> int:
    """Enough that all folds together cost about one more fit."""
    return min(n_replicates, max(_MIN_FOLD_REPLICATES, math.ceil(n_replicates / max(n_folds, 1))))


@dataclass(frozen=True)
class Scores:
    """The held-out rows' errors, each in units of the sd that the model gave it."""

    values: np.ndarray  # (h,), increasing
    weights: np.ndarray  # (h,)

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Scores:
        order = np.argsort(values, kind="stable")
        return cls(values[order], weights[order])

    def quantile(self, level: float) -> float:
        """The ceil((n + 1) level)-th smallest of n scores, where a weight counts as copies."""
        ranks = np.cumsum(self.weights)
        n = round(ranks[-1], 6)
        if (n + 1) * level - 1e-9 > n:
            raise ValueError(
                f"level={level} cannot be calibrated from {n:g} held-out rows. The usable range is "
                f"0 < level <= {math.floor(1e4 * n / (n + 1)) / 1e4} ({n:g}/{n + 1:g}). Lower the "
                'level, or pass kind="paper" for an uncalibrated interval.'
            )
        return float(self.values[np.searchsorted(ranks[:-1], (n + 1) * level - 1e-9)])

    def mean_square(self) -> float:
        return float(np.average(self.values**2, weights=self.weights))


def paper_half_width(predictive: Predictive, df: float, level: float) -> np.ndarray:
    """The mean of the replicates' t half-widths, whose scale is sd x sqrt((df - 2) / df)."""
    return predictive.spread[0] * float(stdtrit(df, (1 + level) / 2) * math.sqrt((df - 2) / df))
