"""The stack: a weight for each cell, from its prior and its out-of-fold predictions.

A kind's cells differ only in their penalty, so one of them is about right, and they are weighed as
Bayes would. Kinds make different mistakes, so they are also judged by the errors of their mixture.
The linear kinds are mixed first, and then that mixture with any kernels.

Weights are chosen J times, once by each of the `Batch.judges`. K counts the kinds.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from tarp_gpu.method import constants, stacking
from tarp_gpu.method.constants import ALL_KINDS, GridRow, Trust
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.likelihoods import log_likelihoods, precisions
from tarp_gpu.method.sweep.mixing import best_mixture, softmax_and_log_total
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.sources.base import even_split

_NEVER = -1e300  # the log prior of a dropped cell. Minus infinity would make NaN
_MOST_MIXED_ROWS = 1e6  # more, as heavy weights give, would only make the optimum too sharp to find
_ERRORS_AT_ONCE = 1 << 18  # more would leave the cache


class Stack(NamedTuple):
    """Every cell of a batch, with its weight."""

    batch: Batch
    lists: Shortlists
    cells: dict[str, Fits]  # by the kind's name
    held_out: HeldOut  # of every cell
    weights: np.ndarray  # (B, J, C)
    linear_weights: np.ndarray  # (B, J, C): if there were no kernels

    def honest(self) -> HeldOut:
        """The stack's predictions, each with weights chosen on the other folds' errors."""
        return stacking.honest_stack(self.weights, self.held_out)


class _Blends(NamedTuple):
    """K sets of cells, each as one."""

    members: np.ndarray  # (B, J, K, C): their cells' weights
    log_priors: np.ndarray  # (B, J, K): less what it cost to choose those
    likelihoods: np.ndarray  # (B, J, K): the mean of the cells' log likelihoods


def stack(batch: Batch, lists: Shortlists, cells: dict[str, Fits]) -> Stack:
    with batch.step("stack", len(batch)):
        held_out, is_dropped = _joined(batch, cells)
        judges = batch.judges(held_out)
        grid = [ALL_KINDS[name] for name in cells]
        if batch.options.best_only:
            losses = _losses(batch, held_out, judges, is_dropped)
            is_linear = _is_of_kind(grid)[[not row.rates for row in grid]].any(axis=0)
            whole = stacking.all_on_least(losses)
            linear = stacking.all_on_least(np.where(is_linear, losses, np.inf))
        else:
            errors = batch.errors(held_out)
            whole, linear = weigh(errors, held_out, judges, grid, is_dropped, batch.link.trust)
    return Stack(batch, lists, cells, held_out, whole, linear)


def weigh(
    errors: np.ndarray,  # (B, C, T, h)
    held_out: HeldOut,
    all_judges: np.ndarray,  # (J, h)
    grid: Sequence[GridRow],
    is_dropped: np.ndarray,  # (B, C)
    trust: Trust,
) -> np.ndarray:
    """(2, B, J, C): the weights, and those if there were no kernels."""
    is_kernel = np.array([bool(row.rates) for row in grid])
    kernel_cells = _is_of_kind(grid)[is_kernel]
    log_priors = _log_priors(grid, is_dropped, held_out, trust)
    weights = np.empty((2, len(errors), len(all_judges), errors.shape[1]))
    at_once = _ERRORS_AT_ONCE // errors[0].size
    by_fits = even_split(len(errors), at_once // len(all_judges))
    for fits, some in product(by_fits, even_split(len(all_judges), at_once)):
        judges = all_judges[some]
        likelihoods, floors = log_likelihoods(errors[fits], held_out, judges, trust)
        evidence = errors[fits], floors, held_out, judges, trust
        kinds = _within_kinds(grid, log_priors[fits], likelihoods)
        linear = _mixed(_Blends(*(array[:, :, ~is_kernel] for array in kinds)), *evidence)
        whole = linear.members
        if is_kernel.any():
            pairs = zip(linear, kinds, strict=True)
            blends = _Blends(*(np.concatenate([a, b[:, :, is_kernel]], axis=2) for a, b in pairs))
            whole = _mixed(blends, *evidence).members
            is_slight = whole @ kernel_cells.T < constants.LEAST_KERNEL_SHARE
            whole *= ~(is_slight @ kernel_cells)
            whole /= whole.sum(axis=3, keepdims=True)
        weights[:, fits, some] = whole[:, :, 0], linear.members[:, :, 0]
    return weights


def weights_within_kinds(batch: Batch, cells: dict[str, Fits]) -> list[np.ndarray]:
    """Each kind's (B, G, C), for the kept folds. They sum to 1, and no other kind changes them."""
    held_out, is_dropped = _joined(batch, cells)
    judges = batch.of_kept_folds(batch.judges(held_out)[None])[0]
    grid = [ALL_KINDS[name] for name in cells]
    if batch.options.best_only:
        losses = by_kind(_losses(batch, held_out, judges, is_dropped), cells)
        return list(map(stacking.all_on_least, losses.values()))
    trust = batch.link.trust
    likelihoods, _ = log_likelihoods(batch.errors(held_out), held_out, judges, trust)
    log_priors = _log_priors(grid, is_dropped, held_out, trust)
    members = _within_kinds(grid, log_priors, likelihoods).members
    return list(by_kind(members.sum(axis=2), cells).values())


def is_outrun(batch: Batch, row: GridRow, cells: dict[str, Fits]) -> np.ndarray:
    """(B,): whether a kind is not worth fitting after these.

    That is when the mixture is far ahead of them all, and the kind that this one follows has
    either no weight beside it, or much less of a gain on the null cell.
    """
    if not (batch.is_big and row.follows):
        return np.zeros(len(batch), dtype=bool)
    held_out, is_dropped = _joined(batch, cells)
    errors, trust = batch.errors(held_out), batch.link.trust
    everyone = held_out.judges()[:1]
    likelihoods = by_kind(
        log_likelihoods(errors, held_out, everyone, trust)[0][:, 0], cells, axis=1
    )
    gains = {
        name: own.max(axis=1) - likelihoods["ridge"][:, -1] for name, own in likelihoods.items()
    }
    mixture = gains.pop("mixture")
    is_ahead = mixture > np.max(list(gains.values()), axis=0) + constants.RACE_MARGIN
    weights, _ = weigh(
        errors, held_out, everyone, [ALL_KINDS[name] for name in cells], is_dropped, trust
    )
    is_slight = (
        by_kind(weights, cells)[row.follows].sum(axis=(1, 2)) < constants.LEAST_FOLLOWED_WEIGHT
    )
    return is_ahead & (is_slight | (gains[row.follows] < constants.LEAST_FOLLOWED_GAIN * mixture))


def by_kind(values: np.ndarray, cells: dict[str, Fits], axis: int = 2) -> dict[str, np.ndarray]:
    """Views of values that have an axis over all the cells."""
    ends = np.cumsum([fits.is_dropped.shape[1] for fits in cells.values()])
    return dict(zip(cells, np.split(values, ends[:-1], axis=axis), strict=True))


def _joined(batch: Batch, cells: dict[str, Fits]) -> tuple[HeldOut, np.ndarray]:
    """Of all the cells, with those that are dropped (B, C)."""
    held_out = batch.held_out(np.concatenate([fits.fitted for fits in cells.values()], axis=2))
    return held_out, np.hstack([fits.is_dropped for fits in cells.values()])


def _losses(
    batch: Batch, held_out: HeldOut, judges: np.ndarray, is_dropped: np.ndarray
) -> np.ndarray:
    """(B, J, C), for combine="best": those by which `GridSearchCV` would choose."""
    losses = stacking.mean_losses(batch.family.losses(held_out, calibrated=True), held_out, judges)
    return np.where(is_dropped[:, None], np.inf, losses)


def _is_of_kind(grid: Sequence[GridRow]) -> np.ndarray:
    """(K, C)."""
    return np.eye(len(grid), dtype=bool).repeat([len(row.penalties) for row in grid], axis=1)


def _log_priors(
    grid: Sequence[GridRow], is_dropped: np.ndarray, held_out: HeldOut, trust: Trust
) -> np.ndarray:
    """(B, C): for a linear cell, highest where the signal is half of y's variance, or is faint."""
    size = trust.temper * held_out.counted_once().sum()
    priors = []
    for row in grid:
        penalties = np.array(row.penalties)
        signal = 1 / (1 + penalties)
        factors = (4 * signal * (1 - signal)) ** trust.focus + constants.PRIOR_FLOOR
        factors[penalties >= constants.FAINT_PENALTY] = constants.FAINT_PRIOR
        if row.rates:  # a curve that is gentle needs a small penalty
            factors[:] = 1
        priors.append(row.prior_weight * (size / max(size, row.rows)) ** 2 * factors)
    return np.where(is_dropped, _NEVER, np.log(np.concatenate(priors)))


def _within_kinds(
    grid: Sequence[GridRow], log_priors: np.ndarray, likelihoods: np.ndarray
) -> _Blends:
    """Each kind as one blend of its cells, in proportion to prior x likelihood^temper."""
    logs = np.where(_is_of_kind(grid), (log_priors[:, None] + likelihoods)[:, :, None], -np.inf)
    members, log_evidence = softmax_and_log_total(logs)
    means = (members @ likelihoods[..., None])[..., 0]
    return _Blends(members, log_evidence - means, means)


def _mixed(
    blends: _Blends,
    cell_errors: np.ndarray,
    floors: np.ndarray,
    held_out: HeldOut,
    judges: np.ndarray,
    trust: Trust,
) -> _Blends:
    """K blends as one. It is the same, but for a part of the likelihood: that of their mixture."""
    members, log_priors, likelihoods = blends
    count, cells, responses, h = cell_errors.shape
    start, _ = softmax_and_log_total(log_priors + likelihoods)

    # Near the start, a mixture w has the log likelihood -w @ costs @ w / 2.
    errors = members @ cell_errors.reshape(count, 1, cells, responses * h)
    at_start = (start[:, :, None] @ errors).reshape(count, -1, responses, h)
    squares = (at_start**2).sum(axis=2, keepdims=True) * judges[:, None] + floors
    errors *= np.tile(np.sqrt(precisions(squares, held_out, judges, trust)), responses)
    costs = errors @ errors.swapaxes(2, 3)

    sizes = held_out.size(judges)[:, None]
    own_costs = np.where(log_priors > _NEVER / 2, costs.diagonal(axis1=2, axis2=3), np.inf)
    best_cost = np.maximum(own_costs.min(axis=2, keepdims=True), trust.temper * sizes)
    is_kept = own_costs <= constants.HOPELESS_ERROR * best_cost
    part = sizes / (sizes + trust.mixing_rows)  # for which the mixture's own likelihood counts
    gains = np.where(is_kept, log_priors + (1 - part) * likelihoods, -np.inf)
    costs = np.where(is_kept[..., None] & is_kept[:, :, None], part[..., None] * costs, 0)
    excess = np.maximum(sizes / _MOST_MIXED_ROWS, 1)
    shares = best_mixture(gains / excess, costs / excess[..., None], start * is_kept)
    return _Blends(
        members=shares[:, :, None] @ members,
        log_priors=(shares * log_priors + entr(shares)).sum(axis=2, keepdims=True),
        likelihoods=(shares * likelihoods).sum(axis=2, keepdims=True),
    )
