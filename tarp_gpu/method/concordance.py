"""Harrell's concordance: how often the row with the higher risk has its event first."""

from __future__ import annotations

import numpy as np

from tarp_gpu.sources.base import split

_TIED_RISK = 1e-8  # as in scikit-survival
_PAIRS_AT_ONCE = 1 << 20


def concordance(
    times: np.ndarray, events: np.ndarray, risks: np.ndarray, weights: np.ndarray
) -> float:
    """It is NaN if no pair can be compared. A pair has the product of its rows' weights.

    An event is compared with every row of a later time, and with one that is censored at its own.
    Equal risks count for half.
    """
    _, time_ranks = np.unique(times, return_inverse=True)
    ranks = 2 * time_ranks + (events == 0)
    with_event = np.flatnonzero(events)
    agreeing = 0.0
    compared = 0.0
    for span in split(len(with_event), _PAIRS_AT_ONCE // len(times)):
        rows = with_event[span]
        is_later = ranks > ranks[rows, None]
        leads = risks[rows, None] - risks
        credit = (leads > _TIED_RISK) + (np.abs(leads) <= _TIED_RISK) / 2
        agreeing += weights[rows] @ (is_later * credit) @ weights
        compared += weights[rows] @ is_later @ weights
    return float(agreeing / compared) if compared else np.nan
