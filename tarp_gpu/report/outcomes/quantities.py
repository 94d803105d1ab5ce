"""Numbers and counts."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import kl_div

from tarp_gpu.messages import plain_label
from tarp_gpu.method import measures
from tarp_gpu.method.families import poisson
from tarp_gpu.report.outcomes.base import LEVEL, Measure, Outcome, Predicted, Trial, percent
from tarp_gpu.report.resampling import Interval, interval, resampled

_FEWEST_IN_A_GROUP = 8  # for it to have a correlation of its own
_MOST_GROUPS = 50


class Quantities(Outcome):
    """Numbers or counts, which have intervals."""

    ranking = "correlation", 0.0

    @abstractmethod
    def expected(self, eta: np.ndarray) -> np.ndarray:
        """(h,)."""

    @abstractmethod
    def _calibration(self, of_slope: bool, predicted: Predicted, weights: np.ndarray) -> np.ndarray:
        """See `measures.calibration`."""

    @property
    def predicted(self) -> np.ndarray:
        return self.expected(self.eta)

    @property
    def intervals(self) -> np.ndarray | None:
        """(h, 2), or None if the rows were too few to size them."""
        ends = self.repeats[0].ends
        return None if ends is None else ends.T

    def is_inside(self, predicted: Predicted | None = None) -> np.ndarray:
        """(h,). Out of fold, one row set the width, and lies on an end but for rounding."""
        lower, upper = np.asarray((predicted or self.repeats[0]).ends)
        rounding = 1e-9 * (upper - lower)
        return (lower - rounding <= self.y) & (self.y <= upper + rounding)

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.responses - self.expected(eta)

    def log_likelihood_ratio(self, simpler_loss: float, loss: float) -> float:
        """Each model's loss stands for its variance, or for the counts' dispersion."""
        loss = max(loss, np.finfo(np.float64).tiny)
        return len(self.rows) / 2 * (np.log(simpler_loss) - np.log(loss))

    def _measures(self) -> dict[str, Measure]:
        def r2(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            error = measures.mean(self.residuals(predicted.eta)[0] ** 2, weights)
            return 1 - measures.ratio(error, measures.covariance(self.y, self.y, weights))

        def correlation(
            centre: Callable[[np.ndarray], np.ndarray], predicted: Predicted, weights: np.ndarray
        ) -> np.ndarray:
            return measures.correlation(
                centre(self.y), centre(self.expected(predicted.eta)), weights
            )

        def miss(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return measures.mean(abs(self.residuals(predicted.eta)[0]), weights)

        def coverage(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return measures.mean(1.0 * self.is_inside(predicted), weights)

        digits = "{:.3g}".format
        table = {
            "r2": Measure("variance explained", r2, (-np.inf, 1), spell=percent),
            "correlation": Measure("correlation", partial(correlation, np.asarray), (-1, 1)),
            "mean_absolute_error": Measure("mean miss", miss, (0, np.inf), spell=digits),
            "calibration_slope": Measure("calibration slope", partial(self._calibration, True)),
            "calibration_shift": Measure(
                "calibration shift", partial(self._calibration, False), spell=digits
            ),
        }
        # A fit's own intervals were sized on these very errors.
        if self.trial is not Trial.FOLDS and all(own.ends is not None for own in self.repeats):
            label = f"coverage of the {LEVEL:.0%} intervals"
            table["coverage"] = Measure(label, coverage, (0, 1), len(self.y), percent)
        if self.study.groups is not None:
            _, groups = np.unique(self.study.groups[self.rows], return_inverse=True)
            totals = np.bincount(groups, self.weights)

            def within(values: np.ndarray) -> np.ndarray:
                return values - (np.bincount(groups, values * self.weights) / totals)[groups]

            if np.ptp(within(self.y)) > 1e-9 * np.ptp(self.y):
                label = "correlation within groups"
                table["correlation_within_groups"] = Measure(
                    label, partial(correlation, within), (-1, 1)
                )
        return table

    def by_group(self) -> dict[object, tuple[int, Interval]]:
        """The size and the correlation of each of the largest groups, from resampling its rows."""
        if self.study.groups is None or self.study.group_names is None:
            return {}
        groups = self.study.groups[self.rows]
        sizes = np.bincount(groups)
        table = {}
        for group in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_GROUPS]):
            own = np.flatnonzero(groups == group)
            if len(own) >= _FEWEST_IN_A_GROUP:
                weights = resampled(np.arange(len(own))) * self.weights[own]
                predictions = (self.expected(repeat.eta)[own] for repeat in self.repeats)
                draws = np.mean(
                    [measures.correlation(self.y[own], x, weights) for x in predictions], 0
                )
                if np.isfinite(draws[0]):
                    name = plain_label(self.study.group_names.tolist()[group])
                    table[name] = len(own), interval(draws, len(own), (-1, 1))
        return table

    def in_words(self) -> str:
        share = self.estimate(self.headline[0])
        whole = self.measures[self.headline[0]].label.removesuffix(" explained")
        return (
            f"explains {percent(share) if share > 0 else 'none'} of the {whole}, "
            f"and misses by {self.estimate('mean_absolute_error'):.3g} on average"
        )

    def predictions(self) -> dict[str, np.ndarray]:
        ends = np.full((len(self.rows), 2), np.nan) if self.intervals is None else self.intervals
        return {"prediction": self.predicted, "lower": ends[:, 0], "upper": ends[:, 1]}


class Numbers(Quantities):
    loss_name = "mean squared error"
    scale_name = "the prediction"
    headline = "r2", "loss"

    def expected(self, eta: np.ndarray) -> np.ndarray:
        return eta[0]

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return (self.y - eta[0]) ** 2

    def without_predictors(self) -> np.ndarray:
        return np.full_like(self.eta, self.average(self.y))

    def _calibration(self, of_slope: bool, predicted: Predicted, weights: np.ndarray) -> np.ndarray:
        (x,) = predicted.eta
        if of_slope:
            return measures.ratio(
                *(measures.covariance(x, other, weights) for other in (self.y, x))
            )
        return measures.mean(self.y - x, weights)


class Counts(Quantities):
    loss_name = "Poisson deviance"
    scale_name = "the log of the expected count"
    headline = "deviance_explained", "loss"

    def expected(self, eta: np.ndarray) -> np.ndarray:
        return poisson.rate(np, eta[0])

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return 2 * kl_div(self.y, self.expected(eta))

    def without_predictors(self) -> np.ndarray:
        return np.full_like(self.eta, np.log(max(self.average(self.y), np.finfo(np.float64).tiny)))

    def _calibration(self, of_slope: bool, predicted: Predicted, weights: np.ndarray) -> np.ndarray:
        return measures.calibration(poisson.Poisson(), self.y, predicted.eta[0], weights, of_slope)

    def _measures(self) -> dict[str, Measure]:
        def explained(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            null = 2 * kl_div(self.y, measures.mean(self.y, weights)[:, None])
            whole = np.where(weights > 0, weights * null, 0).sum(axis=1)
            return 1 - measures.ratio(weights @ self.losses(predicted.eta), whole)

        own = Measure("deviance explained", explained, (-np.inf, 1), spell=percent)
        return {"deviance_explained": own} | super()._measures()
