"""Survival curves, and the times at which people ask for them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tarp_gpu.inputs import on_host
from tarp_gpu.inputs.fields import as_floats
from tarp_gpu.messages import examples, warn
from tarp_gpu.method.baseline import Baseline


@dataclass(frozen=True, eq=False)
class Curve:
    """One row's probability of no event by a time. Its names are scikit-survival's."""

    _baseline: Baseline = field(repr=False)
    log_hazard_ratio: float

    @property
    def x(self) -> np.ndarray:
        """The times at which it steps down."""
        return self._baseline.times.copy()

    @property
    def y(self) -> np.ndarray:
        """Its value from each of those on."""
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        """A number for a number, and an array for a list."""
        eta = np.array([self.log_hazard_ratio])
        (probabilities,) = self._baseline.survival(eta, checked_times(times, self._baseline))
        return probabilities if np.ndim(times) else float(probabilities[0])


def checked_times(given: Any, baseline: Baseline) -> np.ndarray:
    """(m,). It warns of any that are past the last follow-up."""
    try:
        times = as_floats(np.atleast_1d(on_host(given)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must hold numbers: {error}.") from error
    if times.ndim != 1 or not (times >= 0).all():
        raise ValueError(f"times must be a list of numbers from 0 up, not {given!r}.")

    late = [f"{time:g}" for time in times[times > baseline.last_time]]
    if late:
        warn(
            f"The last follow-up in the training data was at {baseline.last_time:g}, so "
            f"nothing is known of the time(s) {examples(late)}. They get the survival at "
            "that last time, which is too high. Are the units the same?"
        )
    return times
