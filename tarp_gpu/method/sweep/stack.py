"""The stack: a weight for each cell, from its prior and its out-of-fold predictions.

A kind's cells differ only in their penalty, so one of them is about right, and they are weighed as
Bayes would. Kinds make different mistakes, so they are also judged by the errors of their mixture.
The linear kinds are mixed first, and then that mixture with any kernels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from tarp_gpu.method import stacking
from tarp_gpu.method.model import NULL_PENALTY
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.constants import Cells, KernelCells
from tarp_gpu.method.sweep.likelihoods import fit_law
from tarp_gpu.method.sweep.mixing import best_mixture, softmax_and_log_total
from tarp_gpu.method.sweep.trait import Trait

_TINY = 1e-300  # keeps the log finite when every error is 0


class Weights(NamedTuple):
    """Each (C,), and summing to 1."""

    linear: np.ndarray  # if there were no kernels
    whole: np.ndarray


class Stack:
    """C cells, of which those that are dropped get no weight."""

    def __init__(
        self,
        trait: Trait,
        predictions: np.ndarray,  # (F, C, T, n)
        grid: Sequence[Cells],
        is_dropped: np.ndarray,  # (C,)
    ) -> None:
        self.held_out = _held_out(trait, predictions)
        self._trait = trait
        self._errors = _errors(trait, self.held_out)
        self._log_priors = np.log(priors(grid, trait.link.trust.focus))
        kind_of_cell = np.repeat(range(len(grid)), [len(cells.penalties) for cells in grid])
        self._linear_kinds: list[np.ndarray] = []  # the cells of each, as masks (C,)
        self._kernel_kinds: list[np.ndarray] = []
        for number, cells in enumerate(grid):
            is_kept = (kind_of_cell == number) & ~is_dropped
            if is_kept.any():
                is_kernel = isinstance(cells, KernelCells)
                (self._kernel_kinds if is_kernel else self._linear_kinds).append(is_kept)
        self._losses = None
        if trait.options.best_only:
            self._losses = trait.family.losses(self.held_out, calibrated=True)

    def weights(self, used: np.ndarray | None = None) -> Weights:
        """Chosen on the held-out rows that `used` (h,) marks, or else on all."""
        judge = self._judge(used)
        linear = judge.mixed([judge.within(cells) for cells in self._linear_kinds])
        if not self._kernel_kinds:
            return Weights(linear.weights, linear.weights)

        whole = judge.mixed([linear, *map(judge.within, self._kernel_kinds)]).weights
        for cells in self._kernel_kinds:
            if whole[cells].sum() < constants.LEAST_KERNEL_SHARE:
                whole[cells] = 0
        return Weights(linear.weights, whole / whole.sum())

    def weights_within_kinds(self) -> np.ndarray:
        """(C,): each linear kind's sum to 1. No other kind can change them."""
        judge = self._judge(None)
        return np.sum([judge.within(cells).weights for cells in self._linear_kinds], axis=0)

    def honest(self) -> HeldOut:
        """The stack's predictions, each with weights chosen on the other folds' errors."""
        return stacking.honest_stack(lambda used: self.weights(used).whole, self.held_out)

    def _judge(self, used: np.ndarray | None) -> _Averager | _Chooser:
        if used is None:
            used = self.held_out.weights > 0
        if self._losses is not None:
            return _Chooser(stacking.fold_means(self._losses, self.held_out, used).mean(axis=1))
        rows = _Judges(self._errors, self.held_out, used, self._trait.link.trust)
        return _Averager(rows, self._log_priors)


class _Blend(NamedTuple):
    """Some cells as one."""

    weights: np.ndarray  # (C,)
    log_prior: float  # less what it cost to choose the weights
    log_likelihood: float  # the mean of the cells', by weight


class _Judges:
    """Some of the held-out rows."""

    def __init__(
        self, errors: np.ndarray, held_out: HeldOut, used: np.ndarray, trust: constants.Trust
    ) -> None:
        self.errors = errors[:, :, used]  # (C, T, h)
        self.size = held_out.size(used)
        self._weights = held_out.weights[used]
        self._trust = trust
        self._squares = (self.errors**2).sum(axis=1)
        self._floor = max(constants.ERROR_FLOOR * self._squares.max(), _TINY)

    def log_likelihoods(self) -> np.ndarray:
        """(C,), times the temper."""
        law = fit_law(self._squares + self._floor, self._weights, self._trust)
        return -self._trust.temper * self.size * law.losses

    def costs(self, members: np.ndarray, start: np.ndarray) -> np.ndarray:
        """(J, J): Q, for J mixtures (J, C) of the cells.

        Near the weights `start` (J,), a mixture w of those has the log likelihood -w @ Q @ w / 2.
        """
        errors = members @ self.errors.reshape(len(self.errors), -1)
        at_start = (start @ errors).reshape(self.errors.shape[1:])
        squares = (at_start**2).sum(axis=0, keepdims=True) + self._floor
        (precisions,) = fit_law(squares, self._weights, self._trust).precisions
        errors *= np.tile(np.sqrt(precisions), len(at_start))
        return self._trust.temper * self.size * (errors @ errors.T)

    @property
    def mixture_part(self) -> float:
        """How much a mixture's own likelihood counts, from 0 to 1."""
        return self.size / (self.size + self._trust.mixing_rows)

    @property
    def usual_cost(self) -> float:
        """About what `costs` gives the start itself."""
        return self._trust.temper * self.size


class _Averager:
    """For combine="stack"."""

    def __init__(self, judges: _Judges, log_priors: np.ndarray) -> None:
        self._judges = judges
        self._log_priors = log_priors
        self._log_likelihoods = judges.log_likelihoods()

    def within(self, cells: np.ndarray) -> _Blend:
        """Weights in proportion to prior x likelihood^temper."""
        likelihoods = self._log_likelihoods[cells]
        shares, log_evidence = softmax_and_log_total(self._log_priors[cells] + likelihoods)
        weights = np.zeros(len(cells))
        weights[cells] = shares
        log_likelihood = float(shares @ likelihoods)
        return _Blend(weights, log_evidence - log_likelihood, log_likelihood)

    def mixed(self, blends: Sequence[_Blend]) -> _Blend:
        """The same, but for a part of the likelihood, which is that of the mixture itself."""
        members, log_priors, log_likelihoods = map(np.array, zip(*blends, strict=True))
        start, _ = softmax_and_log_total(log_priors + log_likelihoods)
        costs = self._judges.costs(members, start)
        own_costs = costs.diagonal()
        best_cost = max(own_costs.min(), self._judges.usual_cost)
        kept = np.flatnonzero(own_costs <= constants.HOPELESS_ERROR * best_cost)

        part = self._judges.mixture_part
        gains = log_priors + (1 - part) * log_likelihoods
        shares = np.zeros(len(blends))
        shares[kept] = best_mixture(gains[kept], part * costs[kept[:, None], kept], start[kept])
        return _Blend(
            weights=shares @ members,
            log_prior=float(shares @ log_priors + entr(shares).sum()),
            log_likelihood=float(shares @ log_likelihoods),
        )


class _Chooser:
    """For combine="best": the cell that `GridSearchCV` would choose."""

    def __init__(self, losses: np.ndarray) -> None:
        self._losses = losses  # (C,)

    def within(self, cells: np.ndarray) -> _Blend:
        best = np.flatnonzero(cells)[self._losses[cells].argmin()]
        weights = np.zeros(len(cells))
        weights[best] = 1
        return _Blend(weights, log_prior=0.0, log_likelihood=-self._losses[best])

    def mixed(self, blends: Sequence[_Blend]) -> _Blend:
        return max(blends, key=lambda blend: blend.log_likelihood)


def priors(grid: Sequence[Cells], focus: float) -> np.ndarray:
    """(C,): for a linear cell, highest where the signal is half of y's variance, or is none."""
    by_kind = []
    for cells in grid:
        penalties = np.array(cells.penalties)
        signal = 1 / (1 + penalties)
        factors = (4 * signal * (1 - signal)) ** focus + constants.PRIOR_FLOOR
        factors[penalties == NULL_PENALTY] = constants.NULL_PRIOR
        if isinstance(cells, KernelCells):  # a curve that is gentle needs a small penalty
            factors[:] = 1
        by_kind.append(cells.prior_weight * factors)
    return np.concatenate(by_kind)


def log_likelihoods(trait: Trait, fitted: np.ndarray, first_fold: bool = False) -> np.ndarray:
    """(C,): tempered as in the stack, for cells with X's part (F, C, T, n) of the fitted values.

    It is of all the held-out rows, or only the first fold's.
    """
    held_out = _held_out(trait, trait.predictions(fitted))
    used = held_out.weights > 0
    if first_fold:
        used &= held_out.fold == 0
    return _Judges(_errors(trait, held_out), held_out, used, trait.link.trust).log_likelihoods()


def _errors(trait: Trait, held_out: HeldOut) -> np.ndarray:
    """(C, T, h)."""
    return held_out.cells.mean - trait.link(trait.targets.y[0][:, held_out.rows])


def _held_out(trait: Trait, predictions: np.ndarray) -> HeldOut:
    tests = trait.folds.tests
    by_fold = [of_fold[..., test] for of_fold, test in zip(predictions, tests, strict=True)]
    mean = np.concatenate(by_fold, axis=2)
    no_spread = np.zeros((len(mean), mean.shape[2]))  # a cell gives only a mean
    cells = Predictive(mean=mean, variance=no_spread, spread=no_spread)
    return HeldOut.of(tests[1:], trait.y, trait.weights, cells)
