"""What a weight means: a whole number counts copies of its row, and any other is relative."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.responses import as_classes
from tarp_gpu.messages import examples, warn

_MANY_COPIES = 50
_MOST_COPIES = 1e12  # floats much larger than this are whole whatever they measure


def as_weights(field: Field, shape: tuple[int, int]) -> np.ndarray:
    values = field.vector(shape)
    try:
        if values.dtype.kind in "mMc":
            raise TypeError(f"its dtype is {values.dtype}")
        weights = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}.") from error
    for i in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        problem = "Negative values in data passed to" if weights[i] < 0 else "Infinity or NaN in"
        raise ValueError(f"{problem} sample_weight: {weights[i]:g} at row {field.rows[i]}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so no row is left.")
    return weights


def _are_counts(weights: np.ndarray) -> bool:
    return bool(weights.max() <= _MOST_COPIES) and not (weights % 1).any()


def warn_of_copies(weights: np.ndarray) -> None:
    """Survey weights are often rounded, and would then pass for a far larger sample."""
    if _are_counts(weights) and weights.mean() > _MANY_COPIES:
        warn(
            f"sample_weight holds whole numbers, which count copies: these {len(weights):,} rows "
            f"stand for {weights.sum():,.0f}, and the fit shrinks that much less. If the weights "
            "are only relative, divide them by their mean."
        )


def normalise(weights: np.ndarray) -> np.ndarray:
    """Counts as they are. Other weights get a mean of 1 over the positive ones."""
    if _are_counts(weights):
        return weights
    weights = weights / weights.max()  # so that equal weights are exactly 1
    return weights / weights[weights > 0].mean()


def weigh(weights: np.ndarray, y: np.ndarray, class_weight: Any) -> np.ndarray:
    """Each row's weight times its class's, normalised."""
    if class_weight is None:
        return normalise(weights)
    classes, codes = as_classes(y)
    factors = _class_factors(class_weight, classes.tolist(), np.bincount(codes, weights))
    product = weights * factors[codes]
    if not product.any():
        raise ValueError("class_weight gives every row a weight of zero.")
    if _are_counts(weights) and not _are_counts(factors):
        # Copies of a row keep their total, as they would if they were written out.
        product = product / product.max()
        return product * (weights[product > 0].sum() / product.sum())
    return normalise(product)


def _class_factors(class_weight: Any, classes: list[Any], totals: np.ndarray) -> np.ndarray:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.sum() / (len(classes) * totals)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f'class_weight must be None, "balanced" or a dict, not {class_weight!r}.')
    # A fold may lack a class. But a stray key beside a class that has none is a misspelling.
    strays = [key for key in class_weight if key not in classes]
    if strays and any(label not in class_weight for label in classes):
        raise ValueError(
            f"class_weight has {strays[0]!r}, which is not among the classes: "
            f"{examples(classes, 10)}."
        )
    try:
        factors = np.array([class_weight.get(label, 1) for label in classes], dtype=np.float64)
    except (TypeError, ValueError):
        factors = np.array([np.nan])
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise ValueError(f"class_weight needs finite numbers of at least 0, not {class_weight!r}.")
    return factors
