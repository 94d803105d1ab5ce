"""How the traits' errors go together, and so what a row's known traits say of its others.

Errors are (n, t), in units of each trait's own, with NaN where one is not known.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.model import Sharing
from tarp_gpu.sources.base import split

_ENTRIES_AT_ONCE = 1 << 22
_OVERHEAD = 4000  # of one small inverse, in the units of its order cubed


def conditioned(correlations: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, t): the mean and the variance of every error, given the known ones."""
    weighted, _, _, explained = _solve(correlations, errors, np.ones(len(errors)), explains=True)
    variances = np.where(np.isnan(errors), np.maximum(1 - explained, 0), 0)
    return weighted @ correlations, variances


def learn(errors: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, float]:
    """The correlations (t, t), and the factor that calibrates the sds which they give.

    The rows of each block are tested on the others' correlations. That sets the shrinkage.
    """
    t = errors.shape[1]
    patterns = np.unique(np.isnan(errors), axis=0)
    cost = len(patterns) * ((~patterns).sum(axis=1).max() ** 3 + _OVERHEAD)
    budget = constants.SHARING_WORK * t * max(len(errors), constants.FEWEST_SHARING_ROWS)
    steps = int(min(budget // cost, constants.MOST_SHARING_STEPS))

    shrinkages = np.array(constants.SHARING_SHRINKAGES)[:, None, None]
    tested = []
    for block in np.unique(blocks):
        rows = np.flatnonzero(blocks == block)[:: 1 + cost // budget]
        others = _correlations(errors, weights * (blocks != block), steps)
        rows = rows[(~np.isnan(errors[rows])).sum(axis=1) > 1]
        is_known = ~np.isnan(errors[rows])
        # Each known error, less what the row's other known errors say of it.
        solved = [
            _solve(own, errors[rows], weights[rows])[:2]
            for own in (1 - shrinkages) * others + shrinkages * np.eye(t)
        ]
        tested.append(np.array(solved)[:, :, is_known])
    weighted, precisions = np.concatenate(tested, axis=2).swapaxes(0, 1)
    scores = abs(weighted) / np.sqrt(precisions)
    best = (scores**2 - np.log(precisions)).sum(axis=1).argmin()
    stretch = 1.0
    if scores.shape[1] >= constants.FEWEST_SHARING_ROWS and scores[-1].all():
        stretch = float(np.divide(*np.quantile(scores[[best, -1]], 0.9, axis=1)))
    whole = _correlations(errors, weights, steps)
    return (1 - shrinkages[best]) * whole + shrinkages[best] * np.eye(t), stretch


def _correlations(errors: np.ndarray, weights: np.ndarray, steps: int) -> np.ndarray:
    """Those of the pairs, improved by EM, which also relates traits that share no row."""
    t = errors.shape[1]
    is_known, filled = ~np.isnan(errors), np.nan_to_num(errors)
    prior_rows = 1 + t * constants.SHARING_PRIOR_ROWS
    pairs = (filled.T * weights) @ filled / ((is_known.T * weights) @ is_known + prior_rows)
    np.fill_diagonal(pairs, 1)
    values, vectors = np.linalg.eigh(pairs)
    covariances = vectors * np.maximum(values, constants.LEAST_SHARING_EIGENVALUE) @ vectors.T
    for _ in range(steps if len(np.unique(is_known, axis=0)) > 1 else 1):
        weighted, _, inverses, _ = _solve(covariances, errors, weights)
        total = covariances @ ((weighted.T * weights) @ weighted - inverses) @ covariances
        total += weights.sum() * covariances + prior_rows * np.eye(t)
        covariances = (total + total.T) / 2 / (weights.sum() + prior_rows)
    sds = np.sqrt(covariances.diagonal())
    return covariances / np.outer(sds, sds)


def _solve(
    covariances: np.ndarray, errors: np.ndarray, weights: np.ndarray, explains: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """With P the inverse covariance of a row's known errors, and 0 for the other traits:

    each row's P e and diagonal of P, the weighted sum of the Ps, and what P explains of each trait.
    """
    n, t = errors.shape
    is_known = ~np.isnan(errors)
    packed = np.packbits(is_known, axis=1).copy(order="C")
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
    k = max(is_known.sum(axis=1).max(initial=0), 1)
    places = np.argsort(~is_known[firsts], axis=1, kind="stable")[:, :k]
    is_real = np.take_along_axis(is_known[firsts], places, axis=1)
    totals = np.bincount(of_row, weights)
    weighted, diagonals, explained = np.zeros((3, n, t))
    inverses = np.zeros(t * t)
    for span in split(len(firsts), _ENTRIES_AT_ONCE // (k * t)):
        own, is_pair = places[span], is_real[span, :, None] & is_real[span, None]
        entries = own[:, :, None] * t + own[:, None]
        inverse = np.linalg.inv(np.where(is_pair, covariances.take(entries), np.eye(k))) * is_pair
        inverses += np.bincount(
            entries.ravel(), (inverse * totals[span, None, None]).ravel(), t * t
        )
        if explains:
            of_patterns = (inverse @ covariances[own] * covariances[own]).sum(axis=1)
        inside = np.flatnonzero((of_row >= span.start) & (of_row < span.stop))
        for rows in (inside[some] for some in split(len(inside), _ENTRIES_AT_ONCE // k**2)):
            which = of_row[rows] - span.start
            cells = rows[:, None], own[which]
            weighted[cells] = (inverse[which] @ np.nan_to_num(errors[cells])[:, :, None])[:, :, 0]
            diagonals[cells] = inverse.diagonal(axis1=1, axis2=2)[which]
            explained[rows] = of_patterns[which] if explains else 0
    return weighted, diagonals, inverses.reshape(t, t), explained


def with_known(
    sharings: Sequence[Sharing], means: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From predictions and known values (t, n): new predictions, and factors for their sds."""
    sds = np.array([[own.sd] for own in sharings])
    correlations = np.array([own.correlations for own in sharings])
    errors = (known - means) / np.where(sds > 0, sds, np.nan)
    shifts, variances = conditioned(correlations, errors.T)
    factors = np.minimum(np.sqrt(variances.T) * sharings[0].stretch, 1)
    factors[variances.T == 1] = 1
    is_gap = np.isnan(known)
    return np.where(is_gap, means + sds * shifts.T, known), factors * is_gap
