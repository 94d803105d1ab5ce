"""How the default sweep's error changes from row to row, learnt from its held-out errors.

The log of the error's scale is a small regression, on the log of the row's novelty and on a
parabola in its prediction. Priors hold it near a gentle rise with novelty, so few rows cannot
mislead it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.method.quantiles import weighted_quantile

# For the constant, the power of novelty, and the slope and the curve in the prediction's sds. A
# row's predictive sd under ridge regression grows as its novelty, and half that power did best.
_PRIOR_MEAN = np.array([0.0, 0.4, 0.0, 0.0])
_PRIOR_SD = np.array([100.0, 0.2, 0.15, 0.1])
_POWER = 1  # its place among those
_POWER_RANGE = 0.1, 1.0  # an unusual row always gets a wider interval, but not more than in step
_TAIL = 0.02  # the parabola is flat beyond the predictions that leave this share outside
_LEAST_NOVELTY = 0.5  # a row at the very centre still has the noise
_MOST_STEPS = 200
_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Widths:
    coef: np.ndarray  # (4,)
    centre: float  # the mean of the held-out predictions
    scale: float  # their sd, or 0
    low: float  # the range of predictions in which the width follows them
    high: float
    most_novelty: float  # past this, nothing was learnt, and the width grows in step with novelty

    @classmethod
    def fit(
        cls,
        errors: np.ndarray,  # (h,), absolute
        predictions: np.ndarray,
        novelty: np.ndarray,
        weights: np.ndarray,  # adding up to the number of rows that they stand for
        most_novelty: float,
    ) -> Widths:
        """Scaled so that the errors over their sds have a mean square of 1."""
        centre = float(np.average(predictions, weights=weights))
        widths = cls(
            coef=_PRIOR_MEAN,
            centre=centre,
            scale=float(np.average((predictions - centre) ** 2, weights=weights) ** 0.5),
            low=weighted_quantile(predictions, weights, _TAIL),
            high=weighted_quantile(predictions, weights, 1 - _TAIL),
            most_novelty=most_novelty,
        )
        relative = errors / np.average(errors, weights=weights)
        coef = _posterior_mode(widths._design(predictions, novelty), relative, weights)
        coef[_POWER] = np.clip(coef[_POWER], *_POWER_RANGE)
        unscaled = replace(widths, coef=coef).sd(predictions, novelty)
        coef[0] += np.log(np.average((relative / unscaled) ** 2, weights=weights)) / 2
        coef[0] += np.log(np.average(errors, weights=weights))
        return replace(widths, coef=coef)

    def sd(self, predictions: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        beyond = np.maximum(novelty / self.most_novelty, 1)
        return np.exp(self._design(predictions, novelty) @ self.coef) * beyond

    def _design(self, predictions: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        standard = np.zeros(len(predictions))
        if self.scale > 0:
            standard = (np.clip(predictions, self.low, self.high) - self.centre) / self.scale
        log_novelty = np.log(np.clip(novelty, _LEAST_NOVELTY, self.most_novelty))
        return np.column_stack([np.ones(len(standard)), log_novelty, standard, standard**2 - 1])


def _posterior_mode(design: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For errors with a Laplace law, whose log scale is design @ coef. Wild ones count little."""
    precision = _PRIOR_SD**-2.0
    coef = _PRIOR_MEAN.copy()
    for _ in range(_MOST_STEPS):
        ratios = errors * np.exp(-design @ coef)
        gradient = design.T @ (weights * (ratios - 1)) - precision * (coef - _PRIOR_MEAN)
        # The curvature is `ratios`. Raising it to 1 keeps Newton's steps from overshooting.
        curvature = design.T @ (design * (weights * np.maximum(ratios, 1))[:, None])
        step = np.linalg.solve(curvature + np.diag(precision), gradient)
        coef += step
        if np.abs(step).max() < _TOLERANCE:
            break
    return coef
