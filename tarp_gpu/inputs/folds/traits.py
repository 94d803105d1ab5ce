"""The splits of every trait of a study, from any kind of `cv`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit

from tarp_gpu.inputs.folds.base import Split, Splitting
from tarp_gpu.inputs.folds.checks import (
    warn_of_absent_classes,
    warn_of_shared_rows,
    warn_of_split_samples,
)
from tarp_gpu.inputs.folds.dealing import Dealer
from tarp_gpu.inputs.folds.given import GivenSplits, GivenSplitter
from tarp_gpu.inputs.study import Study

_MIN_TRAINING_ROWS = 2  # one row has no standard deviation


def make_folds(
    study: Study,
    cv: Any,
    *,
    name: str = "cv",
    stratify: bool = False,
    seed: int | None = None,
    shuffle_groups: bool = False,
    together: bool = False,
) -> list[list[Split]]:
    """The splits of each trait, as rows of the study. Traits that agree share one list.

    Each trait gets the splits that it would have alone, on its measured rows. An integer shuffles
    the rows if there is a seed, and shrinks to what the data allow. `name` is what messages call
    the parameter `cv`. Traits that are `together` hold out the same rows, whose splits follow
    theirs.
    """
    of_rows = replace(study, y=np.arange(len(study.y))) if together else study
    splitting = _choose_splitting(of_rows, cv, name, stratify, seed)
    if isinstance(splitting, Dealer):
        splitting.shuffles_groups = shuffle_groups
    n_traits = study.y.shape[1] if study.y.ndim == 2 else 1
    splits_by_trait = []
    distinct_lists: dict[bytes, list[Split]] = {}
    shared = [splitting.splits_of(0)] if together else []
    for trait in range(n_traits):
        if together:
            has = study.measured(trait)
            splits = [(train[has[train]], test[has[test]]) for train, test in shared[0]]
        else:
            splits = splitting.splits_of(trait)
        if not splits:
            raise ValueError(f"{name} must be at least one split, not {cv!r}.")
        splits = _usable(splits)
        shared_list = distinct_lists.setdefault(_fingerprint(splits), splits)
        splits_by_trait.append(shared_list)

    first_splits = splits_by_trait[0]
    if not isinstance(splitting, Dealer):
        warn_of_shared_rows(name, first_splits)
        warn_of_split_samples(name, study, first_splits, stratify)
    if stratify and study.times is None:
        warn_of_absent_classes(name, study.y, first_splits)
    return splits_by_trait + shared


def _choose_splitting(
    study: Study, cv: Any, name: str, stratify: bool, seed: int | None
) -> Splitting:
    if isinstance(cv, int | np.integer) and cv >= 2:
        return Dealer(study, n_folds=int(cv), stratify=stratify, seed=seed)
    if isinstance(cv, PredefinedSplit):  # like a list, it numbers the rows of X
        return GivenSplits(study, list(cv.split()), name)
    if not isinstance(cv, str):  # text has a `split` method too, and can be iterated
        if hasattr(cv, "split"):
            return GivenSplitter(study, cv)
        if isinstance(cv, Iterable):
            return GivenSplits(study, list(cv), name)
    raise ValueError(
        f"{name} must be an integer of at least 2, a splitter or a list of splits, not {cv!r}."
    )


def _usable(splits: list[Split]) -> list[Split]:
    return [
        (train, test) for train, test in splits if len(train) >= _MIN_TRAINING_ROWS and len(test)
    ]


def _fingerprint(splits: list[Split]) -> bytes:
    """Equal for equal lists of splits. A -1 ends each list of rows."""
    pieces = [rows for train, test in splits for rows in (train, [-1], test, [-1])]
    return np.concatenate([[-1], *pieces]).tobytes()
