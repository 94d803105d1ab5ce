"""For each cell, the single setting of the paper's method that is most like it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.constants import ALL_KINDS
from tarp_gpu.method.families.logistic import Logistic
from tarp_gpu.method.replicates.settings import default_delta
from tarp_gpu.method.sweep import kinds
from tarp_gpu.method.sweep.stack import Stack

_RIDGE = {"projection": "pcr", "screening": "correlation", "delta": 0}  # with every component


def nearest_settings(stack: Stack) -> list[list[dict[str, Any]]]:
    """For each fit and cell, as parameters of an estimator."""
    batch = stack.batch
    by_fit: list[list[dict[str, Any]]] = [[] for _ in batch.fits]
    for name, fits in stack.cells.items():
        # For numbers, prior_scale is the sd of one coefficient. For classes, of their whole sum.
        columns = np.full(len(batch), np.count_nonzero(stack.lists.survey.inverse_sd))
        if isinstance(batch.family, Logistic):
            columns = np.full(len(batch), constants.LOG_ODDS_PER_PROBABILITY)
        elif name in kinds.LISTED:
            columns = np.maximum(fits.inclusion[:, 0].sum(axis=1), 1)
        scales = np.outer(columns, ALL_KINDS[name].penalties) ** -0.5
        ridge = _RIDGE | {"dimension": math.ceil(batch.size)}
        for settings, own in zip(by_fit, scales.tolist(), strict=True):
            settings += [{**ridge, "prior_scale": float(f"{x:.2g}"), **fits.nearest} for x in own]
    return by_fit


def heaviest_deltas(stack: Stack) -> list[float]:
    """For each fit, that of the setting nearest to its heaviest linear cell."""
    automatic = default_delta(stack.batch.folds.sizes[0], stack.batch.problem.source.shape[1])
    deltas = []
    for name, fits in stack.cells.items():
        delta = fits.nearest.get("delta", _RIDGE["delta"])
        deltas += [automatic if delta == "auto" else float(delta)] * len(ALL_KINDS[name].penalties)
    return [deltas[cell] for cell in stack.linear_weights[:, 0].argmax(axis=1)]
