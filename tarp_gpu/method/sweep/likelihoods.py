"""The law of a cell's held-out errors: a t law for numbers, and otherwise a normal one.

Each of J judges, a mask (h,) of the held-out rows, fits that law to its own rows.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.predictive import HeldOut

_TINY = 1e-300  # keeps the log finite when every error is 0


def log_likelihoods(
    errors: np.ndarray, held_out: HeldOut, judges: np.ndarray, trust: constants.Trust
) -> tuple[np.ndarray, np.ndarray]:
    """(B, J, C), times the temper, for errors (B, C, T, h). And the floors (B, J, 1, 1) on them."""
    squares = (errors**2).sum(axis=2)[:, None] * judges[:, None]
    floors = np.maximum(constants.ERROR_FLOOR * squares.max(axis=(2, 3), keepdims=True), _TINY)
    squares += floors
    shares = _shares(held_out, judges)
    df = _degrees_of_freedom(held_out, judges)
    scales = _scales(squares, shares, df, trust)
    losses = np.log(scales) / 2
    if trust.has_wild_rows:
        squares /= df * scales
        losses += (df + 1) / 2 * (np.log1p(squares, out=squares) @ shares)
    return -trust.temper * held_out.size(judges)[:, None] * losses[..., 0], floors


def precisions(
    squares: np.ndarray, held_out: HeldOut, judges: np.ndarray, trust: constants.Trust
) -> np.ndarray:
    """(B, J, 1, h): near positive squared errors of that shape, minus the log likelihood changes as
    half the sum of precision x squared error.
    """
    shares = _shares(held_out, judges)
    df = _degrees_of_freedom(held_out, judges)
    variances = _scales(squares, shares, df, trust)
    if trust.has_wild_rows:
        variances = (df * variances + squares) / (df + 1)
    return trust.temper * held_out.size(judges)[:, None, None] * shares.swapaxes(1, 2) / variances


def _degrees_of_freedom(held_out: HeldOut, judges: np.ndarray) -> np.ndarray:
    """(J, 1, 1). A t law can ignore a share 1 / (df + 1) of the rows, so df grows with them."""
    df = held_out.size(judges)[:, None, None] / constants.MOST_WILD_ROWS
    return np.maximum(df, constants.LEAST_ERROR_DF)


def _shares(held_out: HeldOut, judges: np.ndarray) -> np.ndarray:
    """(J, h, 1)."""
    weights = judges * held_out.weights
    return (weights / weights.sum(axis=1, keepdims=True))[:, :, None]


def _scales(
    squares: np.ndarray, shares: np.ndarray, df: np.ndarray, trust: constants.Trust
) -> np.ndarray:
    """(B, J, C, 1): the square of the law's scale."""
    scales = squares @ shares
    terms = np.empty(squares.shape)
    for _ in range(constants.ERROR_SCALE_STEPS if trust.has_wild_rows else 0):
        np.add(squares, df * scales, out=terms)
        scales *= (df + 1) * (np.divide(squares, terms, out=terms) @ shares)
    return scales
