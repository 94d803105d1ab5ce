"""Counts: the Poisson family with a log link, and intervals for new counts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import kl_div

from tarp_gpu.method.calibration import Scores
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut, Predictive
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

    def start(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.log((totals + 0.5) / sizes)

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """The deviances."""
        return 2 * kl_div(held_out.y[0], rate(np, held_out.cells.mean[:, 0]))

    def calibrate(self, model: Model, held_out: HeldOut | None) -> Model:
        """A score is an error, on the scale where a new count has unit variance."""
        if held_out is None:
            return model
        shift, cells = _shortfall(held_out), held_out.cells
        held_out = replace(held_out, cells=replace(cells, mean=cells.mean + shift))
        model = replace(model, linear=model.linear.rescaled(1.0, shift))
        mean, sd = _rate_and_sd(held_out.cells)
        errors = np.abs(_stabilise(held_out.y[0], sd) - _stabilise(mean, sd))
        loss = held_out.average(self.losses(held_out)[0])
        return replace(model, scores=Scores.of(errors, held_out.weights), loss=loss)


def _shortfall(held_out: HeldOut) -> float:
    """The log of the held-out total over its prediction, if Poisson noise cannot explain it.

    Averaging log rates loses whatever the replicates disagree on, as they do when the counts are
    overdispersed. A rate is capped at the largest count, so that one wild row cannot decide.
    """
    (y,), weights = held_out.y, held_out.weights
    observed, expected = (
        y @ weights,
        np.minimum(rate(np, held_out.cells.mean[0, 0]), y.max()) @ weights,
    )
    if abs(observed - expected) <= 2 * np.sqrt(expected) or min(observed, expected) <= 0:
        return 0.0
    return float(np.log(observed / expected))


def count_interval(predictive: Predictive, score: float, level: float) -> np.ndarray:
    """(n, 2): the counts whose score is at most this one, and always the one nearest the mean."""
    mean, sd = _rate_and_sd(predictive)
    centre, nearest = _stabilise(mean, sd), np.rint(mean)

    def count_at(stable: np.ndarray) -> np.ndarray:
        angle = np.clip(sd * stable / 2, 0.0, _MAX_LOG_RATE)
        return (np.sinh(angle) / sd) ** 2 - _ANSCOMBE

    lower = np.minimum(np.ceil(count_at(centre - score) - 1e-9), nearest)
    # The transform fails for rates near 0, where Markov's inequality is the sharper bound.
    markov = mean * np.exp(sd * sd / 2) / ((1 - level) / 2)
    upper = np.floor(np.minimum(count_at(centre + score) + 1e-9, markov))
    return np.stack([np.abs(lower), np.maximum(upper, nearest)], axis=1)


def _rate_and_sd(predictive: Predictive) -> tuple[np.ndarray, np.ndarray]:
    # Past 1, the sd of a log rate mostly reflects a rate near 0, and would inflate the upper end.
    return rate(np, predictive.mean[0, 0]), np.clip(np.sqrt(predictive.variance[0]), 1e-12, 1.0)


def _stabilise(count: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Unit variance for a count of variance mu + (sd mu)^2: Poisson, with an uncertain log rate."""
    return 2 / sd * np.arcsinh(sd * np.sqrt(count + _ANSCOMBE))
