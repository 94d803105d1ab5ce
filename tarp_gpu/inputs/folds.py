"""From a number of folds, a splitter or a list of splits to training and held-out rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn import model_selection
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.repeats import Contents, has_ties
from tarp_gpu.inputs.study import Study
from tarp_gpu.messages import examples, warn

Split = tuple[np.ndarray, np.ndarray]

_FEWEST_NAMES = 5  # fewer distinct labels describe kinds of sample, such as tissues


def make_folds(
    study: Study, cv: Any, *, name: str = "cv", stratify: bool = False, seed: int | None = None
) -> list[list[Split]]:
    """The splits of each trait, as rows of the study. Traits that agree share one list.

    Each trait gets the splits that it would have alone, on its measured rows. An integer shuffles
    the rows if there is a seed, and shrinks to what the data allow.
    """
    is_count = isinstance(cv, int | np.integer) and not isinstance(cv, bool)
    is_splitter = hasattr(cv, "split") and not isinstance(cv, str)
    is_splits = isinstance(cv, Iterable) and not isinstance(cv, str)
    if not (cv >= 2 if is_count else is_splitter or is_splits):
        raise ValueError(
            f"{name} must be an integer of at least 2, a splitter or a list of splits, not {cv!r}."
        )
    listed = None
    if isinstance(cv, model_selection.PredefinedSplit) or not (is_count or is_splitter):
        listed = _renumber(study, name, list(cv.split() if is_splitter else cv))
    dealer = _Dealer(study, int(cv), stratify, seed) if is_count else None

    folds: list[list[Split]] = []
    known: dict[bytes, list[Split]] = {}
    for trait, y in enumerate(study.y.T if study.y.ndim == 2 else [study.y]):
        measured = study.measured(trait)
        rows = np.flatnonzero(measured)
        if listed is not None:
            splits = [(train[measured[train]], test[measured[test]]) for train, test in listed]
        else:
            pairs = dealer.deal(rows, y[rows], trait) if dealer else _split(study, cv, rows, y)
            splits = [(rows[on_host(train)], rows[on_host(test)]) for train, test in pairs]
        if not splits:
            raise ValueError(f"{name} must be at least one split, not {cv!r}.")
        # One row has no standard deviation, so it cannot train.
        splits = [(train, test) for train, test in splits if len(train) >= 2 and len(test)]
        key = np.concatenate([np.r_[part, -1] for pair in splits for part in pair] or [[]])
        folds.append(known.setdefault(key.tobytes(), splits))
    if dealer is None:
        _warn_of_shared_rows(name, folds[0])
        _warn_of_split_samples(name, study, folds[0], stratify)
    if stratify:
        _warn_of_absent_classes(name, study.y, folds[0])
    return folds


def _split(study: Study, splitter: Any, rows: np.ndarray, y: np.ndarray) -> list[Split]:
    names, codes = study.group_names, study.groups
    groups = None if names is None or codes is None else names[codes[rows]]
    labels = _codes(y[rows]) if y.dtype == object and not _are_numbers(y) else y[rows]
    if labels.dtype == object:
        labels = np.array(labels.tolist())
    return list(splitter.split(np.empty((len(rows), 1)), labels, groups))


def _are_numbers(values: np.ndarray) -> bool:
    return all(isinstance(value, int | float | np.number) for value in values)


def _codes(values: Any) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _renumber(study: Study, name: str, pairs: list[Any]) -> list[Split]:
    """Splits that the user wrote for the rows of X, for the rows that are left."""
    parts = [np.asarray(on_host(part)) for train, test in pairs for part in (train, test)]
    parts = [part if part.size else part.astype(np.intp) for part in parts]
    n = len(study.rows)
    place = np.full(study.n_given, -1)
    place[study.rows] = np.arange(n)
    # Splits that cover exactly the genotyped samples that have data were written for those.
    if study.genotypes is not None and parts and n < study.n_given:
        lists = [np.flatnonzero(part) if part.dtype == bool else part for part in parts]
        if np.array_equal(np.unique(np.concatenate(lists)), np.arange(n)):
            place = np.arange(n)
    try:
        places = [place[part] for part in parts]
    except IndexError as error:
        raise ValueError(f"{name} must list rows of X, which has {len(place)}: {error}.") from None
    places = [part[part >= 0] for part in places]
    return list(zip(places[::2], places[1::2], strict=True))


def _repeated_names(
    study: Study, rows: np.ndarray, y: np.ndarray, stratify: bool
) -> np.ndarray | None:
    """A number for each row's sample, if some sample has several rows."""
    names = study.sample_codes
    if names is None or not has_ties(names[rows]):
        return None
    names = _codes(names[rows])
    are_classes = stratify and names.max() == _connect(names, _codes(y)).max() == _codes(y).max()
    return None if are_classes or names.max() + 1 < _FEWEST_NAMES else names


class _Dealer:
    """The folds of an integer. Whatever is one sample, or one group, goes into one fold."""

    def __init__(self, study: Study, count: int, stratify: bool, seed: int | None) -> None:
        self.study, self.count, self.stratify, self.seed = study, count, stratify, seed
        self.contents = Contents(study.source, study.covariates)

    def deal(self, rows: np.ndarray, y: np.ndarray, trait: int) -> list[Split]:
        y, groups = _codes(y), self.study.groups
        names = _repeated_names(self.study, rows, y, self.stratify)
        if groups is not None:
            groups = _codes(groups[rows])
            if not groups.any():
                raise ValueError("groups has only one group, so no fold can hold one out.")
            joined = groups if names is None else _connect(groups, names)
            return self._by_group(y, joined if joined.any() else groups)
        units = self._units(rows, y, self.study.weights_of(trait)[rows])
        if names is None:
            return self._by_unit(y, units)
        joined = _connect(units, names)
        units = joined if joined.any() else names
        is_mixed = self.stratify and len(np.unique(np.c_[units, y], axis=0)) > units.max() + 1
        return self._by_group(y, units) if is_mixed else self._by_unit(y, units)

    def _units(self, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Rows in their order, or by content where copies and weights must give the same folds."""
        weighted, plain = (weights != 1).any(), np.arange(len(rows))
        if self.seed is None or not (weighted or has_ties(y)):
            return plain
        ranks = self.contents.ranks(rows, y)
        if not has_ties(ranks):
            return ranks if weighted else plain
        first = np.unique(ranks, return_index=True)[1]
        by_chance = len(first) < 3 or self.contents.repeat_by_chance(rows[first], y[first])
        return plain if by_chance else ranks

    def _limits(self, y: np.ndarray) -> tuple[int, bool]:
        largest_class = int(np.bincount(y).max())
        stratify = self.stratify and largest_class >= 2
        return min(self.count, largest_class if stratify else len(y)), stratify

    def _by_unit(self, y: np.ndarray, units: np.ndarray) -> list[Split]:
        y = y[np.unique(units, return_index=True)[1]]
        count, stratify = self._limits(y)
        order = {} if self.seed is None else {"shuffle": True, "random_state": self.seed % 2**32}
        splitter = (StratifiedKFold if stratify else KFold)(count, **order)
        return _as_splits(_assign(splitter, y, None)[units])

    def _by_group(self, y: np.ndarray, groups: np.ndarray) -> list[Split]:
        count, stratify = self._limits(y)
        count = min(count, int(groups.max()) + 1)
        fold = _assign((StratifiedGroupKFold if stratify else GroupKFold)(count), y, groups)
        return _as_splits(_spread_classes(fold, y, groups) if stratify else fold)


def _assign(splitter: Any, y: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The fold that holds out each row."""
    fold = np.empty(len(y), dtype=np.intp)
    with warnings.catch_warnings():
        # A rare class that misses some folds does no harm here.
        warnings.filterwarnings("ignore", "The least populated class|The number of unique classes")
        for k, (_, test) in enumerate(splitter.split(np.empty((len(y), 1)), y, groups)):
            fold[test] = k
    return fold


def _as_splits(fold: np.ndarray) -> list[Split]:
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]


def _connect(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The finest groups that split neither of two groupings."""
    offset, size = left.max() + 1, left.max() + right.max() + 2
    links = sparse.coo_matrix((np.ones(len(left)), (left, right + offset)), shape=(size, size))
    return connected_components(links, directed=False)[1][left]


def _spread_classes(fold: np.ndarray, y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Move a group wherever that leaves fewer classes with all their rows in one fold."""

    def confined(fold: np.ndarray) -> np.ndarray:
        seen = np.zeros((y.max() + 1, fold.max() + 1), dtype=bool)
        seen[y, fold] = True
        return np.flatnonzero(seen.sum(axis=1) == 1)

    for label in confined(fold):
        holders = np.unique(groups[y == label])
        targets = np.argsort(np.bincount(fold), kind="stable")
        moves = (np.where(groups == group, k, fold) for k in targets for group in holders)
        before = len(confined(fold))
        if len(holders) > 1 and label in confined(fold):
            fold = next((moved for moved in moves if len(confined(moved)) < before), fold)
    return fold


def _warn_of_shared_rows(name: str, splits: list[Split]) -> None:
    if count := sum(np.isin(test, train).any() for train, test in splits):
        warn(
            f"{count} of the {len(splits)} folds of {name} are tested on rows that they train on. "
            "Errors and intervals will look too small."
        )


def _warn_of_split_samples(name: str, study: Study, splits: list[Split], stratify: bool) -> None:
    names = _repeated_names(study, np.arange(len(study.rows)), study.y, stratify)
    if names is None or study.labels is None:
        return
    shared = [test[np.isin(names[test], names[train])] for train, test in splits]
    if parted := dict.fromkeys(row for rows in shared for row in study.labels[rows].full()):
        warn(
            f"{name} puts rows of one sample on both sides of a split: {examples(parted)}. Errors "
            "and intervals will look too small. Pass an integer, or split by groups."
        )


def _warn_of_absent_classes(name: str, y: np.ndarray, splits: list[Split]) -> None:
    classes, codes = np.unique(y, return_inverse=True)
    absent = {k: np.setdiff1d(codes[test], codes[train]) for k, (train, test) in enumerate(splits)}
    if folds := [str(k) for k, labels in absent.items() if len(labels)]:
        labels = classes[np.unique(np.concatenate(list(absent.values())))]
        warn(
            f"{len(folds)} of the {len(splits)} folds of {name} (number {', '.join(folds[:10])}) "
            f"are tested on a class that their training rows lack: {examples(labels)}. The "
            "calibration and the out-of-fold loss cannot be trusted for it. Each class needs "
            "rows, and groups, in at least two folds."
        )
