"""The arguments of `score`: what was observed on new rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.inputs.alignment import Aligned, align_usable_rows, read_fields
from tarp_gpu.inputs.devices import collect
from tarp_gpu.inputs.follow_up import read_follow_up
from tarp_gpu.inputs.joins import Samples
from tarp_gpu.inputs.matrices import read_matrix
from tarp_gpu.inputs.responses import as_response, as_traits, in_fitted_order
from tarp_gpu.inputs.schema import Schema


class Outcomes(NamedTuple):
    rows: Aligned | None  # the usable rows of X, or None if they are simply X
    y: np.ndarray  # (n,), or (n, t) with the traits in the model's order
    weights: np.ndarray  # (n,): `sample_weight` as it was passed, or ones
    times: np.ndarray | None  # (n,), for survival. Then y says which rows had the event


def read_outcomes(
    X: Any, schema: Schema, y: Any, sample_weight: Any, covariates: Any, has_times: bool = False
) -> Outcomes:
    """What a score compares the predictions with. The covariates only decide which rows count."""
    X = collect(X)
    samples = Samples.of(X, read_matrix(X))
    fields = read_fields(
        samples, y=y, covariates=covariates, sample_weight=sample_weight, has_times=has_times
    )
    aligned = align_usable_rows(samples, fields)
    rows = None if aligned.is_all_of_X else aligned
    if has_times:
        times, events = read_follow_up(aligned.fields.required_y())
        return Outcomes(rows=rows, y=events, weights=aligned.given_weights(), times=times)

    y_field = in_fitted_order(aligned.fields.required_y(), schema.n_traits, schema.trait_names)
    if schema.n_traits:
        observed = as_traits(y_field, min_measured=0)
    else:
        observed = as_response(y_field, quietly=True)
    return Outcomes(rows=rows, y=observed, weights=aligned.given_weights(), times=None)
