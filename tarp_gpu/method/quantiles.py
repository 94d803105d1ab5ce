"""Quantiles in which a row's weight counts as copies of it."""

from __future__ import annotations

import numpy as np

_ROUNDING = 1e-9  # of the total weight, so that rounding cannot decide between two values


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """(..., 1): the smallest of values (..., n) at which the weights reach this share of all."""
    order = np.argsort(values, axis=-1)
    in_order = np.take_along_axis(np.broadcast_to(weights, values.shape), order, axis=-1)
    totals = np.cumsum(in_order, axis=-1)
    is_short = totals[..., :-1] < (share - _ROUNDING) * totals[..., -1:]
    place = np.take_along_axis(order, is_short.sum(axis=-1, keepdims=True), axis=-1)
    return np.take_along_axis(values, place, axis=-1)
