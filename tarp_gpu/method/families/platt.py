"""Calibrating the scores of K classes: eta -> slope x eta + a shift for each class.

One slope for all classes keeps the fit stable at small n, and smoothed labels keep it finite when
the classes are separated. All C cells are calibrated together, by Newton's method.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

_SHIFT_PRECISION = 1.0  # of the prior on each class's correction to its log odds
_MAX_SLOPE = 20.0  # bounds how far scores that hardly vary are stretched
_MAX_STEPS = 100
_MAX_HALVINGS = 40  # leaves about 1e-12 of a step
_TOLERANCE = 1e-8  # on the largest step
_ROUNDING = 1e-12  # near the minimum a step gains less than this share of the loss
_MIN_CURVATURE = 1e-12  # scores that do not vary have none along the slope


class Calibrations(NamedTuple):
    slopes: np.ndarray  # (C,)
    shifts: np.ndarray  # (C, K)


def platt(
    labels: np.ndarray, scores: np.ndarray, weights: np.ndarray, doubt: float
) -> Calibrations:
    """For indicators (K, h), held-out scores (C, K, h) and the rows' weights (h,).

    Each class is taken to have about `doubt` wrong labels.
    """
    n_classes = len(labels)
    sizes = labels @ weights
    wrong = (doubt / (sizes + 1)) @ labels  # (h,): the chance that each row's label is wrong
    smoothed = labels * (1 - wrong) + (1 - labels) * wrong / (n_classes - 1)

    # The scores are scaled about the base rates, so that a slope of 0 predicts those.
    base = np.log(sizes + 0.5)
    objective = _Objective(
        base=base[:, None],
        scores=scores - base[:, None],
        targets=smoothed * weights,
        weights=weights,
    )
    point = _minimise(objective)
    slopes = point[:, 0]
    corrections = point[:, 1:]
    return Calibrations(slopes=slopes, shifts=(1 - slopes[:, None]) * base + corrections)


@dataclass(frozen=True)
class _Objective:
    """The penalised log loss of the scores base + slope x `scores` + a correction for each class.

    A point (C, 1 + K) has each cell's slope, and then its corrections.
    """

    base: np.ndarray  # (K, 1)
    scores: np.ndarray  # (C, K, h)
    targets: np.ndarray  # (K, h): the smoothed labels, times the weights
    weights: np.ndarray  # (h,)

    def at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses (C,), and the classes' log probabilities (C, K, h)."""
        slopes = point[:, 0, None, None]
        corrections = point[:, 1:]
        logs = log_softmax(self.base + slopes * self.scores + corrections[:, :, None], axis=1)
        penalty = _SHIFT_PRECISION * (corrections**2).sum(axis=1) / 2
        return penalty - (self.targets * logs).sum(axis=(1, 2)), logs

    def newton_step(self, point: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """The slope's step stops at its bounds, and the corrections take their best given that."""
        slopes = point[:, 0]
        corrections = point[:, 1:]
        expected = probabilities * self.weights
        excess = expected - self.targets
        deviations = self.scores - (probabilities * self.scores).sum(axis=1, keepdims=True)

        # The corrections' step for a fixed slope, and how it changes with the slope's step.
        gradient = excess.sum(axis=2) + _SHIFT_PRECISION * corrections
        diagonal = expected.sum(axis=2, keepdims=True) + _SHIFT_PRECISION
        hessian = np.eye(len(self.base)) * diagonal - expected @ probabilities.swapaxes(1, 2)
        cross = (expected * deviations).sum(axis=2)  # the Hessian between slope and corrections
        solved = np.linalg.solve(hessian, np.stack([gradient, cross], axis=2))
        step_alone = -solved[:, :, 0]
        step_per_slope = -solved[:, :, 1]

        # The slope's own problem, once the corrections are eliminated.
        slope_gradient = (excess * deviations).sum(axis=(1, 2))
        slope_gradient += (cross * step_alone).sum(axis=1)
        curvature = (expected * deviations**2).sum(axis=(1, 2))
        curvature += (cross * step_per_slope).sum(axis=1)
        best_slopes = slopes - slope_gradient / np.maximum(curvature, _MIN_CURVATURE)
        slope_step = np.clip(best_slopes, 0, _MAX_SLOPE) - slopes
        return np.column_stack([slope_step, step_alone + step_per_slope * slope_step[:, None]])


def _minimise(objective: _Objective) -> np.ndarray:
    """The best point. Each cell's step is halved until it does not raise that cell's loss."""
    n_cells, n_classes, _ = objective.scores.shape
    point = np.zeros((n_cells, 1 + n_classes))
    loss, logs = objective.at(point)
    for _ in range(_MAX_STEPS):
        step = objective.newton_step(point, np.exp(logs))
        ceiling = loss + _ROUNDING * (1 + loss)
        for _ in range(_MAX_HALVINGS):
            loss, logs = objective.at(point + step)
            if (loss <= ceiling).all():
                break
            step[loss > ceiling] /= 2
        point += step
        if np.abs(step).max() < _TOLERANCE:
            break
    return point
