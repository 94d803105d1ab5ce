"""Launches ranking.cu. `Backend`, in `base.py`, has the contracts."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Ranked, Reweighted
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.kernels import LARGEST, REWEIGHT
from tarp_gpu.sources.base import Array

_VALUE_COST = 200  # of its ten reads, in flops or what takes as long


def largest(bus: Bus, values: Array, labels: Array, count: int) -> Ranked:
    xp = bus.xp
    lists, width = values.shape
    count = min(count, width)
    ranked = Ranked(
        labels=xp.empty((lists, count), np.int64),
        values=xp.empty((lists, count)),
        threshold=xp.empty((lists, 1)),
    )
    LARGEST.launch(
        lists,
        _VALUE_COST * width,
        values=xp.ascontiguousarray(values),
        labels=bus.indices(labels),
        label_step=width if len(labels) > 1 else 0,
        width=width,
        count=count,
        kept_values=ranked.values,
        kept_labels=ranked.labels,
        thresholds=ranked.threshold,
    )
    return ranked


def reweight(bus: Bus, coef: Array, positions: Array, power: float, count: int) -> Reweighted:
    xp = bus.xp
    lists, responses, width = coef.shape
    count = min(count, width)
    kept_positions = xp.empty((lists, count), np.int64)
    variances = xp.empty((lists, count))
    REWEIGHT.launch(
        lists,
        (_VALUE_COST + 2 * responses) * width,
        coef=xp.ascontiguousarray(coef),
        positions=bus.indices(positions),
        position_step=width if len(positions) > 1 else 0,
        responses=responses,
        width=width,
        count=count,
        power=power,
        sizes=xp.empty((lists, width)),
        kept_positions=kept_positions,
        variances=variances,
    )
    return Reweighted(positions if count == width else kept_positions, variances)
