"""Counts: the Poisson family with a log link, and intervals for new counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import kl_div

from tarp_gpu.method.calibration import Scores
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.model import EnsembleT, Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.sources.base import Array

_MAX_LOG_RATE = 300.0  # far past any count, and the rate's square is still finite
_ANSCOMBE = 3 / 8  # added to a count, it makes the variance of the square root nearly constant
_NOISE_SDS = 2  # a total within this many Poisson sds of its prediction is taken for noise
_COUNT_ROUNDING = 1e-9  # an end that misses a whole count by this much still includes it
# Bounds on the sd of a log rate. It is a divisor. Past 1 it mostly reflects a rate near 0, and
# would inflate an interval's upper end.
_MIN_SD = 1e-12
_MAX_SD = 1.0


def rate(xp: Any, eta: Array) -> Array:
    return xp.exp(xp.minimum(eta, _MAX_LOG_RATE))


class Poisson(ExponentialFamily):
    prior_sd: ClassVar[float] = 1.0

    def cumulant(self, xp: Any, eta: Array) -> Array:
        return rate(xp, eta)

    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        mean = rate(xp, eta)
        return mean, mean

    def start(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The log of the mean, with half a count added so that it is finite."""
        return np.log((totals + 0.5) / sizes)

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """The deviances."""
        return 2 * kl_div(held_out.y, rate(np, held_out.cells.mean[:, :, 0]))

    def calibrate(
        self, models: Sequence[Model[EnsembleT]], held_out: HeldOut
    ) -> list[Model[EnsembleT]]:
        """Moves the intercept by any `_shortfall`. A score is an error on a `_stabilised` scale."""
        shifts = _shortfall(held_out)
        by_others = shifts[:, None, None, 1 + held_out.blocks()]
        shifted = replace(held_out.cells, mean=held_out.cells.mean + by_others)
        held_out = replace(held_out, cells=shifted)

        mean, sd = _rate_and_sd(shifted)
        errors = np.abs(_stabilised(held_out.y[:, 0], sd) - _stabilised(mean, sd))
        losses = held_out.average(self.losses(held_out)[:, 0]).tolist()
        out_of_fold = held_out.by_row(shifted.mean[:, 0])
        out_of_fold_variances = held_out.by_row(shifted.variance[:, 0])
        return [
            replace(
                model.rescaled(1.0, shifts[fit, 0]),
                scores=Scores.of(errors[fit], held_out.weights),
                loss=losses[fit],
                out_of_fold=out_of_fold[fit],
                out_of_fold_variance=out_of_fold_variances[fit],
            )
            for fit, model in enumerate(models)
        ]


def _shortfall(held_out: HeldOut) -> np.ndarray:
    """(B, J): the log of each judge's total over its prediction, or 0 if noise can explain it.

    Averaging log rates loses whatever the replicates disagree on, as they do when the counts are
    overdispersed.
    """
    y = held_out.y[:, 0]
    # A rate is capped at the largest count, so that one wild row cannot decide.
    rates = np.minimum(rate(np, held_out.cells.mean[:, 0, 0]), y.max(axis=1, keepdims=True))
    weights = (held_out.judges() * held_out.weights).T
    observed, expected = y @ weights, rates @ weights
    is_noise = abs(observed - expected) <= _NOISE_SDS * np.sqrt(expected)
    is_real = ~is_noise & (np.minimum(observed, expected) > 0)
    return np.log(np.divide(observed, expected, out=np.ones(observed.shape), where=is_real))


def count_interval(
    predictive: Predictive, extra_variance: np.ndarray, score: float, level: float
) -> np.ndarray:
    """(n, 2): the counts whose score is at most `score`, and always the one nearest the mean."""
    mean, sd = _rate_and_sd(replace(predictive, variance=predictive.variance + extra_variance))
    centre = _stabilised(mean, sd)
    lower = np.ceil(_count_at(centre - score, sd) - _COUNT_ROUNDING)

    # The transform fails for rates near 0, where Markov's inequality is the sharper bound.
    tail = (1 - level) / 2
    markov_bound = mean * np.exp(sd * sd / 2) / tail
    upper = np.floor(np.minimum(_count_at(centre + score, sd) + _COUNT_ROUNDING, markov_bound))

    nearest = np.rint(mean)
    lower = np.abs(np.minimum(lower, nearest))  # `ceil` gives -0.0 for an end just below 0
    upper = np.maximum(upper, nearest)
    return np.stack([lower, upper], axis=1)


def _rate_and_sd(predictive: Predictive) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rate, and the sd of its logarithm."""
    sd = np.clip(np.sqrt(predictive.variance[..., 0, :]), _MIN_SD, _MAX_SD)
    return rate(np, predictive.mean[..., 0, 0, :]), sd


def _stabilised(count: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Unit variance for a count of variance mu + (sd mu)^2: Poisson, with an uncertain log rate."""
    return 2 / sd * np.arcsinh(sd * np.sqrt(count + _ANSCOMBE))


def _count_at(stabilised: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The inverse of `_stabilised`."""
    angle = np.clip(sd * stabilised / 2, 0.0, _MAX_LOG_RATE)
    return (np.sinh(angle) / sd) ** 2 - _ANSCOMBE
