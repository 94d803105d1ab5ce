"""Which rows must share a fold. `docs/inputs.md` has the rules, under "Folds".

If one sample were on both sides of a split, the errors would look smaller than they are for new
samples. So rows are tied into bundles, and a fold holds out whole bundles.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.inputs.folds.base import as_codes, connect, count_codes, first_rows, has_ties
from tarp_gpu.inputs.folds.copies import RowContents
from tarp_gpu.inputs.folds.lines import find_lines
from tarp_gpu.inputs.study import Study

_MIN_SAMPLES = 5  # fewer distinct names or rows describe kinds of sample, such as tissues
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
        self.lines = find_lines(study.source)

    def bundles(self, trait: int, rows: np.ndarray, y_codes: np.ndarray) -> Bundles:
        """For the `rows` that have this trait, whose y has the grouping `y_codes`.

        Rows share a bundle if they have the same group or sample name, or are identical in a wide
        X. Where there are no groups, exact copies do too.
        """
        samples = self._samples(rows, y_codes)

        if self.study.groups is not None:
            groups = as_codes(self.study.groups[rows])
            if count_codes(groups) == 1:
                raise ValueError("groups has only one group, so no fold can hold one out.")
            for sample_codes in samples:
                groups = _connect_or(groups, sample_codes, fallback=groups)
            return Bundles(groups, are_groups=True)

        copies = self._copies(trait, rows, y_codes)
        if not samples:
            return Bundles(copies, are_groups=False)
        codes = _connect_or(copies, samples[0], fallback=samples[0])
        for sample_codes in samples[1:]:
            codes = _connect_or(codes, sample_codes, fallback=codes)
        # A bundle that holds several classes cannot be stratified as if it were one row.
        return Bundles(codes, are_groups=self.stratify and _mixes_classes(codes, y_codes))

    def _samples(self, rows: np.ndarray, y_codes: np.ndarray) -> list[np.ndarray]:
        """The groupings of these rows by name and by line, if they tie any together."""
        groupings = [
            repeated_samples(codes, rows, y_codes, self.stratify)
            for codes in (self.study.sample_codes, self.lines)
        ]
        return [grouping for grouping in groupings if grouping is not None]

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


def repeated_samples(
    codes: np.ndarray | None, rows: np.ndarray, y: np.ndarray, stratify: bool
) -> np.ndarray | None:
    """The grouping of these rows by their samples' `codes`, or None if no sample has several.

    Codes that seem to stand for classes or kinds of sample give None too.
    """
    if codes is None or not has_ties(codes[rows]):
        return None
    samples = as_codes(codes[rows])
    if stratify and _are_same_grouping(samples, as_codes(y)):
        return None
    if count_codes(samples) < _MIN_SAMPLES:
        return None
    return samples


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
