"""A permutation test of what the features add to the covariates, as one batch of fits.

The default sweep is fitted to what the covariates leave of y, and to shuffles of that (Freedman and
Lane 1983). Its cells are least squares for every family, so one test serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method import constants
from tarp_gpu.method.constants import Trust
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.family import Link
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.fitting import fit_sweep
from tarp_gpu.method.sweep.stack import Stack

_ROUNDING = 1e-9  # a shuffle that ties with the real gain counts against it
_STRATA_PER_DOUBLING = 2  # groups trade their means with those of about their own size


@dataclass(frozen=True)
class _Residuals(Gaussian):
    trust: Trust

    def link(self, y: np.ndarray, weights: np.ndarray) -> Link:
        scale = np.sqrt((y**2).mean(axis=(1, 2)))
        standard = y / np.where(scale > 0, scale, 1)[:, None, None]
        return Link(standard[:, None], scale, np.zeros(y.shape[:2]), self.trust)


def shuffles(
    residuals: np.ndarray,  # (T, n)
    bundles: np.ndarray,  # (n,): codes of the rows that belong together
    is_of_bundles: bool,  # whether y is the same throughout each
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(count, T, n). The bundles trade their means, and the rest moves within each bundle."""
    sizes = np.bincount(bundles)
    means = np.array([np.bincount(bundles, own) for own in residuals]) / sizes
    strata = (
        np.zeros(len(sizes)) if is_of_bundles else np.floor(_STRATA_PER_DOUBLING * np.log2(sizes))
    )

    def within(codes: np.ndarray) -> np.ndarray:
        orders = np.argsort(codes + rng.random((count, len(codes))), axis=1)
        return orders[:, np.argsort(np.argsort(codes, kind="stable"))]

    deviations = residuals - means[:, bundles]
    return (means[:, within(strata)[:, bundles]] + deviations[:, within(bundles)]).swapaxes(0, 1)


def tail_p_values(real: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    """(B,), for statistics whose shuffles (B, M) have about an exponential tail.

    Past the best few shuffles it is the chance under that tail, allowing for its unknown scale.
    """
    count, k = shuffled.shape[1], constants.TAIL_SHUFFLES
    in_order = np.sort(shuffled, axis=1)
    start = in_order[:, -k - 1]
    excess = (in_order[:, -k:] - start[:, None]).sum(axis=1)
    ranks = np.arange(count + 1, 0, -1) / (count + 1)
    bulk = [
        np.interp(own, np.r_[0, others], ranks) for own, others in zip(real, in_order, strict=True)
    ]
    beyond = np.maximum(real - start, 0) / np.where(excess > 0, excess, np.inf)
    return np.where(real > start, ranks[-k - 1] * (1 + beyond) ** -k, bulk)


def p_value(backend: Backend, problem: Problem, trust: Trust, nonlinear: bool) -> float:
    """The problem's first y has the real residuals, and the others their shuffles."""
    problem = replace(problem, family=_Residuals(1.0, 1.0, trust))
    options = SweepOptions(nonlinear=nonlinear, is_brief=True)
    real, *shuffled = fit_sweep(backend, problem, options, _gains)
    return (1 + sum(gain >= real - _ROUNDING for gain in shuffled)) / (1 + len(shuffled))


def _gains(stack: Stack) -> list[float]:
    """The share of the null cell's out-of-fold squared error that the stack removes."""
    batch = stack.batch
    null = batch.held_out(np.zeros(batch.y[:, :, None].shape))
    before, after = (
        null.average((batch.errors(held_out)[:, 0] ** 2).sum(axis=1))
        for held_out in (null, stack.honest())
    )
    return ((before - after) / np.where(before > 0, before, 1)).tolist()
