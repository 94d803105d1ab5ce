"""The law of a cell's held-out errors: a t law for numbers, and a normal one for classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.method.sweep import constants


class Law(NamedTuple):
    """Fitted to each of C sets of h squared errors."""

    losses: np.ndarray  # (C,): the mean negative log likelihood
    # (C, h): near these errors, the loss changes as half the sum of precision x squared error.
    precisions: np.ndarray


def fit_law(squares: np.ndarray, weights: np.ndarray, trust: constants.Trust) -> Law:
    """For positive squared errors (C, h), and the rows' weights (h,)."""
    shares = weights / weights.sum()
    scale = (squares @ shares)[:, None]
    if not trust.has_wild_rows:
        return Law(losses=np.log(scale[:, 0]) / 2, precisions=shares / scale)

    df = constants.ERROR_DF
    for _ in range(constants.ERROR_SCALE_STEPS):
        scale = (df + 1) * scale * ((squares / (df * scale + squares)) @ shares)[:, None]
    return Law(
        losses=(np.log(scale[:, 0]) + (df + 1) * np.log1p(squares / (df * scale)) @ shares) / 2,
        precisions=(df + 1) * shares / (df * scale + squares),
    )
