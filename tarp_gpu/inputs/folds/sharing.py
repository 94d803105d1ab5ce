"""Which rows must share a fold. `docs/inputs.md` has the rules, under "Folds".

If one sample were on both sides of a split, the errors would look smaller than they are for new
samples. So rows are tied into bundles, and a fold holds out whole bundles.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.inputs.folds.base import as_codes, connect, count_codes, first_rows, has_ties
from tarp_gpu.inputs.folds.copies import RowContents
from tarp_gpu.inputs.study import Study

_MIN_SAMPLE_NAMES = 5  # fewer distinct labels describe kinds of sample, such as tissues
_MIN_DISTINCT_ROWS = 3  # with fewer, holding one out would leave only copies of one row to train


@dataclass(frozen=True)
class Bundles:
    codes: np.ndarray  # a grouping of the trait's rows
    # True if they must be dealt as groups of rows. Otherwise each is dealt as if it were one row.
    are_groups: bool


class SharingRules:
    """Ties the rows of a study into bundles, for one trait at a time."""

    def __init__(self, study: Study, stratify: bool, shuffled: bool) -> None:
        self.study = study
        self.stratify = stratify
        self.shuffled = shuffled
        self.contents = RowContents(study.source, study.covariates)

    def bundles(self, trait: int, rows: np.ndarray, y_codes: np.ndarray) -> Bundles:
        """For the `rows` that have this trait, whose y has the grouping `y_codes`.

        Rows share a bundle if they have the same group or sample name. Where there are no groups,
        exact copies do too.
        """
        names = repeated_sample_names(self.study, rows, y_codes, self.stratify)

        if self.study.groups is not None:
            groups = as_codes(self.study.groups[rows])
            if count_codes(groups) == 1:
                raise ValueError("groups has only one group, so no fold can hold one out.")
            if names is not None:
                groups = _connect_or(groups, names, fallback=groups)
            return Bundles(groups, are_groups=True)

        copies = self._copies(trait, rows, y_codes)
        if names is None:
            return Bundles(copies, are_groups=False)
        samples = _connect_or(copies, names, fallback=names)
        # A bundle that holds several classes cannot be stratified as if it were one row.
        return Bundles(samples, are_groups=self.stratify and _mixes_classes(samples, y_codes))

    def _copies(self, trait: int, rows: np.ndarray, y_codes: np.ndarray) -> np.ndarray:
        """A grouping in which exact copies belong together, if the folds are shuffled.

        With copies or weights the codes follow the rows' content and not their order, so that a
        weight of 2 gets the same folds as a row that is written twice.
        """
        every_row_alone = np.arange(len(rows))
        if not self.shuffled:
            return every_row_alone
        weighted = (self.study.weights_of(trait)[rows] != 1).any()
        if not weighted and not has_ties(y_codes):  # copies would tie in y, so X need not be read
            return every_row_alone

        ranks = self.contents.ranks(rows, y_codes)
        if not has_ties(ranks):
            return ranks if weighted else every_row_alone
        distinct = first_rows(ranks)
        if len(distinct) < _MIN_DISTINCT_ROWS:
            return every_row_alone
        if self.contents.repeat_by_chance(rows[distinct], y_codes[distinct]):
            return every_row_alone
        return ranks


def repeated_sample_names(
    study: Study, rows: np.ndarray, y: np.ndarray, stratify: bool
) -> np.ndarray | None:
    """The grouping of these rows by sample name, or None if no sample has several of them.

    Labels that seem to name classes or kinds of sample give None too.
    """
    if study.sample_codes is None or not has_ties(study.sample_codes[rows]):
        return None
    names = as_codes(study.sample_codes[rows])
    if stratify and _are_same_grouping(names, as_codes(y)):
        return None
    if count_codes(names) < _MIN_SAMPLE_NAMES:
        return None
    return names


def _are_same_grouping(left: np.ndarray, right: np.ndarray) -> bool:
    n_connected = count_codes(connect(left, right))
    return count_codes(left) == n_connected and count_codes(right) == n_connected


def _connect_or(left: np.ndarray, right: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Keep to both groupings, unless that ties all rows together and leaves none to hold out."""
    connected = connect(left, right)
    return connected if count_codes(connected) > 1 else fallback


def _mixes_classes(bundles: np.ndarray, classes: np.ndarray) -> bool:
    distinct_pairs = np.unique(np.c_[bundles, classes], axis=0)
    return len(distinct_pairs) > count_codes(bundles)
