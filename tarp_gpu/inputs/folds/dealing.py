"""The folds of an integer `cv`: scikit-learn's, but dealt in the bundles of `sharing.py`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

from tarp_gpu.inputs.folds.base import Split, as_codes, count_codes, first_rows
from tarp_gpu.inputs.folds.sharing import Bundles, SharingRules
from tarp_gpu.inputs.study import Study

_SEED_LIMIT = 2**32  # scikit-learn takes only seeds below this


class Dealer:
    """Deals the rows into `n_folds` folds, or fewer if the data allow no more."""

    def __init__(self, study: Study, n_folds: int, stratify: bool, seed: int | None) -> None:
        self.study = study
        self.n_folds = n_folds
        self.stratify = stratify
        self.seed = seed
        self.shuffles_groups = False  # which makes the folds less even, but lets repeats differ
        self.rules = SharingRules(study, stratify=stratify, shuffled=seed is not None)
        self._dealt: dict[tuple[bytes, ...], list[Split]] = {}  # most traits get the same

    def splits_of(self, trait: int) -> list[Split]:
        rows = np.flatnonzero(self.study.measured(trait))
        y_codes = as_codes(self.study.response(trait)[rows])
        bundles = self.rules.bundles(trait, rows, y_codes)
        key = rows.tobytes(), bundles.codes.tobytes(), y_codes.tobytes() if self.stratify else b""
        if key not in self._dealt:
            self._dealt[key] = self._deal(rows, y_codes, bundles)
        return self._dealt[key]

    def _deal(self, rows: np.ndarray, y_codes: np.ndarray, bundles: Bundles) -> list[Split]:
        if bundles.are_groups:
            fold_of_row = self._deal_groups(y_codes, bundles.codes)
        else:
            fold_of_bundle = self._deal_singly(y_codes[first_rows(bundles.codes)])
            fold_of_row = fold_of_bundle[bundles.codes]

        splits = []
        for fold in np.unique(fold_of_row):
            held_out = fold_of_row == fold
            splits.append((rows[~held_out], rows[held_out]))
        return splits

    def _deal_singly(self, y_codes: np.ndarray) -> np.ndarray:
        """The fold of each entry of `y_codes`."""
        splitter_type = StratifiedKFold if self._can_stratify(y_codes) else KFold
        n_folds = self._count_folds(y_codes)
        if self.seed is None:
            splitter = splitter_type(n_folds)
        else:
            splitter = splitter_type(n_folds, shuffle=True, random_state=self.seed % _SEED_LIMIT)
        return _assign_folds(splitter, y_codes, groups=None)

    def _deal_groups(self, y_codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The fold of each row, which is the same for all rows of a group."""
        n_folds = min(self._count_folds(y_codes), count_codes(groups))
        order: dict[str, Any] = {}
        if self.shuffles_groups and self.seed is not None:
            order = {"shuffle": True, "random_state": self.seed % _SEED_LIMIT}
        if not self._can_stratify(y_codes):
            return _assign_folds(GroupKFold(n_folds, **order), y_codes, groups)
        fold_of_row = _assign_folds(StratifiedGroupKFold(n_folds, **order), y_codes, groups)
        return _spread_classes(fold_of_row, y_codes, groups)

    def _can_stratify(self, y_codes: np.ndarray) -> bool:
        return self.stratify and _largest_class_size(y_codes) >= 2

    def _count_folds(self, y_codes: np.ndarray) -> int:
        """scikit-learn refuses more folds than rows, or than any one class can fill."""
        if self._can_stratify(y_codes):
            return min(self.n_folds, _largest_class_size(y_codes))
        return min(self.n_folds, len(y_codes))


def _largest_class_size(classes: np.ndarray) -> int:
    return int(np.bincount(classes).max())


def _assign_folds(splitter: Any, y_codes: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The fold that holds out each row."""
    n = len(y_codes)
    placeholder_X = np.empty((n, 1))
    fold_of_row = np.empty(n, dtype=np.intp)
    with warnings.catch_warnings():
        # A rare class that misses some folds does no harm here.
        warnings.filterwarnings("ignore", "The least populated class|The number of unique classes")
        for fold, (_, test) in enumerate(splitter.split(placeholder_X, y_codes, groups)):
            fold_of_row[test] = fold
    return fold_of_row


def _spread_classes(fold_of_row: np.ndarray, classes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Move a group wherever that leaves fewer classes with all their rows in one fold.

    The fold that holds out such a class has none of it to train on.
    """
    for label in _confined_classes(fold_of_row, classes):
        groups_with_class = np.unique(groups[classes == label])
        if len(groups_with_class) == 1:
            continue
        if label in _confined_classes(fold_of_row, classes):  # an earlier move may have freed it
            fold_of_row = _move_one_group(fold_of_row, classes, groups, groups_with_class)
    return fold_of_row


def _move_one_group(
    fold_of_row: np.ndarray, classes: np.ndarray, groups: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Make the first move of a candidate that confines fewer classes, trying small folds first."""
    n_confined = len(_confined_classes(fold_of_row, classes))
    folds_by_size = np.argsort(np.bincount(fold_of_row), kind="stable")
    for fold in folds_by_size:
        for group in candidates:
            moved = np.where(groups == group, fold, fold_of_row)
            if len(_confined_classes(moved, classes)) < n_confined:
                return moved
    return fold_of_row


def _confined_classes(fold_of_row: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Those whose rows are all in one fold."""
    class_in_fold = np.zeros((classes.max() + 1, fold_of_row.max() + 1), dtype=bool)
    class_in_fold[classes, fold_of_row] = True
    return np.flatnonzero(class_in_fold.sum(axis=1) == 1)
