"""The stack: a weight for each cell, from its prior and its out-of-fold predictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from tarp_gpu.method import stacking
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.trait import Trait

_TINY = 1e-300  # keeps the log finite when every error is 0


@dataclass(frozen=True)
class Stack:
    held_out: HeldOut  # every cell's predictions
    rule: stacking.Rule
    weights: np.ndarray  # (C,): chosen on all the held-out rows

    @classmethod
    def of(
        cls,
        trait: Trait,
        predictions: np.ndarray,  # (F, C, T, n)
        grid: Sequence[constants.Cells],
        is_dropped: np.ndarray,  # (C,): cells that get no weight
        best_only: bool,
    ) -> Stack:
        held_out = _held_out(trait, predictions)
        kept = ~is_dropped
        if best_only:
            losses = trait.family.losses(held_out, calibrated=True)
            among_kept = stacking.best_cell(losses[kept], held_out)
        else:
            trust = trait.link.trust
            squares = _squared_errors(trait, held_out)[kept]
            prior = priors(grid, trust.focus)[kept]
            among_kept = posterior_rule(squares, held_out, prior, trust)

        def rule(used: np.ndarray) -> np.ndarray:
            weights = np.zeros(len(kept))
            weights[kept] = among_kept(used)
            return weights

        return cls(held_out, rule, rule(held_out.weights > 0))

    def honest(self) -> HeldOut:
        """The stack's predictions, each with weights chosen on the other folds' errors."""
        return stacking.honest_stack(self.rule, self.held_out)


def priors(grid: Sequence[constants.Cells], focus: float) -> np.ndarray:
    """(C,): highest where the signal is half of y's variance, and where there is none."""
    penalties = np.concatenate([cells.penalties for cells in grid])
    kind_weights = np.concatenate([[cells.prior_weight] * len(cells.penalties) for cells in grid])
    signal = 1 / (1 + penalties)
    factors = (4 * signal * (1 - signal)) ** focus + constants.PRIOR_FLOOR
    factors[penalties == constants.NULL_PENALTY] = constants.NULL_PRIOR
    return kind_weights * factors


def posterior_rule(
    squares: np.ndarray, held_out: HeldOut, prior: np.ndarray, trust: constants.Trust
) -> stacking.Rule:
    """Weights in proportion to prior x likelihood^temper, for squared errors (C, h)."""

    def rule(used: np.ndarray) -> np.ndarray:
        return softmax(np.log(prior) + _tempered(squares, held_out, used, trust))

    return rule


def log_likelihoods(trait: Trait, fitted: np.ndarray, first_fold: bool = False) -> np.ndarray:
    """(C,): tempered as in the stack, for cells with X's part (F, C, T, n) of the fitted values.

    It is of all the held-out rows, or only the first fold's.
    """
    held_out = _held_out(trait, trait.predictions(fitted))
    used = held_out.weights > 0
    if first_fold:
        used &= held_out.fold == 0
    return _tempered(_squared_errors(trait, held_out), held_out, used, trait.link.trust)


def _tempered(
    squares: np.ndarray, held_out: HeldOut, used: np.ndarray, trust: constants.Trust
) -> np.ndarray:
    """(C,): the log likelihoods of the used rows, times the temper."""
    law = t_losses if trust.has_wild_rows else normal_losses
    return -trust.temper * held_out.size(used) * law(squares[:, used], held_out.weights[used])


def normal_losses(squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(C,): each cell's mean negative log likelihood, under a normal law with its own scale."""
    return np.log(np.average(_floored(squares), axis=1, weights=weights)) / 2


def t_losses(squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(C,): the same under a t law."""
    df = constants.ERROR_DF
    shares = weights / weights.sum()
    squares = _floored(squares)
    scale = (squares @ shares)[:, None]
    for _ in range(constants.ERROR_SCALE_STEPS):
        scale = (((df + 1) * squares / (df + squares / scale)) @ shares)[:, None]
    return (np.log(scale[:, 0]) + (df + 1) * np.log1p(squares / scale / df) @ shares) / 2


def _floored(squares: np.ndarray) -> np.ndarray:
    return squares + max(constants.ERROR_FLOOR * squares.max(), _TINY)


def _squared_errors(trait: Trait, held_out: HeldOut) -> np.ndarray:
    """(C, h), summed over the responses."""
    errors = held_out.cells.mean - trait.link(trait.targets.y[0][:, held_out.rows])
    return (errors**2).sum(axis=1)


def _held_out(trait: Trait, predictions: np.ndarray) -> HeldOut:
    tests = trait.folds.tests
    by_fold = [of_fold[..., test] for of_fold, test in zip(predictions, tests, strict=True)]
    mean = np.concatenate(by_fold, axis=2)
    no_spread = np.zeros((len(mean), mean.shape[2]))  # a cell gives only a mean
    cells = Predictive(mean=mean, variance=no_spread, spread=no_spread)
    return HeldOut.of(tests[1:], trait.y, trait.weights, cells)
