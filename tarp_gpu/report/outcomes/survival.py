"""Times to an event."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from tarp_gpu.method import measures
from tarp_gpu.method.concordance import concordance
from tarp_gpu.method.families.cox import RiskSets
from tarp_gpu.report.outcomes.base import Measure, Outcome, Predicted, Trial, percent

RISKS = "low", "middle", "high"
_LEAST_WEIGHT = 1e-12  # a row that a resample lacks still has to keep its risk set positive


class Survival(Outcome):
    """y says which rows had the event."""

    loss_name = "partial likelihood loss"
    scale_name = "the log hazard ratio"
    headline = "concordance", "loss"
    ranking = "concordance", 0.5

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
        if not self.y.any():
            return "no sample had the event"
        if np.isnan(self.estimate("concordance")):
            return "nobody was followed for longer than an event took"
        return None

    def risk_groups(self, eta: np.ndarray) -> np.ndarray:
        """(h,): places in `RISKS`. The cut-offs make thirds of the training rows, out of fold."""
        assert self.model.out_of_fold is not None
        return np.digitize(
            eta[0], np.nanquantile(self.model.out_of_fold, [1 / 3, 2 / 3]), right=True
        )

    @cached_property
    def horizons(self) -> list[float]:
        """The times asked for. Or else the median event's, if every group was followed so long."""
        if self.given is not None:
            return list(dict.fromkeys(self.given.tolist()))
        groups = self.risk_groups(self.eta)
        ends = [self.times[groups == group].max() for group in np.unique(groups)]
        return [float(min(np.median(self.times[(self.y > 0) | ~self.y.any()]), *ends))]

    def survival(self, predicted: Predicted, times: np.ndarray) -> np.ndarray:
        """(h, len(times))."""
        curves = np.empty((len(self.y), len(times)))
        for fold, baseline in enumerate(predicted.baselines):
            own = np.broadcast_to(predicted.fold == fold, len(self.y))
            curves[own] = baseline.survival(predicted.eta[0, own], times)
        return curves

    def losses(self, eta: np.ndarray) -> np.ndarray:
        """The partial likelihood's terms, moved so that censored rows bear their own part."""
        return self.risk_sets.losses(eta[0]) + self.risk_sets.expected_events(eta[0]) - self.y

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.risk_sets.deviance_residuals(eta[0])[None]

    def without_predictors(self) -> np.ndarray:
        return np.zeros_like(self.eta)

    def _resampled_sets(self, weights: np.ndarray) -> RiskSets:
        return RiskSets(self.times, self.y, weights + _LEAST_WEIGHT)

    def _loss(self) -> Measure:
        def of(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            losses = self._resampled_sets(weights).losses(predicted.eta)
            return measures.ratio((weights * losses).sum(axis=1), weights.sum(axis=1))

        return super()._loss()._replace(of=of)

    def _measures(self) -> dict[str, Measure]:
        times, events = self.times, self.y

        def harrell(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return concordance(times, events, predicted.eta[0], weights)

        def slope(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            slopes = measures.hazard_slope(self._resampled_sets(weights), predicted.eta[0])
            return np.where((weights @ events > 0) & (np.ptp(predicted.eta) > 0), slopes, np.nan)

        def shift(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            """The log of the events over those expected, for as long as the baseline is known."""
            observed, expected = np.zeros((2, len(times)))
            for fold, baseline in enumerate(predicted.baselines):
                own = predicted.fold == fold
                observed += own * events * (times <= baseline.last_time)
                expected += own * np.exp(predicted.eta[0] + baseline.log_hazards_at(times))
            return np.log(measures.ratio(weights @ observed, weights @ expected))

        def brier(at: list[float], predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            pairs = zip(self.survival(predicted, np.array(at)).T, at, strict=True)
            return np.mean(
                [measures.brier(times, events, *pair, weights) for pair in pairs], axis=0
            )

        def observed(
            group: int, at: float, predicted: Predicted, weights: np.ndarray
        ) -> np.ndarray:
            own = weights * (self.risk_groups(predicted.eta) == group)
            shares = measures.kaplan_meier(times, events, own, np.array([at]))[:, 0]
            return np.where((own @ (times >= at) > 0) | (shares == 0), shares, np.nan)

        table = {
            "concordance": Measure("concordance", harrell, (0, 1)),
            "calibration_slope": Measure("calibration slope", slope),
        }
        if self.trial is not Trial.FOLDS:  # a fit's own baseline is from these very rows
            table["calibration_shift"] = Measure("calibration shift", shift)
            followed = [at for at in self.horizons if at <= times.max()]
            for at in followed:
                table[f"brier_{at:g}"] = Measure(
                    f"Brier score at {at:.4g}", partial(brier, [at]), (0, 1)
                )
            if followed:
                table["brier"] = Measure("Brier score", partial(brier, followed), (0, 1))
        sizes = np.bincount(self.risk_groups(self.eta), minlength=len(RISKS))
        for at in self.horizons:
            for group, risk in enumerate(RISKS):
                label = f"without an event at {at:.4g}, of the {risk} risk group"
                of = partial(observed, group, at)
                table[f"survival_{at:g}_{risk}_risk"] = Measure(
                    label, of, (0, 1), sizes[group], percent
                )
        return table

    def in_words(self) -> str:
        return (
            f"says which of two samples has the event first for "
            f"{percent(self.estimate('concordance'))} of pairs, where a coin gets 50%"
        )

    def predictions(self) -> dict[str, np.ndarray]:
        return {"prediction": self.eta[0]}
