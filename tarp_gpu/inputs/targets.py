"""What a fit aims at: y and the weights, on the rows that have something to contribute."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tarp_gpu.inputs.alignment import Aligned
from tarp_gpu.inputs.follow_up import read_follow_up
from tarp_gpu.inputs.responses import as_response, as_traits
from tarp_gpu.inputs.weights import apply_class_weight

_MIN_ROWS = 2  # one row has no standard deviation


@dataclass(frozen=True)
class Targets:
    aligned: Aligned  # the n rows that are left
    y: np.ndarray  # (n,) of any type, or (n, t) floats with NaN for "not measured"
    times: np.ndarray | None  # (n,), for survival. Then y says which rows had the event
    weights: np.ndarray  # (n,), all positive: with the class weights, and normalised
    given_weights: np.ndarray  # (n,): `sample_weight` as it was passed
    event_codes: dict[str, bool]  # for survival: whether each value meant the event


def read_targets(
    aligned: Aligned, n_traits: int, has_times: bool, class_weight: Any, may_be_scarce: bool
) -> Targets:
    """Drop the rows that have no weight or no measured trait, and check y on the rest."""
    # These rows go before y is read, as their y may be missing.
    given_weights = aligned.given_weights()
    contributes = given_weights > 0
    if n_traits:
        nothing_measured = aligned.fields.required_y().missing.all(axis=1)
        contributes &= ~nothing_measured
    aligned = aligned.where(contributes)
    given_weights = given_weights[contributes]

    y_field = aligned.fields.required_y()
    times = None
    event_codes: dict[str, bool] = {}
    if has_times:
        times, y, event_codes = read_follow_up(y_field)
    else:
        fewest = 0 if may_be_scarce else _MIN_ROWS
        y = as_traits(y_field, fewest) if n_traits else as_response(y_field)

    # A class may have a weight of zero too.
    weights = apply_class_weight(given_weights, y, class_weight)
    has_weight = weights > 0
    targets = Targets(
        aligned=aligned.where(has_weight),
        y=y[has_weight],
        times=None if times is None else times[has_weight],
        weights=weights[has_weight],
        given_weights=given_weights[has_weight],
        event_codes=event_codes,
    )
    if len(targets.y) < _MIN_ROWS:
        shape = (len(targets.y), aligned.samples.shape[1])
        raise ValueError(f"X has shape {shape}: 1 sample is too few rows to fit.")
    return targets
