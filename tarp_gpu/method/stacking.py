"""Weighing the cells of a sweep by their out-of-fold losses, and judging that choice fairly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from tarp_gpu.method.predictive import HeldOut

# Out-of-fold errors are noisy and correlated, so their likelihood counts for only this much.
_TEMPER = 1 / 3
_NEGLIGIBLE = 0.005  # of the largest weight: such a cell is not worth fitting

Rule = Callable[[np.ndarray], np.ndarray]  # which held-out rows count (h,), to the weights (C,)


def best_cell(losses: np.ndarray, held_out: HeldOut) -> Rule:
    """All the weight on the cell that `GridSearchCV` would choose, from losses (C, h)."""

    def rule(used: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(losses))
        weights[fold_means(losses, held_out, used).mean(axis=1).argmin()] = 1
        return weights

    return rule


def tempered(losses: np.ndarray, held_out: HeldOut, squared: bool) -> Rule:
    """Weights for a user's grid. The losses are squared errors, or negative log likelihoods."""

    def rule(used: np.ndarray) -> np.ndarray:
        loss = np.average(losses[:, used], axis=1, weights=held_out.weights[used])
        if squared:  # the Gaussian likelihood, at its best noise level
            loss = np.log(np.maximum(loss, np.finfo(np.float64).tiny)) / 2
        weights = softmax(-_TEMPER * held_out.size(used) * loss)
        weights[weights < _NEGLIGIBLE * weights.max()] = 0
        return weights / weights.sum()

    return rule


def honest_stack(rule: Rule, held_out: HeldOut) -> HeldOut:
    """The stack as one cell. Each row's weights are chosen on the other folds' errors.

    Those folds' cells trained on this one, so this is not a fully nested cross-validation.
    """
    weights = np.empty(held_out.cells.variance.shape)
    for inside in held_out.blocks():
        judges = inside if inside.all() else ~inside  # a single held-out row has no others
        weights[:, inside] = rule(judges)[:, None]
    return replace(held_out, cells=held_out.cells.mix(weights))


def fold_means(losses: np.ndarray, held_out: HeldOut, used: np.ndarray | bool = True) -> np.ndarray:
    """(C, folds): the weighted means of losses (C, h), in each fold that has a used row."""
    is_in_fold = np.unique(held_out.fold)[:, None] == held_out.fold
    weights = is_in_fold * held_out.weights * used
    weights = weights[weights.any(axis=1)]
    return losses @ (weights / weights.sum(axis=1, keepdims=True)).T
