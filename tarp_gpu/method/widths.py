"""How the default sweep's error changes from row to row, learnt from its held-out errors.

The log of the error's scale is a small regression, on the log of the row's novelty and on a
parabola in its prediction. Priors hold it near a gentle rise with novelty, so few rows cannot
mislead it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.newton import minimise
from tarp_gpu.method.quantiles import weighted_quantile

_POWER = 1  # of novelty: its place among the coefficients
_TOLERANCE = 1e-8  # of a coefficient


@dataclass(frozen=True)
class Widths:
    """Of one model. While B are learnt, `coef` is (B, 4) and each of the numbers is (B, 1)."""

    coef: np.ndarray  # (4,)
    centre: Any  # the mean of the held-out predictions
    scale: Any  # their sd, or 0
    low: Any  # the range of predictions in which the width follows them
    high: Any
    most_novelty: Any  # past this, nothing was learnt, and the width grows in step with novelty

    def sd(self, predictions: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        beyond = np.maximum(novelty / self.most_novelty, 1)
        return np.exp(self.design(predictions, novelty) @ self.coef[..., None])[..., 0] * beyond

    def design(self, predictions: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        """(..., h, 4)."""
        standard = np.clip(predictions, self.low, self.high) - self.centre
        standard /= np.where(self.scale > 0, self.scale, np.inf)
        log_novelty = np.log(np.clip(novelty, constants.LEAST_NOVELTY, self.most_novelty))
        return np.stack([np.ones(standard.shape), log_novelty, standard, standard**2 - 1], axis=-1)


def fit_widths(
    errors: np.ndarray,  # (B, h), absolute, and not all 0
    predictions: np.ndarray,  # (B, h)
    novelty: np.ndarray,  # (B, h)
    weights: np.ndarray,  # (h,), adding up to the number of rows that they stand for
    most_novelty: np.ndarray,  # (B,)
) -> tuple[list[Widths], np.ndarray]:
    """With the rows' sds (B, h), over which the errors have a mean square of 1."""
    shares = (weights / weights.sum())[:, None]
    centre = predictions @ shares
    widths = Widths(
        coef=np.tile(constants.WIDTH_PRIOR_MEAN, (len(errors), 1)),
        centre=centre,
        scale=np.sqrt((predictions - centre) ** 2 @ shares),
        low=weighted_quantile(predictions, weights, constants.WIDTH_TAIL),
        high=weighted_quantile(predictions, weights, 1 - constants.WIDTH_TAIL),
        most_novelty=most_novelty[:, None],
    )
    mean_error = errors @ shares
    relative = errors / mean_error
    coef = _posterior_mode(widths.design(predictions, novelty), relative, weights, widths.coef)
    coef[:, _POWER] = np.clip(coef[:, _POWER], *constants.WIDTH_POWER_RANGE)
    mean_square = (relative / replace(widths, coef=coef).sd(predictions, novelty)) ** 2 @ shares
    coef[:, :1] += np.log(mean_square) / 2 + np.log(mean_error)
    widths = replace(widths, coef=coef)

    numbers = np.hstack([centre, widths.scale, widths.low, widths.high, widths.most_novelty])
    by_fit = [Widths(own, *rest) for own, rest in zip(coef, numbers.tolist(), strict=True)]
    return by_fit, widths.sd(predictions, novelty)


def _posterior_mode(
    design: np.ndarray, errors: np.ndarray, weights: np.ndarray, prior_mean: np.ndarray
) -> np.ndarray:
    """For errors with a Laplace law, whose log scale is design @ coef. Wild ones count little."""
    precision = np.array(constants.WIDTH_PRIOR_SD) ** -2.0
    across = design.swapaxes(1, 2)

    def objective(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        log_scales = (coef[:, None] @ across)[:, 0]
        with np.errstate(over="ignore", invalid="ignore"):  # such a step is halved
            ratios = errors * np.exp(-log_scales)
        loss = (ratios + log_scales) @ weights + (coef - prior_mean) ** 2 @ precision / 2
        return loss, ratios @ weights, ratios

    def newton_step(coef: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        gradient = across @ (weights * (ratios - 1))[:, :, None]
        gradient -= (precision * (coef - prior_mean))[:, :, None]
        curvature = across @ (design * (weights * ratios)[:, :, None]) + np.diag(precision)
        return np.linalg.solve(curvature, gradient)[:, :, 0]

    return minimise(objective, newton_step, prior_mean, _TOLERANCE)[0]
