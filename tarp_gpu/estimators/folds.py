"""From a number of folds or a splitter to training and held-out rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

from tarp_gpu.estimators.inputs import on_host
from tarp_gpu.estimators.parameters import is_integer, require

Split = tuple[np.ndarray, np.ndarray]


def make_splits(
    name: str, cv: Any, y: np.ndarray, groups: Any, stratify: bool, seed: int | None
) -> list[Split]:
    """An integer shuffles the rows if there is a seed, and shrinks to what the data allow."""
    n = len(y)
    if stratify and y.dtype == object:
        y = np.unique(y, return_inverse=True)[1]
    if groups is not None:
        groups = np.asarray(on_host(groups))
        if groups.shape != (n,):
            raise ValueError(f"groups has shape {groups.shape}, but X has {n} rows.")
    is_splitter = hasattr(cv, "split") and not isinstance(cv, str)
    is_splits = isinstance(cv, Iterable) and not isinstance(cv, str)
    valid = cv >= 2 if is_integer(cv) else is_splitter or is_splits
    require(valid, name, cv, "an integer of at least 2, a splitter or a list of splits")
    with warnings.catch_warnings():
        if is_integer(cv):
            # A rare class that misses some folds does no harm here.
            warnings.filterwarnings("ignore", "The least populated class")
            cv, is_splitter = _default_splitter(int(cv), y, groups, stratify, seed), True
        pairs = list(cv.split(np.empty((n, 1)), y, groups) if is_splitter else cv)
    require(len(pairs) > 0, name, cv, "at least one split")
    splits = [(np.arange(n)[train], np.arange(n)[test]) for train, test in pairs]
    # One row has no standard deviation, so it cannot train.
    return [(train, test) for train, test in splits if len(train) >= 2 and len(test)]


def _default_splitter(
    count: int, y: np.ndarray, groups: np.ndarray | None, stratify: bool, seed: int | None
) -> Any:
    largest_class = int(np.unique(y, return_counts=True)[1].max())
    stratify = stratify and largest_class >= 2
    count = min(count, largest_class if stratify else len(y))
    if groups is not None:
        distinct = len(np.unique(groups))
        if distinct < 2:
            raise ValueError("groups has only one group, so no fold can hold one out.")
        return (StratifiedGroupKFold if stratify else GroupKFold)(min(count, distinct))
    order = {} if seed is None else {"shuffle": True, "random_state": seed % 2**32}
    return (StratifiedKFold if stratify else KFold)(count, **order)
