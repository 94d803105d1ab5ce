"""Numbers and counts."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import kl_div
from sklearn.linear_model import PoissonRegressor, Ridge

from tarp_gpu.method.families import gaussian, poisson
from tarp_gpu.method.family import WIDE_PRECISION
from tarp_gpu.method.predictive import Predictive
from tarp_gpu.report.outcomes.base import COVARIATE_PRECISION, HALF_A_ROW, Outcome, percent

LEVEL = 0.9  # of the intervals, as in `predict`


class Quantities(Outcome):
    """Numbers or counts, which have intervals."""

    explained_name: ClassVar[str]  # what the loss without predictors is called

    @property
    @abstractmethod
    def predicted(self) -> np.ndarray:
        """(h,)."""

    @abstractmethod
    def _interval(self, predictive: Predictive, score: float) -> np.ndarray:
        """(h, 2)."""

    @cached_property
    def intervals(self) -> np.ndarray | None:
        """(h, 2), or None if the rows are too few to size them."""
        if self.model.scores is None or self.model.out_of_fold_variance is None:
            return None
        try:
            score = self.model.scores.quantile(LEVEL)
        except ValueError:
            return None
        variance = self.model.out_of_fold_variance[None, self.rows]
        return self._interval(Predictive(self.eta[None], variance, np.sqrt(variance)), score)

    def is_inside(self) -> np.ndarray:
        """(h,). One row set the width, and lies on an end but for rounding."""
        assert self.intervals is not None
        lower, upper = self.intervals.T
        rounding = 1e-9 * (upper - lower)
        return (lower - rounding <= self.y) & (self.y <= upper + rounding)

    def log_likelihood_ratio(self, simpler: np.ndarray) -> float:
        """Each model's loss stands for its variance, or for the counts' dispersion."""
        loss = max(self.loss(self.eta), np.finfo(np.float64).tiny)
        return len(self.rows) / 2 * (np.log(self.loss(simpler)) - np.log(loss))

    def explained(self, eta: np.ndarray) -> float:
        return 1 - self.loss(eta) / self.loss(self.without_predictors())

    def measures(self, eta: np.ndarray) -> dict[str, str]:
        return {
            f"{self.explained_name} explained": percent(self.explained(eta)),
            self.loss_name: f"{self.loss(eta):.4g}",
        }

    def in_words(self) -> str:
        share = self.explained(self.eta)
        typical_miss = self.average(np.abs(self.y - self.predicted))
        return (
            f"explains {percent(share) if share > 0 else 'none'} of the {self.explained_name}, "
            f"and misses by {typical_miss:.3g} on average"
        )

    def predictions(self) -> dict[str, np.ndarray]:
        ends = np.full((len(self.rows), 2), np.nan) if self.intervals is None else self.intervals
        return {"prediction": self.predicted, "lower": ends[:, 0], "upper": ends[:, 1]}


class Numbers(Quantities):
    loss_name = "mean squared error"
    scale_name = "the prediction"
    explained_name = "variance"

    @property
    def predicted(self) -> np.ndarray:
        return self.eta[0]

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return (self.y - eta[0]) ** 2

    def without_predictors(self) -> np.ndarray:
        return np.full_like(self.eta, self.average(self.y))

    def _fit_covariates(self, covariates: np.ndarray, train: np.ndarray) -> np.ndarray:
        fit = Ridge(WIDE_PRECISION).fit(covariates[train], self.y[train], self.weights[train])
        return fit.predict(covariates)[None]

    def _interval(self, predictive: Predictive, score: float) -> np.ndarray:
        return gaussian.interval(self.model, predictive, np.zeros(len(self.y)), score, LEVEL)


class Counts(Quantities):
    loss_name = "Poisson deviance"
    scale_name = "the log of the expected count"
    explained_name = "deviance"

    @property
    def predicted(self) -> np.ndarray:
        return poisson.rate(np, self.eta[0])

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return 2 * kl_div(self.y, poisson.rate(np, eta[0]))

    def without_predictors(self) -> np.ndarray:
        return np.full_like(self.eta, np.log(self.average(self.y)))

    def _fit_covariates(self, covariates: np.ndarray, train: np.ndarray) -> np.ndarray:
        size = self.weights[train].sum()
        if not self.y[train].any():
            return np.full_like(self.eta, np.log(HALF_A_ROW / size))
        fit = PoissonRegressor(alpha=COVARIATE_PRECISION / size, solver="newton-cholesky")
        fit.fit(covariates[train], self.y[train], self.weights[train])
        return (covariates @ fit.coef_ + fit.intercept_)[None]

    def _interval(self, predictive: Predictive, score: float) -> np.ndarray:
        return poisson.count_interval(predictive, np.zeros(len(self.y)), score, LEVEL)
