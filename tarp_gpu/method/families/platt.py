"""Calibrating the scores of K classes: eta -> slope x eta + a shift for each class.

One slope for all classes keeps the fit stable at small n, and smoothed labels keep it finite when
the classes are separated.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_softmax

from tarp_gpu.method.constants import LARGEST_CLASS_SLOPE, SHIFT_PRECISION
from tarp_gpu.method.newton import minimise
from tarp_gpu.method.standardising import held_in

_TOLERANCE = 1e-8  # on the largest step
_MIN_CURVATURE = 1e-12  # scores that do not vary have none along the slope


def platt(
    labels: np.ndarray,  # (..., K, h): indicators
    scores: np.ndarray,  # (..., K, h): held out. The labels are broadcast to them
    weights: np.ndarray,  # (h,), or (..., 1, h)
    doubt: float,  # each class is taken to have about this many wrong labels
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (...), and the shifts (..., K)."""
    n_classes = labels.shape[-2]
    sizes = (labels * weights).sum(axis=-1)
    wrong = (doubt / (sizes + 1))[..., None, :] @ labels  # the chance that a row's label is wrong
    targets = weights * (labels * (1 - wrong) + (1 - labels) * wrong / (n_classes - 1))

    # The scores are scaled about the base rates, so that a slope of 0 predicts those. A point has
    # the slope, and then a correction for each class.
    base = np.log(sizes + 0.5)
    scores = scores - base[..., None]
    scores -= scores.mean(axis=-2, keepdims=True)  # which changes no probability
    scores = held_in(scores)  # or one wild row would decide the slope

    def objective(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        corrections = point[..., 1:]
        eta = point[..., :1, None] * scores + (base + corrections)[..., None]
        logs = log_softmax(eta, axis=-2)
        penalty = SHIFT_PRECISION * (corrections**2).sum(axis=-1) / 2
        loss = penalty - (targets * logs).sum(axis=(-2, -1))
        return loss, loss, logs

    def newton_step(point: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """The slope's step stops at its bounds, and the corrections take their best given that."""
        probabilities = np.exp(logs)
        expected = probabilities * weights
        excess = expected - targets
        deviations = scores - (probabilities * scores).sum(axis=-2, keepdims=True)

        # The corrections' step for a fixed slope, and how it changes with the slope's step.
        gradient = excess.sum(axis=-1) + SHIFT_PRECISION * point[..., 1:]
        diagonal = expected.sum(axis=-1, keepdims=True) + SHIFT_PRECISION
        hessian = np.eye(n_classes) * diagonal - expected @ probabilities.swapaxes(-2, -1)
        cross = (expected * deviations).sum(axis=-1)  # the Hessian between slope and corrections
        solved = np.linalg.solve(hessian, np.stack([gradient, cross], axis=-1))
        step_alone = -solved[..., 0]
        step_per_slope = -solved[..., 1]

        # The slope's own problem, once the corrections are eliminated.
        slope_gradient = (excess * deviations).sum(axis=(-2, -1))
        slope_gradient += (cross * step_alone).sum(axis=-1)
        curvature = (expected * deviations**2).sum(axis=(-2, -1))
        curvature += (cross * step_per_slope).sum(axis=-1)
        best_slopes = point[..., 0] - slope_gradient / np.maximum(curvature, _MIN_CURVATURE)
        slope_step = np.clip(best_slopes, 0, LARGEST_CLASS_SLOPE)[..., None] - point[..., :1]
        return np.concatenate([slope_step, step_alone + step_per_slope * slope_step], axis=-1)

    start = np.zeros((*scores.shape[:-2], 1 + n_classes))
    point, _ = minimise(objective, newton_step, start, _TOLERANCE)
    return point[..., 0], (1 - point[..., :1]) * base + point[..., 1:]
