"""Numbers: the Gaussian family, with the sds and the intervals of new responses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from tarp_gpu.method.calibration import Scores, paper_half_width
from tarp_gpu.method.constants import TRUST_FOR_NUMBERS
from tarp_gpu.method.family import WIDE_PRECISION, Link
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import EnsembleT, Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.standardising import mean_and_scale, reciprocal


@dataclass(frozen=True)
class Gaussian:
    """theta | sigma^2 ~ N(0, tau^2 sigma^2 I), and sigma^2 ~ InvGamma(shape, rate)."""

    intercept: ClassVar[bool] = False
    shape: float
    rate: float

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        return np.full(folds.fixed.shape[:2], WIDE_PRECISION)

    def df(self, n: float) -> float:
        return n + 2 * self.shape

    def link(self, y: np.ndarray, weights: np.ndarray) -> Link:
        """From standard units to y's own."""
        mean, sd = mean_and_scale(y, np.broadcast_to(weights[0], y[:, 0].shape))
        standard = (y - mean[:, :, None]) * reciprocal(sd)[:, :, None]
        return Link(standard[:, None], slope=sd[:, 0], shift=mean, trust=TRUST_FOR_NUMBERS)

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """The squared errors. Calibration does not move a mean, so it does not change them."""
        return (held_out.y - held_out.cells.mean[:, :, 0]) ** 2

    def calibrate(
        self, models: Sequence[Model[EnsembleT]], held_out: HeldOut
    ) -> list[Model[EnsembleT]]:
        """A row's score is |error| / sd^power."""
        squared_errors = self.losses(held_out)[:, 0]
        losses = held_out.average(squared_errors).tolist()
        variances = held_out.cells.variance[:, 0]
        scales = variances ** (models[0].sd_power / 2)
        # A constant y has neither error nor spread, and scores 0.
        scores = np.zeros_like(scales)
        np.divide(np.sqrt(squared_errors), scales, out=scores, where=scales > 0)
        out_of_fold = held_out.by_row(held_out.cells.mean[:, 0])
        out_of_fold_variances = held_out.by_row(variances)
        return [
            replace(
                model,
                spread=losses[fit] ** 0.5 if model.ensemble is None else None,
                scores=Scores.of(scores[fit], held_out.weights),
                loss=losses[fit],
                out_of_fold=out_of_fold[fit],
                out_of_fold_variance=out_of_fold_variances[fit],
            )
            for fit, model in enumerate(models)
        ]


def sd(model: Model, predictive: Predictive, extra_variance: np.ndarray) -> np.ndarray:
    """(n,): the sd of each new response, calibrated if the model is."""
    (variance,) = predictive.variance
    if model.scores is not None:
        variance = variance**model.sd_power * model.scores.mean_square()
    return np.sqrt(variance + extra_variance)


def interval(
    model: Model,
    predictive: Predictive,
    extra_variance: np.ndarray,
    score: float | None,
    level: float,
) -> np.ndarray:
    """(n, 2): the responses whose score is at most `score`. With None, the paper's interval."""
    if score is None:
        assert model.df is not None
        half_width = paper_half_width(predictive, model.df, level)
    else:
        half_width = score * predictive.variance[0] ** (model.sd_power / 2)
    half_width = np.hypot(half_width, ndtri((1 + level) / 2) * np.sqrt(extra_variance))
    centre = predictive.mean[0, 0]
    return np.stack([centre - half_width, centre + half_width], axis=1)
