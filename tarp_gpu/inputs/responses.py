"""Users' y: one response or several traits, as numbers or as classes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import type_of_target

from tarp_gpu.inputs.fields import Field
from tarp_gpu.messages import examples, warn

_CODES = np.array([-9, -99, -999, -9999, -99999, -999999, 99, 999, 9999, 99999, 999999])


def count_traits(y: Field) -> int:
    """0 for a single response."""
    return y.values.shape[1] if y.values.ndim == 2 and y.values.shape[1] > 1 else 0


def as_response(y: Field, quietly: bool = False) -> np.ndarray:
    """(n,) values of any type. `quietly` takes a column without scikit-learn's warning."""
    values = column_or_1d(y.values, warn=not (quietly or y.from_file))
    for row in y.rows[y.missing.ravel()][:1]:
        raise ValueError(f"y contains NaN at row {row}. Drop the rows that have no response.")
    for row in y.rows[np.isinf(values)][:1] if values.dtype.kind == "f" else ():
        raise ValueError(f"y contains infinity at row {row}.")
    return values


def as_traits(y: Field, fewest: int) -> np.ndarray:
    """(n, t) floats, with NaN where a trait was not measured."""
    traits = np.empty(y.values.shape)
    for k, (values, missing) in enumerate(zip(y.values.T, y.missing.T, strict=True)):
        name, count = f"Trait {y.label(k)} of y", int((~missing).sum())
        if count < fewest:
            raise ValueError(f"{name} is NaN in all but {count} of {len(y)} rows: too few to fit.")
        traits[missing, k] = np.nan
        traits[~missing, k] = as_numbers(values[~missing], name, y.rows[~missing])
    return traits


def in_fitted_order(y: Field, n_traits: int, names: np.ndarray | None) -> Field:
    """Observed traits for new rows, lined up with those of the model."""
    if count_traits(y) != n_traits:
        raise ValueError(
            f"y has shape {y.values.shape}, but the model predicts {n_traits or 1} trait(s)."
        )
    if names is None or y.columns is None:
        return y
    fitted, given = names.tolist(), y.columns.tolist()
    if fitted == given or set(fitted).isdisjoint(given):
        return y
    if sorted(fitted) != sorted(set(given)):
        raise ValueError(f"y has the traits {examples(given)}, and the model {examples(fitted)}.")
    order = [given.index(name) for name in fitted]
    return replace(y, values=y.values[:, order], missing=y.missing[:, order], columns=names)


def warn_of_codes(name: str, values: np.ndarray, genotyped: bool = False) -> None:
    """Name a number that stands for "missing" in many files, if it lies far from the others."""
    if values.dtype == object and not any(isinstance(v, str) for v in values):
        values = np.array(values.tolist())
    if values.dtype.kind not in "iuf" or not (coded := np.isin(values, _CODES)).any():
        return
    others = values[~coded & (values == values)].astype(np.float64)
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True):
        far = low < high and (max(low - code, code - high) > high - low or code < 0 <= low)
        if code == -9 and genotyped:
            warn(
                f"{name} has {count} value(s) of -9, PLINK's code for missing, which are used as "
                "numbers. Replace them by NaN, or read the file with Genotypes.phenotypes()."
            )
        elif far:
            warn(
                f"{name} has {count} value(s) of {code:.0f}, far from the others ({low:g} to "
                f"{high:g}). They are used as they are: if {code:.0f} means missing, remove them."
            )


def as_numbers(y: np.ndarray, name: str = "y", rows: np.ndarray | None = None) -> np.ndarray:
    try:
        if y.dtype.kind in "mMc":
            raise TypeError(f"its dtype is {y.dtype}")
        numbers = y.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers: {error}. For classes, use a classifier."
        ) from error
    for i in np.flatnonzero(~(np.abs(numbers) < 1e150))[:1]:
        row = i if rows is None else rows[i]
        raise ValueError(f"{name} contains {numbers[i]} at row {row}, which cannot be squared.")
    if len(numbers) and 0 < np.ptp(numbers) < 1e-150:
        raise ValueError(f"{name} spans only {np.ptp(numbers):.3g}, whose square is 0. Rescale it.")
    return numbers


def as_classes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each row's place among them."""
    if y.dtype.kind == "f" and type_of_target(y) == "continuous":
        raise ValueError(
            f"Unknown label type: y is continuous, with values such as {examples(y, 3)}. "
            "A classifier needs classes; for numbers, use TARPRegressor."
        )
    try:
        classes, codes = np.unique(y, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"Unknown label type: y mixes types of label ({error}).") from error
    if y.dtype == object and not isinstance(classes[0], str):
        plain = np.array(y.tolist())
        return as_classes(plain) if plain.dtype != object else (classes, codes)
    return classes, codes
