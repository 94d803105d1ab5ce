"""What a weight means: a whole number counts copies of its row, and any other is relative."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tarp_gpu.inputs.fields import Field, as_floats
from tarp_gpu.inputs.responses import as_classes
from tarp_gpu.messages import examples

_MAX_COPIES = 1e12  # floats much larger than this are whole whatever they measure


def as_weights(field: Field, n_given: int) -> np.ndarray:
    """(n,) finite floats, none negative and not all zero. X has `n_given` rows."""
    values = field.as_vector(n_given)
    try:
        weights = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}.") from error

    unusable = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
    if len(unusable):
        weight = weights[unusable[0]]
        row = field.rows[unusable[0]]
        problem = "Negative values in data passed to" if weight < 0 else "Infinity or NaN in"
        raise ValueError(f"{problem} sample_weight: {weight:g} at row {row}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so no row is left.")
    return weights


def are_counts(weights: np.ndarray) -> bool:
    return bool(weights.max() <= _MAX_COPIES) and not (weights % 1).any()


def normalise(weights: np.ndarray) -> np.ndarray:
    """Counts as they are. Other weights get a mean of 1 over the positive ones."""
    if are_counts(weights):
        return weights
    weights = weights / weights.max()  # so that equal weights are exactly 1
    return weights / weights[weights > 0].mean()


def apply_class_weight(weights: np.ndarray, y: np.ndarray, class_weight: Any) -> np.ndarray:
    """(n,): each row's weight times its class's, normalised."""
    if class_weight is None:
        return normalise(weights)
    classes = as_classes(y)
    class_totals = np.bincount(classes.codes, weights)
    factors = _class_factors(class_weight, classes.labels.tolist(), class_totals)
    combined = weights * factors[classes.codes]
    if not combined.any():
        raise ValueError("class_weight gives every row a weight of zero.")
    if are_counts(weights) and not are_counts(factors):
        # Copies of a row keep their total, as they would if they were written out.
        combined = combined / combined.max()
        n_copies = weights[combined > 0].sum()
        return combined * (n_copies / combined.sum())
    return normalise(combined)


def _class_factors(class_weight: Any, labels: list[Any], class_totals: np.ndarray) -> np.ndarray:
    """The weight of each class, in the order of `labels`."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return class_totals.sum() / (len(labels) * class_totals)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f'class_weight must be None, "balanced" or a dict, not {class_weight!r}.')

    # A fold may lack a class. But a stray key beside a class that has no key is a misspelling.
    stray_keys = [key for key in class_weight if key not in labels]
    if stray_keys and any(label not in class_weight for label in labels):
        raise ValueError(
            f"class_weight has {stray_keys[0]!r}, which is not among the classes: "
            f"{examples(labels, 10)}."
        )

    try:
        factors = np.array([class_weight.get(label, 1) for label in labels], dtype=np.float64)
    except (TypeError, ValueError):
        factors = None
    if factors is None or not np.isfinite(factors).all() or (factors < 0).any():
        raise ValueError(f"class_weight needs finite numbers of at least 0, not {class_weight!r}.")
    return factors
