"""Weighing cells by their out-of-fold losses, and judging that choice fairly.

Weights are (B, J, C): for each fit, one set for each of the `HeldOut.judges`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from tarp_gpu.method import constants
from tarp_gpu.method.predictive import HeldOut


def mean_losses(losses: np.ndarray, held_out: HeldOut, judges: np.ndarray) -> np.ndarray:
    """(B, J, C): the mean of the folds' mean losses (B, C, h), as `GridSearchCV` takes it."""
    weights = judges * held_out.weights
    totals = weights @ _is_in_fold(held_out).T  # (J, folds)
    shares = weights / np.where(judges, totals[:, held_out.fold], 1)
    shares /= shares.sum(axis=1, keepdims=True)
    return shares @ losses.swapaxes(1, 2)


def all_on_least(losses: np.ndarray) -> np.ndarray:
    """Weights of 1 for the least of losses (..., C)."""
    return np.eye(losses.shape[-1])[losses.argmin(axis=-1)]


def tempered(losses: np.ndarray, held_out: HeldOut, squared: bool) -> np.ndarray:
    """For a user's grid. The losses (B, C, h) are squared errors, or negative log likelihoods."""
    judges = held_out.judges()
    row_weights = judges * held_out.weights
    loss = row_weights / row_weights.sum(axis=1, keepdims=True) @ losses.swapaxes(1, 2)
    if squared:  # the Gaussian likelihood, at its best noise level
        loss = np.log(np.maximum(loss, np.finfo(np.float64).tiny)) / 2
    weights = softmax(-constants.GRID_TEMPER * held_out.size(judges)[:, None] * loss, axis=2)
    weights[weights < constants.NEGLIGIBLE_SETTING * weights.max(axis=2, keepdims=True)] = 0
    return weights / weights.sum(axis=2, keepdims=True)


def honest_stack(weights: np.ndarray, held_out: HeldOut) -> HeldOut:
    """The stack as one cell. Each row gets the weights that were chosen without its own fold.

    The other folds' cells trained on this one, so this is not a fully nested cross-validation.
    """
    by_row = weights[:, 1 + held_out.blocks()].swapaxes(1, 2)
    return replace(held_out, cells=held_out.cells.mix(by_row))


def fold_means(losses: np.ndarray, held_out: HeldOut) -> np.ndarray:
    """(B, C, folds): the weighted means of losses (B, C, h)."""
    weights = _is_in_fold(held_out) * held_out.weights
    return losses @ (weights / weights.sum(axis=1, keepdims=True)).T


def _is_in_fold(held_out: HeldOut) -> np.ndarray:
    """(folds, h)."""
    return np.arange(held_out.fold.max() + 1)[:, None] == held_out.fold
