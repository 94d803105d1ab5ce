"""Step 4: average the replicates' predictive distributions. This is done on the host.

A mixture's moments are the averages of its members' moments, so they can be summed batch by batch.
`collecting.py` does so for held-out rows, and `prediction.py` for new ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.method.predictive import Predictive
from tarp_gpu.method.standardising import Units
from tarp_gpu.sources.base import Array

EXTRA_MOMENTS = 2  # the second moment and the sd, which follow the T locations


class Forecast(NamedTuple):
    """What B replicates predict for h rows under C settings, in standard units."""

    locations: Array  # (B, C, T, h)
    variances: Array  # (B, C, h)


def moments(forecast: Forecast) -> np.ndarray:
    """(B, C, T + 2, h): what is averaged. The T locations, the second moment, and the sd."""
    locations = forecast.locations
    second_moment = forecast.variances + (locations * locations).sum(axis=2)
    sd = np.sqrt(forecast.variances)
    return np.concatenate([locations, second_moment[:, :, None], sd[:, :, None]], axis=2)


def mixture(averages: np.ndarray, units: Units) -> Predictive:
    """In the user's units, from the replicates' average `moments` (C, T + 2, h)."""
    mean = averages[:, :-EXTRA_MOMENTS]
    second_moment = averages[:, -2]
    mean_sd = averages[:, -1]
    variance = np.maximum(second_moment - (mean * mean).sum(axis=1), 0.0)
    return Predictive(
        mean=mean * units.y_scale + units.y_mean,
        variance=variance * units.y_scale**2,
        spread=mean_sd * units.y_scale,
    )
