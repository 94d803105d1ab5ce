"""Quantiles in which a row's weight counts as copies of it."""

from __future__ import annotations

import numpy as np

_ROUNDING = 1e-9  # of the total weight, so that rounding cannot decide between two values


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The smallest value at which the weights reach this share of their total."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    place = np.searchsorted(totals[:-1], (share - _ROUNDING) * totals[-1])
    return float(values[order[place]])
