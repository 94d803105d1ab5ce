"""Times to an event, under proportional hazards. Only the default sweep fits this family.

Its y says which rows had the event. The cells regress the deviance residuals of the null model,
which has the covariates alone. The calibration then turns their scores into log hazard ratios.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.baseline import Baseline
from tarp_gpu.method.concordance import concordance
from tarp_gpu.method.families.cox import RiskSets
from tarp_gpu.method.family import WIDE_PRECISION, Link
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import EnsembleT, Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.standardising import mean_and_scale, reciprocal


@dataclass(frozen=True, eq=False)
class Survival:
    """It holds the times, so its batches have one fit."""

    intercept: ClassVar[bool] = True  # so that y is left as it is

    times: np.ndarray  # (n,)
    events: np.ndarray  # (n,): ones and zeros
    weights: np.ndarray  # (n,)
    covariates: np.ndarray  # (c, n), in the user's units

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        return np.full(folds.fixed.shape[:2], WIDE_PRECISION)

    def df(self, n: float) -> None:
        return None

    def link(self, y: np.ndarray, weights: np.ndarray) -> Link:
        """To rough log hazard ratios. A row's information is its chance of an event.

        The residuals depend on the other rows' times, so each fold has its own.
        """
        residuals = np.zeros(weights.shape)
        for of_fold, fold_weights in zip(residuals, weights, strict=True):
            rows = np.flatnonzero(fold_weights)
            risk_sets = self._risk_sets(rows, fold_weights[rows])
            eta = self._covariate_fit(risk_sets, rows) @ self._standard[:, rows]
            of_fold[rows] = risk_sets.deviance_residuals(eta)
            of_fold[rows] -= np.average(of_fold, weights=fold_weights)
        return Link(
            residuals[None, :, None],
            slope=np.average(y[:, 0], axis=1, weights=weights[0]) ** -0.5,
            shift=np.zeros((1, 1)),
            trust=constants.TRUST_FOR_SURVIVAL,
            noise=constants.SURVIVAL_NOISE,
        )

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """The terms of minus the log partial likelihood, with the null model's part added."""
        risk_sets = self.of_held_out(held_out)
        null_eta = self._covariate_fit(risk_sets, held_out.rows) @ self._standard[:, held_out.rows]
        return risk_sets.losses(held_out.cells.mean[:, :, 0] + null_eta)

    def calibrate(
        self, models: Sequence[Model[EnsembleT]], held_out: HeldOut
    ) -> list[Model[EnsembleT]]:
        """Fits a slope for the scores, and the covariates beside it, by partial likelihood."""
        (model,) = models
        if not self.events[held_out.rows].any():
            raise ValueError("No fold holds out an event. Use folds that hold out every row.")
        risk_sets = self.of_held_out(held_out)
        scores = held_out.cells.mean[0, 0, 0]
        slope = self._slope(risk_sets, held_out.rows, scores)
        coef = self._covariate_fit(risk_sets, held_out.rows, slope * scores)
        eta = slope * scores + coef @ self._standard[:, held_out.rows]
        honest = self._calibrated_by_others(held_out, scores, eta)

        mean, inverse_sd = self._units
        in_users_units = coef * inverse_sd
        model = replace(
            model.rescaled(slope, shift=-in_users_units @ mean, covariate_shift=in_users_units),
            loss=float(held_out.average(risk_sets.losses(honest))),
            out_of_fold=held_out.by_row(honest[None]),
            baseline=self._baseline(held_out, honest),
            concordance=float(
                concordance(risk_sets.times, risk_sets.events, honest, held_out.weights)
            ),
        )
        return [model]

    def _baseline(self, held_out: HeldOut, eta: np.ndarray) -> Baseline:
        """Rows that no fold holds out have no honest eta, but their times count.

        The baseline is then the one under which the held-out rows' mean curve is that of all rows.
        """
        rows = np.flatnonzero(self.weights)
        if np.isin(rows, held_out.rows).all():
            return self.of_held_out(held_out).baseline(eta)
        of_all = self._risk_sets(rows, self.weights[rows]).baseline(np.zeros(len(rows)))
        logs = np.linspace(-20, 20, 801) - np.median(eta)
        hazards = np.exp(np.minimum(logs[:, None] + eta, 30))
        failed = np.average(-np.expm1(-hazards), axis=1, weights=held_out.weights)
        wanted = -np.expm1(-np.exp(of_all.log_hazards))
        return of_all._replace(log_hazards=np.interp(wanted, failed, logs))

    def _slope(self, risk_sets: RiskSets, rows: np.ndarray, scores: np.ndarray) -> float:
        count = len(self.covariates)
        sds = np.r_[constants.HAZARD_SLOPE_SD, np.full(count, constants.HAZARD_COVARIATE_SD)]
        coef = risk_sets.fit(
            variables=np.vstack([scores, self._standard[:, rows]]),
            prior_mean=np.r_[1.0, np.zeros(count)],
            prior_precision=sds**-2,
        )
        return max(float(coef[0]), constants.LEAST_HAZARD_SLOPE)

    def _calibrated_by_others(
        self, held_out: HeldOut, scores: np.ndarray, eta: np.ndarray
    ) -> np.ndarray:
        """(h,): eta, but with each row's slope and covariates' part from the other folds' rows."""
        honest = eta.copy()
        blocks = held_out.blocks()
        for block in np.unique(blocks) if blocks.any() else []:
            inside = blocks == block
            rows = held_out.rows[~inside]
            risk_sets = self._risk_sets(rows, held_out.counted_once()[~inside])
            offset = scores * self._slope(risk_sets, rows, scores[~inside])
            coef = self._covariate_fit(risk_sets, rows, offset[~inside])
            honest[inside] = offset[inside] + coef @ self._standard[:, held_out.rows[inside]]
        return honest

    def _covariate_fit(
        self, risk_sets: RiskSets, rows: np.ndarray, offset: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """(c,): the standardised covariates' coefficients."""
        count = len(self.covariates)
        precision = np.full(count, constants.HAZARD_COVARIATE_SD**-2)
        return risk_sets.fit(self._standard[:, rows], np.zeros(count), precision, offset)

    def _risk_sets(self, rows: np.ndarray, weights: np.ndarray) -> RiskSets:
        return RiskSets(self.times[rows], self.events[rows], weights)

    def of_held_out(self, held_out: HeldOut) -> RiskSets:
        return self._risk_sets(held_out.rows, held_out.counted_once())

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariates' means (c,), and their inverse sds."""
        (mean,), (sd,) = mean_and_scale(self.covariates[None], self.weights[None])
        return mean, reciprocal(sd)

    @cached_property
    def _standard(self) -> np.ndarray:
        mean, inverse_sd = self._units
        return (self.covariates - mean[:, None]) * inverse_sd[:, None]
