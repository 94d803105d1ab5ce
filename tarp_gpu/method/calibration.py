"""Intervals: the paper's, and those calibrated on out-of-fold scores."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from tarp_gpu.method.predictive import Predictive

# Sums of weights are not exact, and their rounding must not move a rank past a whole number.
_SIZE_DECIMALS = 6
_RANK_ROUNDING = 1e-9


@dataclass(frozen=True)
class Scores:
    """The held-out rows' errors, each in units of the sd that the model gave it."""

    values: np.ndarray  # (h,), increasing
    weights: np.ndarray  # (h,)

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Scores:
        order = np.argsort(values, kind="stable")
        return cls(values=values[order], weights=weights[order])

    def quantile(self, level: float) -> float:
        """The ceil((n + 1) level)-th smallest of n scores, where a weight counts as copies."""
        ranks = np.cumsum(self.weights)
        n = round(ranks[-1], _SIZE_DECIMALS)
        rank = (n + 1) * level - _RANK_ROUNDING
        if not self.reaches(level):
            highest = math.floor(1e4 * n / (n + 1)) / 1e4  # rounded down, so that it is usable
            raise ValueError(
                f"level={level} cannot be calibrated from {n:g} held-out rows. The usable range is "
                f"0 < level <= {highest} ({n:g}/{n + 1:g}). Lower the "
                'level, or pass kind="paper" for an uncalibrated interval.'
            )
        return float(self.values[np.searchsorted(ranks[:-1], rank)])

    def reaches(self, level: float) -> bool:
        """Whether there are rows enough for that quantile."""
        n = round(self.weights.sum(), _SIZE_DECIMALS)
        return bool((n + 1) * level - _RANK_ROUNDING <= n)

    def mean_square(self) -> float:
        return float(np.average(np.square(self.values, dtype=np.float64), weights=self.weights))


def paper_half_width(predictive: Predictive, df: float, level: float) -> np.ndarray:
    """(n,): the mean of the half-widths of the t laws that are mixed."""
    quantile = stdtrit(df, (1 + level) / 2)
    scale_per_sd = math.sqrt((df - 2) / df)
    return predictive.spread[0] * float(quantile * scale_per_sd)
