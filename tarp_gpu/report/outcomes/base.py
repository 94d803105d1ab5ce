"""One trait's out-of-fold predictions beside what was observed.

Every array is over the h rows that the folds held out. A linear predictor `eta` is (T, h).
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tarp_gpu.inputs import Study
from tarp_gpu.method.model import Model
from tarp_gpu.method.standardising import mean_and_scale, reciprocal

# Of a log odds, rate or hazard ratio for one sd of a covariate, in the fit of the covariates alone.
# It keeps that of a level without events finite, and hardly shrinks the others.
COVARIATE_PRECISION = 1 / 4
HALF_A_ROW = 0.5  # stands in for a class or a count that a fold's training rows lack
_LEAST_SHARE = -9.99  # that is worth printing


class Outcome(ABC):
    loss_name: ClassVar[str]
    scale_name: str  # what the linear predictor is of

    def __init__(self, name: str, model: Model, study: Study, trait: int) -> None:
        self.name = name
        self.model = model
        self.study = study
        eta = model.out_of_fold
        if eta is None:
            eta = np.full((len(model.linear.coef), len(study.rows)), np.nan)
        self.rows = np.flatnonzero(~np.isnan(eta[0]))  # in the study
        self.eta = eta[:, self.rows]
        y = self._encode(study.response(trait))
        measured = y[study.measured(trait)]
        self.is_constant = bool((measured == measured[0]).all())
        self.y = y[self.rows]
        self.weights = study.weights_of(trait)[self.rows]

    def _encode(self, y: np.ndarray) -> np.ndarray:
        return y.astype(np.float64)

    @abstractmethod
    def losses(self, eta: np.ndarray) -> np.ndarray:
        """(h,)."""

    @abstractmethod
    def without_predictors(self) -> np.ndarray:
        """The best eta that is the same for every row."""

    @abstractmethod
    def _fit_covariates(self, covariates: np.ndarray, train: np.ndarray) -> np.ndarray:
        """Every row's eta, from standardised covariates (h, c) and the rows that `train` marks."""

    @abstractmethod
    def measures(self, eta: np.ndarray) -> dict[str, str]:
        """How good eta is, ready to print. The plainest comes first."""

    @abstractmethod
    def in_words(self) -> str:
        """The model's own measures, to complete "Out of fold, it"."""

    @abstractmethod
    def predictions(self) -> dict[str, np.ndarray]:
        """By the headings that `predict` gives them."""

    @property
    def subject(self) -> str:
        """What a sentence says is predicted."""
        return self.name

    @property
    def obstacle(self) -> str | None:
        """Why the model cannot be judged, if there is a reason."""
        if self.is_constant:
            return "the target is constant"
        if len(np.unique(self.y)) < 2:
            return "too few samples could be held out"
        return None

    def average(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))

    def loss(self, eta: np.ndarray) -> float:
        return self.average(self.losses(eta))

    def log_likelihood_ratio(self, simpler: np.ndarray) -> float:
        """Of the model to a simpler one, over all the held-out rows. Weights add no rows to it."""
        return len(self.rows) * (self.loss(simpler) - self.loss(self.eta))

    @cached_property
    def covariates_alone(self) -> np.ndarray | None:
        """Eta from the better of a plain regression on them, and a sweep's own cell without X.

        For classes those differ, and the features must not get the credit for that.
        """
        rivals = [self._plain_regression()]
        if self.model.out_of_fold_without_X is not None:
            rivals.append(self.model.out_of_fold_without_X[:, self.rows])
        return min((eta for eta in rivals if eta is not None), key=self.loss, default=None)

    def _plain_regression(self) -> np.ndarray | None:
        """On the covariates, with the model's own folds."""
        if not len(self.study.covariates) or self.model.standing is None:
            return None
        covariates = self.study.covariates[:, self.rows]
        (mean,), (sd,) = mean_and_scale(covariates[None], self.weights[None])
        standard = (covariates.T - mean) * reciprocal(sd)
        folds = self.model.standing.fold[self.rows]
        if (folds == folds[0]).all():
            return None
        eta = np.empty_like(self.eta)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # near enough, for a comparison
            for fold in np.unique(folds):
                is_held_out = folds == fold
                eta[:, is_held_out] = self._fit_covariates(standard, ~is_held_out)[:, is_held_out]
        return self._calibrated(eta)

    def _calibrated(self, eta: np.ndarray) -> np.ndarray:
        """Whatever the model's own eta gains from all held-out rows, a rival's must gain too."""
        return eta


def percent(share: float) -> str:
    """Whole, except that nearly all is not rounded up to all."""
    if not share > _LEAST_SHARE:  # as when one wild prediction decides
        return f"under {_LEAST_SHARE:.0%}"
    if 0.99 < share < 1:
        return f"{min(100 * share, 99.9):.1f}%"
    return f"{round(100 * share)}%"
