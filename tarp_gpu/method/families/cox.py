"""Cox's model on a few variables: its partial likelihood, its fit, and its baseline.

In the likelihood, ties are Breslow's: every row with a given time is at risk for each event at that
time. A weight of 2 is then the same as two copies of the row.
"""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, xlogy

from tarp_gpu.method.baseline import Baseline
from tarp_gpu.method.newton import minimise

_LEAST_LOG_RISK = -600.0  # below the largest. A row's risk, and so any sum of them, stays positive
_TOLERANCE = 1e-10  # of a coefficient


class RiskSets:
    """n rows with positive weights, and who is still followed at each one's time.

    For `losses` and `at_risk`, there may be several sets of weights (..., n).
    """

    def __init__(self, times: np.ndarray, events: np.ndarray, weights: np.ndarray) -> None:
        self.times = times
        self.events = events  # ones and zeros
        self.weights = weights
        self._order = np.argsort(times, kind="stable")
        self._first_tied = np.searchsorted(times[self._order], times, side="left")
        self._last_tied = np.searchsorted(times[self._order], times, side="right") - 1

    def losses(self, eta: np.ndarray) -> np.ndarray:
        """(..., n): each row's term of minus the log partial likelihood, before its weight."""
        log_risks = _below_largest(eta)
        return self.events * (np.log(self.at_risk(np.exp(log_risks))) - log_risks)

    def risks(self, eta: np.ndarray) -> np.ndarray:
        """Over the largest."""
        return np.exp(_below_largest(eta))

    def expected_events(self, eta: np.ndarray) -> np.ndarray:
        """(n,): each row's cumulative hazard at its own time."""
        risks = self.risks(eta)
        return risks * self._hazards(risks)

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        """(n,): positive for an event that came sooner than eta would have it."""
        expected = self.expected_events(eta)
        excess = self.events - expected
        deviances = -2 * (excess + xlogy(self.events, expected))
        return np.sign(excess) * np.sqrt(np.maximum(deviances, 0))

    def baseline(self, eta: np.ndarray) -> Baseline:
        """Tied events leave the risk set one by one, as in Efron's estimate.

        With coarse times, Breslow's would put the curve far too high. Without ties they agree.
        """
        has_event, risks = self.events > 0, self.risks(eta)
        times, first, places = np.unique(
            self.times[has_event], return_index=True, return_inverse=True
        )
        counts = np.bincount(places, self.weights[has_event])
        mean_risks = np.bincount(places, (self.weights * risks)[has_event]) / counts
        sizes = self.at_risk(risks)[has_event][first] / mean_risks  # in rows of that mean risk
        # The sum of 1 / (size - k) for k below the count, which weights may make a fraction.
        sums = digamma(sizes + 1) - digamma(np.maximum(sizes - counts, 0) + 1)
        jumps = np.where(sizes > 1e6 * counts, counts / sizes, sums) / mean_risks
        return Baseline(times, np.log(np.cumsum(jumps)) - eta.max(), float(self.times.max()))

    def fit(
        self,
        variables: np.ndarray,  # (k, n)
        prior_mean: np.ndarray,  # (k,)
        prior_precision: np.ndarray,  # (k,), positive
        offset: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """(k,): the posterior mode of their coefficients."""

        def objective(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            eta = coef @ variables + offset
            loss = self.weights @ self.losses(eta) + prior_precision @ (coef - prior_mean) ** 2 / 2
            return loss, loss, eta

        def newton_step(coef: np.ndarray, eta: np.ndarray) -> np.ndarray:
            score, information = self._derivatives(variables, eta)
            score -= prior_precision * (coef - prior_mean)
            return np.linalg.solve(information + np.diag(prior_precision), score)

        return minimise(objective, newton_step, prior_mean, _TOLERANCE)[0]

    def _derivatives(self, variables: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log partial likelihood's gradient (k,), and minus its curvature (k, k)."""
        risks = self.risks(eta)
        expected = self.weights * risks * self._hazards(risks)
        observed = self.weights * self.events
        means = self.at_risk(variables * risks) / self.at_risk(risks)
        information = (variables * expected) @ variables.T - (means * observed) @ means.T
        return variables @ (observed - expected), information

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the weighted sum of values (..., n) over the rows followed as long."""
        latest_first = (values * self.weights)[..., self._order[::-1]]
        return np.cumsum(latest_first, axis=-1)[..., ::-1][..., self._first_tied]

    def _hazards(self, risks: np.ndarray) -> np.ndarray:
        """(n,): at each row's time, the cumulative hazard of a row whose risk is 1."""
        jumps = self.weights * self.events / self.at_risk(risks)
        return np.cumsum(jumps[self._order])[self._last_tied]


def _below_largest(eta: np.ndarray) -> np.ndarray:
    return np.maximum(eta - eta.max(axis=-1, keepdims=True), _LEAST_LOG_RISK)
