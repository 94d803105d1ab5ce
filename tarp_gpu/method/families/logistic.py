"""Classes: one logistic model for two, one against the rest for more, and their calibration.

There are K classes and T responses. T is K, except that two classes have just one: the second's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_softmax, softmax

from tarp_gpu.method import constants
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.families.platt import platt
from tarp_gpu.method.family import Link
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import EnsembleT, Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.sources.base import Array

_MIN_INFORMATION = 1e-9  # a fold may lack a class, and then has none about it


@dataclass(frozen=True)
class Logistic(ExponentialFamily):
    prior_sd: ClassVar[float] = 4.0
    doubt: float = 0.5  # see `platt`

    def cumulant(self, xp: Any, eta: Array) -> Array:
        return xp.logaddexp(0.0, eta)

    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        odds = xp.exp(-xp.abs(eta))  # of the less likely outcome, so it cannot overflow
        mean = xp.where(eta > 0, 1.0, odds) / (1 + odds)
        variance = odds / (1 + odds) ** 2
        return mean, variance

    def start(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The log odds, with half a row added to each side so that they are finite."""
        return np.log((totals + 0.5) / (sizes - totals + 0.5))

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        """With few events, covariates of noise can separate the classes and hide X's part.

        They then share a unit of prior variance, and one that stands out from chance gets more.
        """
        precision = super().fixed_precision(folds)
        c = folds.fixed.shape[1] - 1  # the intercept comes first
        if c == 0:
            return precision

        events = (folds.y * folds.weights[:, None]).sum(axis=2)  # (F, T)
        rarest = np.minimum(events, folds.sizes[:, None] - events).min(axis=1)
        is_scarce = rarest[folds.owners] < constants.EVENTS_PER_COVARIATE * c  # on all rows
        squared_effects = _squared_effects(folds, events)[is_scarce].max(axis=1)
        precision[is_scarce, 1:] = 1 / (1 / c + constants.COVARIATE_SLACK * squared_effects)
        return precision

    def link(self, y: np.ndarray, weights: np.ndarray) -> Link:
        """To rough log odds, which are a class's own where its score is its share of the rows.

        Classes are fitted on their indicators, as in discriminant analysis. One factor then serves
        them all, with no Newton steps.
        """
        n = weights[0].sum()
        class_sizes = y @ weights[0]
        slope = constants.LOG_ODDS_PER_PROBABILITY
        odds = class_sizes + 0.5  # half a row keeps the log of an absent class finite
        if y.shape[1] == 1:
            # Two classes have one score, which is the difference of theirs.
            slope *= 2
            odds = odds / (n - class_sizes + 0.5)
        return Link(
            y[:, None],
            slope=np.full(len(y), slope),
            shift=np.log(odds) - slope * class_sizes / n,
            trust=constants.TRUST_FOR_CLASSES,
            information=constants.CLASS_INFORMATION,
        )

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """The log losses."""
        eta = held_out.cells.mean
        if calibrated:
            _, _, eta = self._calibrations(held_out, held_out.weights)
        return log_losses(held_out.y[:, None], eta)

    def calibrate(
        self, models: Sequence[Model[EnsembleT]], held_out: HeldOut
    ) -> list[Model[EnsembleT]]:
        """Folds a slope, and a shift for each class, into the linear predictor.

        Out of fold, each row has the calibration of the other folds' rows.
        """
        judges = held_out.judges()[:, None] * held_out.weights
        slopes, shifts, eta = self._calibrations(held_out, judges)
        slopes, shifts, eta = slopes[:, 0], shifts[:, 0], held_out.by_others(eta)
        losses = held_out.average(log_losses(held_out.y, eta)).tolist()
        out_of_fold = held_out.by_row(eta)
        return [
            replace(
                model.rescaled(slopes[fit], shifts[fit]),
                loss=losses[fit],
                out_of_fold=out_of_fold[fit],
            )
            for fit, model in enumerate(models)
        ]

    def _calibrations(
        self, held_out: HeldOut, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's slope (B, C), its shifts (B, C, T) of the responses, and its eta then.

        With weights (J, 1, h) for one cell, the J take the place of the C.
        """
        scores = held_out.cells.mean
        labels = _one_hot(held_out.y[:, None])
        slopes, shifts = platt(labels, all_classes(scores), weights, self.doubt)
        if shifts.shape[2] == 2:
            shifts = np.diff(shifts)  # the one response is the second class against the first
        return slopes, shifts, slopes[:, :, None, None] * scores + shifts[..., None]


def _squared_effects(folds: Folds, events: np.ndarray) -> np.ndarray:
    """(F, T, c): the square of each covariate's log odds ratio alone, less what chance explains."""
    covariates = folds.fixed[:, 1:]
    events = events[:, :, None]
    rates = events / folds.sizes[:, None, None]
    information = np.maximum(events * (1 - rates), _MIN_INFORMATION)
    gradients = ((folds.y - rates) * folds.weights[:, None]) @ covariates.swapaxes(1, 2)
    squared_z = gradients**2 / information
    by_chance = 2 * np.log(2 * covariates.shape[1])  # none of the noise is likely to pass this
    return np.maximum(squared_z - by_chance, 0) / information


def indicators(codes: np.ndarray, n_classes: int) -> np.ndarray:
    """The responses (T, n), from each row's class (n,), counted from 0."""
    classes = np.array([1]) if n_classes == 2 else np.arange(n_classes)
    return (codes == classes[:, None]).astype(np.float64)


def all_classes(eta: np.ndarray) -> np.ndarray:
    """Scores (..., K, n) for every class from (..., T, n): of two classes, the first scores 0."""
    if eta.shape[-2] == 1:
        return np.concatenate([np.zeros(eta.shape), eta], axis=-2)
    return eta


def probabilities(eta: np.ndarray) -> np.ndarray:
    """(K, n): the odds of each class, normalised."""
    return softmax(all_classes(eta), axis=0)


def log_losses(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """(..., n), for responses and linear predictors (..., T, n)."""
    return -(_one_hot(y) * log_softmax(all_classes(eta), axis=-2)).sum(axis=-2)


def _one_hot(y: np.ndarray) -> np.ndarray:
    """Every class's indicators (..., K, n), from the responses (..., T, n)."""
    return np.concatenate([1 - y, y], axis=-2) if y.shape[-2] == 1 else y
