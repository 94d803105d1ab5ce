"""The baseline hazard, which turns a log hazard ratio into a survival curve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Baseline(NamedTuple):
    """The cumulative hazard of a row whose log hazard ratio is 0."""

    times: np.ndarray  # (m,), increasing: those of the events
    log_hazards: np.ndarray  # (m,): the log of its value from each of those on
    last_time: float  # of any row. Nothing is known past it

    def survival(self, eta: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(n, len(times)): the probability of no event by each time, for log hazard ratios (n,)."""
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(eta[:, None] + self.log_hazards_at(times)))

    def log_hazards_at(self, times: np.ndarray) -> np.ndarray:
        return np.r_[-np.inf, self.log_hazards][np.searchsorted(self.times, times, side="right")]
