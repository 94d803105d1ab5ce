"""Weighing the cells of a sweep by their out-of-fold losses, and judging that choice fairly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from tarp_gpu.method.predictive import HeldOut

# Out-of-fold errors are noisy and correlated, so their likelihood counts for only this much.
_TEMPER = 1 / 3
_DF, _SCALE_STEPS = 4, 8
_NEGLIGIBLE = 0.005  # of the largest weight: such a cell is not worth fitting
_BLOCKS = 5

Rule = Callable[[np.ndarray], np.ndarray]  # which held-out rows count (h,), to the weights (C,)


def best_cell(losses: np.ndarray, held_out: HeldOut) -> Rule:
    """All the weight on the cell that `GridSearchCV` would choose, from losses (C, h)."""

    def rule(used: np.ndarray) -> np.ndarray:
        return np.eye(len(losses))[fold_means(losses, held_out, used).mean(axis=1).argmin()]

    return rule


def tempered(losses: np.ndarray, held_out: HeldOut, squared: bool) -> Rule:
    """Posterior weights. The losses are squared errors, or else negative log likelihoods."""

    def rule(used: np.ndarray) -> np.ndarray:
        loss = np.average(losses[:, used], axis=1, weights=held_out.weights[used])
        if squared:  # the Gaussian likelihood, at its best noise level
            loss = np.log(np.maximum(loss, np.finfo(np.float64).tiny)) / 2
        weights = softmax(-_TEMPER * held_out.size(used) * loss)
        weights[weights < _NEGLIGIBLE * weights.max()] = 0
        return weights / weights.sum()

    return rule


def robust(squares: np.ndarray, held_out: HeldOut, prior: np.ndarray, temper: float) -> Rule:
    """Posterior weights for squared errors (C, h) under a t law, so that no wild row rules."""

    def rule(used: np.ndarray) -> np.ndarray:
        errors, shares = squares[:, used], held_out.weights[used] / held_out.weights[used].sum()
        errors = errors + max(1e-24 * errors.max(), 1e-300)  # rounding must not decide
        scale = (errors @ shares)[:, None]
        for _ in range(_SCALE_STEPS):
            scale = (((_DF + 1) * errors / (_DF + errors / scale)) @ shares)[:, None]
        loss = (np.log(scale[:, 0]) + (_DF + 1) * np.log1p(errors / scale / _DF) @ shares) / 2
        return softmax(np.log(prior) - temper * held_out.size(used) * loss)

    return rule


def honest_stack(rule: Rule, held_out: HeldOut) -> HeldOut:
    """The stack as one cell. Each row's weights are chosen without its own fold."""
    _, first, inverse = np.unique(held_out.rows, return_index=True, return_inverse=True)
    block = held_out.fold[first][inverse]  # a row that is held out twice stays in one block
    if len(np.unique(block)) == 1:
        block = inverse % _BLOCKS
    weights = np.empty(held_out.cells.variance.shape)
    for label in np.unique(block):
        own = block == label
        weights[:, own] = rule(own if own.all() else ~own)[:, None]
    return replace(held_out, cells=held_out.cells.mix(weights))


def fold_means(losses: np.ndarray, held_out: HeldOut, used: np.ndarray | bool = True) -> np.ndarray:
    """(C, folds)."""
    shares = (np.unique(held_out.fold)[:, None] == held_out.fold) * held_out.weights * used
    shares = shares[shares.any(axis=1)]
    return losses @ (shares / shares.sum(axis=1, keepdims=True)).T
