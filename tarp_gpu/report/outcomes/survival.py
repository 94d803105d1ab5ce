"""Times to an event."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tarp_gpu.method.concordance import concordance
from tarp_gpu.method.families.cox import RiskSets
from tarp_gpu.report.outcomes.base import COVARIATE_PRECISION, Outcome, percent


class Survival(Outcome):
    """y says which rows had the event."""

    loss_name = "partial likelihood loss"
    scale_name = "the log hazard ratio"

    @cached_property
    def times(self) -> np.ndarray:
        assert self.study.times is not None
        return self.study.times[self.rows]

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.times, self.y, self.weights)

    @property
    def subject(self) -> str:
        return "survival"

    @property
    def obstacle(self) -> str | None:
        if np.isnan(self.concordance(self.eta)):
            return "nobody was followed for longer than an event took"
        return None

    def losses(self, eta: np.ndarray) -> np.ndarray:
        """The partial likelihood's terms, moved so that censored rows bear their own part."""
        return self.risk_sets.losses(eta[0]) + self.risk_sets.expected_events(eta[0]) - self.y

    def without_predictors(self) -> np.ndarray:
        return np.zeros_like(self.eta)

    def _fit_covariates(self, covariates: np.ndarray, train: np.ndarray) -> np.ndarray:
        count = covariates.shape[1]
        risk_sets = RiskSets(self.times[train], self.y[train], self.weights[train])
        precision = np.full(count, COVARIATE_PRECISION)
        coef = risk_sets.fit(covariates[train].T, np.zeros(count), precision)
        return (covariates @ coef)[None]

    def concordance(self, eta: np.ndarray) -> float:
        return concordance(self.times, self.y, eta[0], self.weights)

    def measures(self, eta: np.ndarray) -> dict[str, str]:
        return {
            "concordance": f"{self.concordance(eta):.3f}",
            self.loss_name: f"{self.loss(eta):.4g}",
        }

    def in_words(self) -> str:
        return (
            f"says which of two samples has the event first for "
            f"{percent(self.concordance(self.eta))} of pairs, where a coin gets 50%"
        )

    def predictions(self) -> dict[str, np.ndarray]:
        return {"prediction": self.eta[0]}
