"""Intervals: the paper's, and those calibrated on out-of-fold scores."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtrit

from tarp_gpu.method.ensemble import Predictive
from tarp_gpu.sources.base import Array

_MIN_FOLD_REPLICATES = 20


def fold_replicates(n_replicates: int, n_folds: int) -> int:
    """Enough that all folds together cost about one more fit."""
    return min(n_replicates, max(_MIN_FOLD_REPLICATES, math.ceil(n_replicates / n_folds)))


def gaussian_scores(y: np.ndarray, held_out: Predictive, power: float) -> np.ndarray:
    """Sorted |y - prediction| / sd^power. A constant y has no error or spread, and scores 0."""
    error, sd = np.abs(y - held_out.mean[0, 0]), held_out.variance[0] ** (power / 2)
    return np.sort(np.divide(error, sd, out=np.zeros_like(sd), where=sd > 0))


def score_quantile(scores: np.ndarray, level: float) -> float:
    """The ceil((n + 1) level)-th smallest of n sorted scores."""
    n = len(scores)
    rank = max(1, math.ceil((n + 1) * level - 1e-9))
    if rank > n:
        raise ValueError(
            f"level={level} cannot be calibrated from {n} held-out rows. The usable range is "
            f"0 < level <= {math.floor(1e4 * n / (n + 1)) / 1e4} ({n}/{n + 1}). Lower the level, "
            'or pass kind="paper" for an uncalibrated interval.'
        )
    return float(scores[rank - 1])


def paper_half_width(predictive: Predictive, df: float, level: float) -> Array:
    """The mean of the replicates' t half-widths, whose scale is sd x sqrt((df - 2) / df)."""
    return predictive.spread[0] * float(stdtrit(df, (1 + level) / 2) * math.sqrt((df - 2) / df))
