"""Finding a fitted model's columns in a new X."""

from __future__ import annotations

from typing import Any

import numpy as np

from tarp_gpu.inputs.covariate_columns import DividedX, take_out_by_name, take_out_covariates
from tarp_gpu.inputs.feature_names import find_features
from tarp_gpu.inputs.log_cpm import LIBRARY_SIZE, read_library_sizes
from tarp_gpu.inputs.matrices import should_impute
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.guessing.feature_spellings import match_features, report_spellings


def find_places(
    given: np.ndarray | None, schema: Schema, missing: str, owner: str, from_file: bool
) -> np.ndarray | None:
    """As `find_features` does. A panel looks only for its own names, in any order."""
    names, p = schema.column_names, schema.n_features_in
    if schema.needed is None or names is None or given is None or not _differ(names, given):
        return find_features(
            names, given, owner, impute=should_impute(missing), from_file=from_file
        )
    read = np.arange(p) if schema.log_cpm and not _has_sizes(given, schema) else schema.needed
    match = match_features(names[read].tolist(), given.tolist())
    report_spellings(match, names[read].tolist(), given.tolist(), "X")
    places = np.full(p, -1)
    places[read] = match.positions
    return places


def divide_as_fitted(
    matrix: Any,
    given: np.ndarray | None,
    places: np.ndarray | None,
    schema: Schema,
    missing: str,
    owner: str,
) -> tuple[DividedX, np.ndarray | None]:
    """For a matrix with the `given` column names. And the library sizes, if it states them."""
    impute = should_impute(missing)
    names, needed, p = schema.column_names, schema.needed, schema.n_features_in
    covariates = np.array(schema.covariate_columns, dtype=np.intp)
    if needed is not None and given is None and matrix.shape[1] == len(needed) < p:
        places = np.full(p, -1)
        places[needed] = np.arange(len(needed))
    if places is None:
        _check_width(matrix.shape, p, owner)
        return take_out_covariates(matrix, covariates, names, impute), None

    names = np.arange(p).astype(str) if names is None else names
    library_sizes = None
    if given is not None and _has_sizes(given, schema):
        library_sizes = read_library_sizes(matrix, given)
    elif needed is not None and schema.log_cpm:
        if 2 * np.count_nonzero(np.delete(places, needed) < 0) > p - len(needed):
            raise ValueError(
                f"This panel takes counts per million, over all {p:,} features of its training "
                f"data. The new data have only {np.count_nonzero(places >= 0):,} of those, whose "
                f"total is not a library size. Give them all, or add a feature named "
                f"{LIBRARY_SIZE!r} that has each sample's total count over the training features."
            )
        needed = None
    needed = np.arange(p) if needed is None else needed
    absent = names[needed[places[needed] < 0]]
    lack = f"The new data lack {len(absent):,} of the {len(needed):,} features"
    if len(absent) and not impute:
        raise ValueError(
            f'{lack}: {examples(absent)}. Pass missing="mean" to give them their training means, '
            'or missing="zero" if they were not detected.'
        )
    divided = take_out_by_name(matrix, places, covariates, names, impute)
    if len(absent):
        filling = "0" if missing == "zero" else "empty"
        message = f"{lack}, which are taken as {filling}: {examples(absent)}."
        if schema.log_cpm and library_sizes is None and missing != "zero":
            message += " Their reads are not in the totals, so the other counts per million rise."
        warn(message)
    return divided, library_sizes


def _has_sizes(given: np.ndarray, schema: Schema) -> bool:
    return schema.log_cpm and schema.needed is not None and LIBRARY_SIZE in given


def _differ(fitted: np.ndarray, given: np.ndarray) -> bool:
    """And each names one column."""
    are_distinct = all(len(set(names)) == len(names) for names in (fitted, given))
    return are_distinct and not np.array_equal(fitted, given)


def _check_width(shape: tuple[int, int], fitted_width: int, owner: str) -> None:
    n, p = shape
    if p == fitted_width:
        return
    message = (
        f"X has {p} features, but {owner} is expecting {fitted_width} features as input. "
        f"Its shape is {shape}."
    )
    if n == fitted_width:
        message += " It looks transposed."
    raise ValueError(message)
