"""Harrell's concordance: how often the row with the higher risk has its event first."""

from __future__ import annotations

from typing import Any

import numpy as np

_TIED_RISK = 1e-8  # as in scikit-survival


def concordance(
    times: np.ndarray, events: np.ndarray, risks: np.ndarray, weights: np.ndarray
) -> Any:
    """For each set of weights (..., n). It is NaN if no pair can be compared.

    An event is compared with every row of a later time, and with one that is censored at its own.
    A pair has the product of its rows' weights, and equal risks count for half.
    """
    ranks = 2 * np.unique(times, return_inverse=True)[1] + (events == 0)
    latest_first = np.argsort(-ranks, kind="stable")
    with_event = np.flatnonzero(events)
    n_later = np.searchsorted(-ranks[latest_first], -ranks[with_event])

    levels, places = np.unique(risks[latest_first], return_inverse=True)
    lower = np.searchsorted(levels, risks[with_event] - _TIED_RISK)
    not_higher = np.searchsorted(levels, risks[with_event] + _TIED_RISK, side="right")
    by_row = weights.reshape(-1, len(times)).T
    limits = np.r_[lower, not_higher, np.full(len(lower), len(levels))]
    totals = _weight_below(places, by_row[latest_first], np.tile(n_later, 3), limits)
    below, up_to, compared = (
        (part * by_row[with_event]).sum(axis=0) for part in np.split(totals, 3)
    )
    shares = (below + up_to) / np.where(compared > 0, 2 * compared, np.nan)
    return shares.reshape(weights.shape[:-1])[()]


def _weight_below(
    values: np.ndarray, weights: np.ndarray, stops: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """(q, M): for each query, the weight (n, M) of the rows before its stop and below its limit.

    It settles one bit of the values at a time, so it takes n log n. This is a wavelet matrix.
    """
    starts = np.zeros_like(stops)
    totals = np.zeros((len(stops), weights.shape[1]))
    for bit in reversed(range(int(values.max() + 1).bit_length())):
        is_clear = values >> bit & 1 == 0
        counts = np.r_[0, np.cumsum(is_clear)]
        sums = np.vstack([np.zeros(weights.shape[1]), np.cumsum(weights[is_clear], axis=0)])
        is_set = limits >> bit & 1 == 1
        totals[is_set] += sums[counts[stops[is_set]]] - sums[counts[starts[is_set]]]
        starts, stops = (
            np.where(is_set, counts[-1] + at - counts[at], counts[at]) for at in (starts, stops)
        )
        order = np.argsort(~is_clear, kind="stable")
        values, weights = values[order], weights[order]
    return totals
