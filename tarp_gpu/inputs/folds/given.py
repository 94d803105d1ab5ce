"""The user's own splitter or list of splits, applied to the rows that a study has kept."""

from __future__ import annotations

from typing import Any

import numpy as np

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.folds.base import Split, as_codes
from tarp_gpu.inputs.study import Study


class GivenSplitter:
    """An object with a `split` method. It sees only the rows on which a trait was measured."""

    def __init__(self, study: Study, splitter: Any) -> None:
        self.study = study
        self.splitter = splitter

    def splits_of(self, trait: int) -> list[Split]:
        study = self.study
        rows = np.flatnonzero(study.measured(trait))
        placeholder_X = np.empty((len(rows), 1))
        y = _without_objects(study.response(trait)[rows])
        groups = None
        if study.groups is not None and study.group_names is not None:
            groups = study.group_names[study.groups[rows]]
        splits = list(self.splitter.split(placeholder_X, y, groups))
        return [(rows[on_host(train)], rows[on_host(test)]) for train, test in splits]


def _without_objects(y: np.ndarray) -> np.ndarray:
    """scikit-learn cannot stratify by arbitrary objects, so they become numbers or codes."""
    if y.dtype != object:
        return y
    if all(isinstance(value, int | float | np.number) for value in y):
        return np.array(y.tolist())
    return as_codes(y)


class GivenSplits:
    """Pairs of training and held-out rows of X as it was passed, by position or as masks."""

    def __init__(self, study: Study, pairs: list[Any], name: str) -> None:
        self.study = study
        indices = [(_as_index(train), _as_index(test)) for train, test in pairs]
        study_rows = _study_row_of_each_listed_row(study, indices)
        self.splits = [
            (_renumber(train, study_rows, name), _renumber(test, study_rows, name))
            for train, test in indices
        ]

    def splits_of(self, trait: int) -> list[Split]:
        measured = self.study.measured(trait)
        return [(train[measured[train]], test[measured[test]]) for train, test in self.splits]


def _as_index(rows: Any) -> np.ndarray:
    index = np.asarray(on_host(rows))
    if index.size == 0:  # NumPy makes floats of an empty list
        return index.astype(np.intp)
    return index


def _study_row_of_each_listed_row(study: Study, splits: list[Split]) -> np.ndarray:
    """For each row in the numbering that the splits use, its row in the study, or -1."""
    n = len(study.rows)
    # Splits that cover exactly the genotyped samples that have data were written for those.
    dropped_genotypes = study.genotypes is not None and n < study.n_given
    if dropped_genotypes and _cover_exactly(splits, n):
        return np.arange(n)
    study_rows = np.full(study.n_given, -1)
    study_rows[study.rows] = np.arange(n)
    return study_rows


def _cover_exactly(splits: list[Split], n: int) -> bool:
    """Whether the splits mention the rows 0 to n - 1, and no others."""
    if not splits:
        return False
    mentioned = []
    for train, test in splits:
        mentioned.append(_as_positions(train))
        mentioned.append(_as_positions(test))
    return np.array_equal(np.unique(np.concatenate(mentioned)), np.arange(n))


def _as_positions(index: np.ndarray) -> np.ndarray:
    return np.flatnonzero(index) if index.dtype == bool else index


def _renumber(index: np.ndarray, study_rows: np.ndarray, name: str) -> np.ndarray:
    """One side of a split as rows of the study, without those that the study has dropped."""
    try:
        rows = study_rows[index]
    except IndexError as error:
        raise ValueError(
            f"{name} must list rows of X, which has {len(study_rows)}: {error}."
        ) from None
    return rows[rows >= 0]
