"""Counts: the Poisson family with a log link, and intervals for new counts."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from tarp_gpu.method.ensemble import Predictive
from tarp_gpu.method.laplace import ExponentialFamily
from tarp_gpu.sources.base import Array

_MAX_LOG_RATE = 300.0  # far past any count, and its square is still finite
_ANSCOMBE = 3 / 8


def rate(xp: Any, eta: Array) -> Array:
    return xp.exp(xp.minimum(eta, _MAX_LOG_RATE))


class Poisson(ExponentialFamily):
    prior_sd: ClassVar[float] = 1.0

    def cumulant(self, xp: Any, eta: Array) -> Array:
        return rate(xp, eta)

    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        mean = rate(xp, eta)
        return mean, mean

    def start(self, xp: Any, y: Array) -> Array:
        return xp.log((y.sum(axis=1) + 0.5) / y.shape[1])


def count_scores(y: np.ndarray, held_out: Predictive) -> np.ndarray:
    """Sorted errors, on the scale where a new count has unit variance."""
    mean, sd = _rate_and_sd(np, held_out)
    return np.sort(np.abs(_stabilise(np, y, sd) - _stabilise(np, mean, sd)))


def count_interval(
    xp: Any, predictive: Predictive, score: float, level: float
) -> tuple[Array, Array]:
    """The counts whose score is at most this one, and always the count nearest the mean."""
    mean, sd = _rate_and_sd(xp, predictive)
    centre, nearest = _stabilise(xp, mean, sd), xp.rint(mean)

    def count_at(stable: Array) -> Array:
        angle = xp.clip(sd * stable / 2, 0.0, _MAX_LOG_RATE)
        return (xp.sinh(angle) / sd) ** 2 - _ANSCOMBE

    lower = xp.minimum(xp.ceil(count_at(centre - score) - 1e-9), nearest)
    # The transform fails for rates near 0, where Markov's inequality is the sharper bound.
    markov = mean * xp.exp(sd * sd / 2) / ((1 - level) / 2)
    upper = xp.floor(xp.minimum(count_at(centre + score) + 1e-9, markov))
    return xp.abs(lower), xp.maximum(upper, nearest)


def _rate_and_sd(xp: Any, predictive: Predictive) -> tuple[Array, Array]:
    # Past 1, the sd of a log rate mostly reflects a rate near 0, and would inflate the upper end.
    return rate(xp, predictive.mean[0, 0]), xp.clip(xp.sqrt(predictive.variance[0]), 1e-12, 1.0)


def _stabilise(xp: Any, count: Array, sd: Array) -> Array:
    """Unit variance for a count of variance mu + (sd mu)^2: Poisson, with an uncertain log rate."""
    return 2 / sd * xp.arcsinh(sd * xp.sqrt(count + _ANSCOMBE))
