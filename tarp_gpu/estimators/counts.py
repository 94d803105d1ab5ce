"""Regression for counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from tarp_gpu.backends.base import Backend
from tarp_gpu.estimators.base import Responses
from tarp_gpu.estimators.parameters import check_level
from tarp_gpu.estimators.predictors import SingleSetting
from tarp_gpu.inputs import Study, as_numbers
from tarp_gpu.method.families import poisson
from tarp_gpu.method.forecasts import Forecast, forecasts
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.examining import NewRows
from tarp_gpu.report.outcomes import Counts
from tarp_gpu.sources.base import Array


@dataclass(eq=False, repr=False, kw_only=True)
class TARPPoissonRegressor(RegressorMixin, SingleSetting):
    """Targeted Random Projection for counts: `predict(X) == exp(X @ coef_ + intercept_)`.

    The parameters are `TARPRegressor`'s, without `noise_prior`. So are the attributes;
    `oof_loss_` is the mean Poisson deviance.
    """

    _outcome = Counts
    score = SingleSetting.score  # in place of the mixin's, which knows no covariates

    def predict(self, X: Any, *, covariates: Any = None) -> Array:
        """The expected counts (n,)."""
        return self._from_eta(X, covariates, lambda eta: poisson.rate(np, eta[0]))

    def predict_interval(
        self, X: Any, level: float = 0.9, kind: str | None = None, *, covariates: Any = None
    ) -> Array:
        """The lowest and highest count (n, 2), both included.

        `kind` is "calibrated", the default for a calibrated model, or "paper", which trusts the
        Poisson likelihood and the Laplace approximation.
        """
        level = check_level(level)
        (calibrated_score,) = self._quantiles(level, kind)
        normal_score = float(ndtri((1 + level) / 2))
        score = normal_score if calibrated_score is None else calibrated_score

        def work(backend: Backend, rows: Study, new: NewRows) -> np.ndarray:
            (law,) = forecasts(backend, self._models, rows.source, rows.covariates, new)
            return self._interval(self._models[0], law, score, level)

        return self._answer(X, covariates, work, every_row=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _interval(self, model: Model, law: Forecast, score: Any, level: float) -> np.ndarray:
        return poisson.count_interval(*law, score, level)

    def _as_predictions(self, eta: np.ndarray) -> np.ndarray:
        return poisson.rate(np, eta[0, 0])

    def _family(self) -> poisson.Poisson:
        return poisson.Poisson()

    def _encode(self, study: Study) -> Responses:
        counts = as_numbers(study.y, rows=study.rows)
        negative = np.flatnonzero(counts < 0)
        if len(negative) > 0:
            first = negative[0]
            raise ValueError(
                f"Counts cannot be negative, but y is {counts[first]:g} at row {study.rows[first]}."
            )
        return counts[None, None], None
