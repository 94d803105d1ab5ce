"""Things in a table that are numbers, and yet not data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from tarp_gpu.messages import warn
from tarp_gpu.readers.headings import is_summary
from tarp_gpu.readers.table import Table
from tarp_gpu.sources.base import Source

_SAMPLED_COLUMNS = 1000  # the most that a check of whole rows reads

# A row is a total if it is this close to the sum of the others, as the cells may be rounded.
_TOTAL_TOLERANCE = 1e-3
# With too few cells that are not 0, it may be so by chance, and more easily in a short table.
_CHANCE_CELLS = 2
_CHANCE_CELLS_IF_SHORT = 20
_SHORT_TABLE = 5  # rows

# A row is an average if it is within this many standard deviations of each column's mean.
_AVERAGE_TOLERANCE = 0.02
_CHANCE_COLUMNS = 5  # With no more varying columns than this, it may be so by chance.

_FEWEST_LONG_ROWS = 3  # for each sample
_MOST_VISITS = 30  # A column that is no predictor may label fewer repeated measures than this.

_MISSING_CODES = (-999, -9999, -99999, -999.9, -999.25)
_MOST_CODES_TRIED = 20  # cells, each of which costs a read of its column
_FEWEST_NUMBERED_SAMPLES = 20  # In fewer rows, a measurement may well have no two values alike.


def reject_summary_rows(table: Table, name_columns: Sequence[int], values: Source) -> None:
    """A spreadsheet's totals would be taken for one wild sample. `values` are the predictors."""
    summaries = []
    for column in name_columns:
        summaries += [row for row, name in enumerate(table.texts(column)) if is_summary(name)]
    p = values.shape[1]
    block = values.read(np.arange(0, p, math.ceil(p / _SAMPLED_COLUMNS)))
    block = np.nan_to_num(block[:, ~np.isinf(block).any(axis=0)])
    summaries += _total_rows(block)
    if summaries:
        raise ValueError(
            f"{table.path}, {table.row_name(summaries[0])} is a total or an average, not a sample. "
            "Remove it."
        )
    # The centre of a designed experiment is an average too, so this is no error.
    averages = _average_rows(block)
    if averages:
        warn(
            f"{table.path}, {table.row_name(averages[0])} is the average of the others. If it is "
            "no sample, remove it."
        )


def reject_long_form(table: Table, samples: Sequence[str], columns: Sequence[int]) -> None:
    """Many rows for each sample, a narrow table, and a column whose words recur in every sample."""
    n_samples = len(set(samples))
    if len(table) < n_samples * max(_FEWEST_LONG_ROWS, len(columns)):
        return
    for column in np.flatnonzero(np.isinf(table.values.rows(slice(1)).array()[0])).tolist():
        words = table.texts(column)
        n_pairs, n_words = len(set(zip(samples, words, strict=True))), len(set(words))
        is_many = n_words >= (_FEWEST_LONG_ROWS if column in columns else _MOST_VISITS)
        if is_many and 2 * n_pairs > max(len(table), n_samples * n_words):
            raise ValueError(
                f"{table.path} is a long table: its {n_samples:,} samples have a row for each of "
                f"{n_words:,} values of {table.names[column]!r}. Make it wide, with a row for each "
                "sample and a column for each feature, as pivot_wider does in R and pivot in "
                "pandas."
            )


def note_missing_codes(table: Table, rows: np.ndarray, columns: Sequence[int]) -> None:
    """-999 is a code for missing where the rest of its column is nowhere near it."""
    values = table.values.take(rows).subset(columns)
    suspects = values.search(lambda block: np.isin(block, _MISSING_CODES))
    for suspect in islice(suspects, _MOST_CODES_TRIED):
        column = values.column(suspect.column)
        code = column[suspect.row]
        has_neighbours = (column[column != code] < code / 2).any()
        if not has_neighbours:
            place = table.place(rows[suspect.row], columns[suspect.column])
            warn(
                f"{place}: {code:g} is used as a number. If it stands for a missing value, "
                "replace it by NA, and fit with --missing mean."
            )
            return


def note_numbered_samples(table: Table, predictors: Sequence[int]) -> None:
    """A first column of distinct whole numbers is more likely the samples' IDs."""
    if predictors[0] != 0 or len(table) < _FEWEST_NUMBERED_SAMPLES:
        return
    first = table.values.column(0)
    if len(np.unique(first)) == len(first) and not (first % 1).any():
        warn(f"{table.names[0]!r} is used as a predictor. If it names the samples, give --id.")


def _total_rows(block: np.ndarray) -> list[int]:
    """The rows of a block, (n, k), that are the sum of all the others."""
    n = len(block)
    chance_cells = _CHANCE_CELLS if n > _SHORT_TABLE else _CHANCE_CELLS_IF_SHORT
    is_telling = np.count_nonzero(block, axis=1) > chance_cells
    if n <= 2 or not is_telling.any():
        return []
    sum_of_others = block.sum(axis=0) - block
    rounding = _TOTAL_TOLERANCE * np.median(np.abs(block), axis=1, keepdims=True)
    is_total = np.isclose(block, sum_of_others, rtol=_TOTAL_TOLERANCE, atol=rounding).all(axis=1)
    return np.flatnonzero(is_telling & is_total).tolist()


def _average_rows(block: np.ndarray) -> list[int]:
    """The rows of a block, (n, k), that are the mean of every column that varies."""
    spread = block.std(axis=0)
    if np.count_nonzero(spread) <= _CHANCE_COLUMNS:
        return []
    is_near_mean = np.abs(block - block.mean(axis=0)) <= _AVERAGE_TOLERANCE * spread
    return np.flatnonzero(is_near_mean[:, spread > 0].all(axis=1)).tolist()
