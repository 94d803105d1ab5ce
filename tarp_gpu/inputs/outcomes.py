"""The arguments of `score` and `evaluate`, and `known`: what was observed on new rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.inputs.alignment import Aligned, align_usable_rows, read_fields
from tarp_gpu.inputs.devices import collect
from tarp_gpu.inputs.fields import read_field
from tarp_gpu.inputs.follow_up import read_follow_up
from tarp_gpu.inputs.joins import Samples, join_fields
from tarp_gpu.inputs.matrices import read_matrix
from tarp_gpu.inputs.responses import as_response, as_traits, in_fitted_order
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.study import Study, read_new_rows, with_groups
from tarp_gpu.inputs.weights import normalise
from tarp_gpu.messages import examples

_FEWEST_ROWS = 3


class Outcomes(NamedTuple):
    rows: Aligned  # the usable rows of X
    y: np.ndarray  # (n,), or (n, t) with the traits in the model's order
    weights: np.ndarray  # (n,): `sample_weight` as it was passed, or ones
    times: np.ndarray | None  # (n,), for survival. Then y says which rows had the event


def read_outcomes(
    X: Any,
    schema: Schema,
    y: Any,
    sample_weight: Any,
    covariates: Any,
    has_times: bool = False,
    groups: Any = None,
) -> Outcomes:
    """What a score compares the predictions with. The covariates only decide which rows count."""
    X = collect(X)
    samples = Samples.of(X, read_matrix(X))
    fields = read_fields(
        samples,
        y=y,
        groups=groups,
        covariates=covariates,
        sample_weight=sample_weight,
        has_times=has_times,
    )
    aligned = align_usable_rows(samples, fields, has_times=has_times)
    if has_times:
        known = schema.reading.get("event_codes", {})
        times, events, _ = read_follow_up(aligned.fields.required_y(), known)
        return Outcomes(rows=aligned, y=events, weights=aligned.given_weights(), times=times)

    y_field = in_fitted_order(aligned.fields.required_y(), schema.n_traits, schema.trait_names)
    if schema.n_traits:
        observed = as_traits(y_field, min_measured=0)
    else:
        observed = as_response(y_field, quietly=True)
    return Outcomes(rows=aligned, y=observed, weights=aligned.given_weights(), times=None)


def read_cohort(
    X: Any,
    schema: Schema,
    y: Any,
    *,
    groups: Any,
    covariates: Any,
    sample_weight: Any,
    missing: str,
    has_times: bool,
    owner: str = "The model",
) -> Study:
    """New rows with their outcomes. A study that is passed as X comes back as it is."""
    if isinstance(X, Study):
        return X
    if y is None:
        raise ValueError("To evaluate a model, give the observed y. Without it, use predict.")
    aligned, y, weights, times = read_outcomes(
        X, schema, y, sample_weight, covariates, has_times, groups
    )
    is_used = weights > 0
    if is_used.sum() < _FEWEST_ROWS:
        raise ValueError(
            f"{is_used.sum()} sample(s) are too few to evaluate a model on. It takes "
            f"{_FEWEST_ROWS}."
        )
    aligned, weights = aligned.where(is_used), weights[is_used]
    study = read_new_rows(
        X, schema, covariates=covariates, rows=aligned, missing=missing, owner=owner
    )
    study = replace(
        study,
        y=y[is_used],
        times=None if times is None else times[is_used],
        weights=None if (normalise(weights) == 1).all() else normalise(weights),
        given_weights=weights,
    )
    return with_groups(study, aligned.fields.groups)


def read_known(known: Any, rows: Study) -> np.ndarray:
    """(t, n), with NaN for what is not known. A table may have only some traits or samples."""
    schema, n = rows.schema, len(rows.rows)
    field = read_field("known", known.to_frame() if hasattr(known, "to_frame") else known)
    traits = list(range(schema.n_traits))
    if schema.trait_names is not None and field.columns is not None:
        names, given = schema.trait_names.tolist(), field.columns.tolist()
        if len(set(given) & set(names)) < len(given):
            raise ValueError(
                f"known has the columns {examples(given)}, and the model's traits are "
                f"{examples(names, 10)}."
            )
        traits = list(map(names.index, given))
    if field.values.ndim != 2 or field.n_columns != len(traits):
        raise ValueError(
            f"known has shape {field.values.shape}, and needs a column for each of the "
            f"{len(traits)} traits, with NaN where one is not known."
        )
    samples = Samples((n, schema.n_features_in), rows.labels, genotyped=False, from_file=False)
    joined, (places,) = join_fields(samples, [field], by_position=False)
    if len(joined) != n:
        raise ValueError("known has several rows for one sample. Give each sample once.")
    values = np.full((schema.n_traits, n), np.nan)
    values[traits] = np.where(places >= 0, as_traits(field, min_measured=0)[places].T, np.nan)
    return values
