"""Users' y: one response or several traits, as numbers or as classes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import type_of_target

from tarp_gpu.inputs.fields import Field, as_floats
from tarp_gpu.messages import examples

# The fit squares y, and float64 reaches only from about 1e-308 to 1e308.
_LARGEST_VALUE = 1e150
_SMALLEST_RANGE = 1e-150


class Classes(NamedTuple):
    labels: np.ndarray  # the distinct values of y, sorted
    codes: np.ndarray  # (n,): each row's position in `labels`


def count_traits(y: Field) -> int:
    """The columns of y, or 0 for a single response."""
    return y.n_columns if y.n_columns > 1 else 0


def name_trait(y: Field, trait: int) -> str:
    """What a message calls one of several traits."""
    return f"Trait {y.column_label(trait)} of y"


def as_response(y: Field, quietly: bool = False) -> np.ndarray:
    """(n,) values of any type. `quietly` takes a column without scikit-learn's warning."""
    values = column_or_1d(y.values, warn=not (quietly or y.from_file))
    empty_rows = y.rows[y.missing.ravel()]
    if len(empty_rows):
        raise ValueError(
            f"y contains NaN at row {empty_rows[0]}. Drop the rows that have no response."
        )
    if values.dtype.kind == "f":
        infinite_rows = y.rows[np.isinf(values)]
        if len(infinite_rows):
            raise ValueError(f"y contains infinity at row {infinite_rows[0]}.")
    return values


def as_traits(y: Field, min_measured: int) -> np.ndarray:
    """(n, t) floats, with NaN where a trait was not measured."""
    traits = np.full(y.values.shape, np.nan)
    for trait in range(y.n_columns):
        name = name_trait(y, trait)
        measured = ~y.missing[:, trait]
        n_measured = int(measured.sum())
        if n_measured < min_measured:
            raise ValueError(
                f"{name} is NaN in all but {n_measured} of {len(y)} rows: too few to fit."
            )
        traits[measured, trait] = as_numbers(y.values[measured, trait], name, y.rows[measured])
    return traits


def in_fitted_order(y: Field, n_traits: int, trait_names: np.ndarray | None) -> Field:
    """Observed traits for new rows, lined up with those of the model.

    They are matched by name, or by position if the two sides have no name in common.
    """
    if y.n_columns != max(n_traits, 1):
        raise ValueError(
            f"y has shape {y.values.shape}, but the model predicts {n_traits or 1} trait(s)."
        )
    if trait_names is None or y.columns is None:
        return y
    fitted = trait_names.tolist()
    given = y.columns.tolist()
    if fitted == given or set(fitted).isdisjoint(given):
        return y
    if sorted(fitted) != sorted(set(given)):
        raise ValueError(f"y has the traits {examples(given)}, and the model {examples(fitted)}.")
    order = [given.index(name) for name in fitted]
    return replace(y, values=y.values[:, order], missing=y.missing[:, order], columns=trait_names)


def as_numbers(y: np.ndarray, name: str = "y", rows: np.ndarray | None = None) -> np.ndarray:
    """(n,) float64 values that can be squared. `name` and `rows` are for messages."""
    try:
        numbers = as_floats(y)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers: {error}. For classes, use a classifier."
        ) from error

    in_range = np.abs(numbers) < _LARGEST_VALUE  # false for NaN too
    if not in_range.all():
        first = np.flatnonzero(~in_range)[0]
        row = first if rows is None else rows[first]
        raise ValueError(f"{name} contains {numbers[first]} at row {row}, which cannot be squared.")
    if len(numbers) and 0 < np.ptp(numbers) < _SMALLEST_RANGE:
        raise ValueError(f"{name} spans only {np.ptp(numbers):.3g}, whose square is 0. Rescale it.")
    return numbers


def as_classes(y: np.ndarray) -> Classes:
    """The sorted classes, and each row's place among them."""
    if y.dtype.kind == "f" and type_of_target(y) == "continuous":
        raise ValueError(
            f"Unknown label type: y is continuous, with values such as {examples(y, 3)}. "
            "A classifier needs classes; for numbers, use TARPRegressor."
        )
    try:
        labels, codes = np.unique(y, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"Unknown label type: y mixes types of label ({error}).") from error

    if y.dtype == object and not isinstance(labels[0], str):
        # Numbers that are held as objects get their own dtype, and the check above.
        typed = np.array(y.tolist())
        if typed.dtype != object:
            return as_classes(typed)
    return Classes(labels=labels, codes=codes)
