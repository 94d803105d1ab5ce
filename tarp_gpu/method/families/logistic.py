"""Classes: one logistic model for two, one against the rest for more, and their calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_softmax, softmax

from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.families.platt import platt
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.sources.base import Array

_SLACK = 30.0  # log odds beside X can be several times those of a covariate alone


@dataclass(frozen=True)
class Logistic(ExponentialFamily):
    prior_sd: ClassVar[float] = 4.0
    doubt: float = 0.5  # see `platt`

    def cumulant(self, xp: Any, eta: Array) -> Array:
        return xp.logaddexp(0.0, eta)

    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        odds = xp.exp(-xp.abs(eta))  # of the less likely outcome, so it cannot overflow
        return xp.where(eta > 0, 1.0, odds) / (1 + odds), odds / (1 + odds) ** 2

    def start(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.log((totals + 0.5) / (sizes - totals + 0.5))

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        """With few events, covariates of noise can separate the classes and hide X's part.

        They then share a unit of prior variance, and one that stands out from chance gets more.
        """
        precision, count = super().fixed_precision(folds), folds.fixed.shape[1] - 1
        if not count:
            return precision
        weights, sizes = folds.weights[:, None], folds.sizes[:, None, None]
        events = (folds.y * weights).sum(axis=2, keepdims=True)
        information = np.maximum(events * (1 - events / sizes), 1e-9)
        slopes = ((folds.y - events / sizes) * weights) @ folds.fixed[:, 1:].swapaxes(1, 2)
        chance = 2 * np.log(2 * count)  # a squared z score that none of the noise is likely to pass
        excess = np.maximum(slopes**2 / information - chance, 0) / information
        is_scarce = np.minimum(events, sizes - events)[folds.owners].min(axis=(1, 2)) < 10 * count
        precision[is_scarce, 1:] = 1 / (1 / count + _SLACK * excess[is_scarce].max(axis=1))
        return precision

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        eta = held_out.cells.mean
        if calibrated:
            slopes, shifts = platt(
                _one_hot(held_out.y), all_classes(eta), held_out.weights, self.doubt
            )
            eta = slopes[:, None, None] * eta + _own_scores(shifts)[:, :, None]
        return log_losses(held_out.y, eta)

    def calibrate(self, model: Model, held_out: HeldOut | None) -> Model:
        if held_out is None:
            return model
        y, eta = held_out.y, held_out.cells.mean
        (slope,), shifts = platt(_one_hot(y), all_classes(eta), held_out.weights, self.doubt)
        (shift,) = _own_scores(shifts)
        loss = held_out.average(log_losses(y, slope * eta[0] + shift[:, None]))
        return replace(model, linear=model.linear.rescaled(slope, shift), loss=loss)


def indicators(codes: np.ndarray, n_classes: int) -> np.ndarray:
    """The responses (T, n): a row for each class, or only the second class's when there are two."""
    return (codes == np.arange(n_classes)[int(n_classes == 2) :, None]).astype(np.float64)


def all_classes(eta: np.ndarray) -> np.ndarray:
    """Scores (..., K, n) for every class from (..., T, n): of two classes, the first scores 0."""
    return np.concatenate([np.zeros(eta.shape), eta], axis=-2) if eta.shape[-2] == 1 else eta


def probabilities(eta: np.ndarray) -> np.ndarray:
    """(K, n): the odds of each class, normalised."""
    return softmax(all_classes(eta), axis=0)


def log_losses(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Of each row, for responses (T, n) and linear predictors (..., T, n)."""
    return -(_one_hot(y) * log_softmax(all_classes(eta), axis=-2)).sum(axis=-2)


def _own_scores(scores: np.ndarray) -> np.ndarray:
    """(C, T) from (C, K)."""
    return np.diff(scores) if scores.shape[1] == 2 else scores


def _one_hot(y: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - y, y]) if len(y) == 1 else y
