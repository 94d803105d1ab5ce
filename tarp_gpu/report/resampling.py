"""95% intervals, from resampling whole groups of rows."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

Interval = tuple[float, float, float]  # the estimate, and its lower and upper ends

_Z = ndtri(0.975)
_MOST_RESAMPLES = 1000
_FEWEST_FOR_QUANTILES = 400  # with fewer, an interval goes by their sd
_FEWEST_RESAMPLES = 50
_WEIGHTS = 2_000_000  # in all the resamples, so that many rows get few


def resampled(units: np.ndarray) -> np.ndarray:
    """(1 + M, n): ones, and then how often each row is drawn. Rows of one unit go together.

    They are the same at every call, so that measures can be compared in pairs.
    """
    count = np.clip(_WEIGHTS // len(units), _FEWEST_RESAMPLES, _MOST_RESAMPLES)
    size = units.max() + 1
    draws = np.random.default_rng(0).integers(size, size=(count, size))
    counts = np.array([np.ones(size), *(np.bincount(own, minlength=size) for own in draws)])
    return counts[:, units]


def interval(
    values: np.ndarray,  # (1 + M,): a measure on all rows, and then on each resample
    units: int,
    bounds: tuple[float, float],
    trials: float = 0,  # of a share
) -> Interval:
    """Efron's accelerated interval, stretched as a t law is when there are few units."""
    estimate, draws = values[0], values[1:][np.isfinite(values[1:])]
    scale = np.abs(draws - estimate).max(initial=0)
    ends = np.array([estimate, estimate])
    if scale > 0:
        moves = (draws - estimate) / scale
        stretch = np.sqrt(units / max(units - 1, 1)) / _Z
        if len(draws) < _FEWEST_FOR_QUANTILES:
            stretch *= stdtrit(max(min(units, len(draws)) - 1, 1), 0.975)
            reach = _Z * np.sqrt(np.mean(moves**2)) * np.array([-1, 1])
        else:
            stretch *= stdtrit(max(units - 1, 1), 0.975)
            bias = ndtri(
                np.clip(np.mean(np.sign(moves).round() < 0) + np.mean(moves == 0) / 2, 0.2, 0.8)
            )
            skew = np.mean((moves - moves.mean()) ** 3) / max(moves.var(), 1e-100) ** 1.5
            z = bias + np.array([-_Z, _Z])
            reach = np.quantile(moves, ndtr(bias + z / (1 - np.clip(skew / 6, -0.2, 0.2) * z)))
        ends += scale * stretch * reach
    if trials:  # No resample of ten right out of ten has a miss, so Wilson's interval is the least.
        half = _Z * np.sqrt(max(estimate * (1 - estimate), 0) / trials + (_Z / trials) ** 2 / 4)
        wilson = (estimate + _Z**2 / (2 * trials) + np.array([-half, half])) / (1 + _Z**2 / trials)
        ends = np.r_[ends, wilson]
    lower, upper = np.clip([ends.min(), ends.max()], *bounds).tolist()
    return float(estimate), min(lower, float(estimate)), max(upper, float(estimate))
