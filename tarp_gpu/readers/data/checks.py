"""Things in a table that are numbers, and yet not data, or not ready to be fitted."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from itertools import islice

import numpy as np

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

_MISSING_CODES = (-999, -9999, -99999, -999.9, -999.25)
_MOST_CODES_TRIED = 20  # cells, each of which costs a read of its column
_FEWEST_NUMBERED_SAMPLES = 20  # In fewer rows, a measurement may well have no two values alike.

# What a table must have to be taken for raw counts of reads:
_FEWEST_GENES = 50
_LEAST_TOP_COUNT = 100
_SPAN_OF_WHOLE_COUNTS = 3  # the largest value over the typical one
_SPAN_OF_ESTIMATED_COUNTS = 100  # the same, for counts that have fractions
_ZEROS_IN_ESTIMATED_COUNTS = 0.05  # as a share of the cells
_LARGEST_LOG_COUNT = 25  # in base 2, which is 30 million reads


def reject_summary_rows(table: Table, name_columns: Sequence[int], values: Source) -> None:
    """A spreadsheet's totals would be taken for one wild sample. `values` are the predictors."""
    summaries = []
    for column in name_columns:
        summaries += [row for row, name in enumerate(table.texts(column)) if is_summary(name)]
    block = _some_columns(values)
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
        warnings.warn(
            f"{table.path}, {table.row_name(averages[0])} is the average of the others. If it is "
            "no sample, remove it.",
            stacklevel=1,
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
            warnings.warn(
                f"{place}: {code:g} is used as a number. If it stands for a missing value, "
                "replace it by NA, and fit with --missing mean.",
                stacklevel=1,
            )
            return


def note_numbered_samples(table: Table, predictors: Sequence[int]) -> None:
    """A first column of distinct whole numbers is more likely the samples' IDs."""
    if predictors[0] != 0 or len(table) < _FEWEST_NUMBERED_SAMPLES:
        return
    first = table.values.column(0)
    if len(np.unique(first)) == len(first) and _are_whole(first):
        message = f"{table.names[0]!r} is used as a predictor. If it names the samples, give --id."
        warnings.warn(message, stacklevel=1)


def suggest_log_cpm(predictors: Source) -> None:
    if predictors.shape[1] >= _FEWEST_GENES and _look_like_counts(predictors):
        warnings.warn(
            "The predictors look like raw counts. If they are counts of reads, --log-cpm usually "
            "gives a far better model.",
            stacklevel=1,
        )


def doubt_log_cpm(given: Source) -> None:
    """Shares of 1 are as good as counts, so only values in the range of logs are doubted."""
    values = _some_finite_values(given)
    if values.size and not _are_whole(values) and 1 < values.max() < _LARGEST_LOG_COUNT:
        warnings.warn(
            f"The predictors have fractions and reach only {values.max():.3g}, unlike raw counts. "
            "If they are logs already, leave out --log-cpm.",
            stacklevel=1,
        )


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


def _look_like_counts(predictors: Source) -> bool:
    """Counts of reads are never negative, are whole or often 0, and span orders of magnitude."""
    values = _some_finite_values(predictors)
    if not values.size or values.min() < 0 or values.max() < _LEAST_TOP_COUNT:
        return False
    typical = max(1, np.median(values))
    if _are_whole(values):
        return values.max() > _SPAN_OF_WHOLE_COUNTS * typical
    has_zeros = (values == 0).mean() > _ZEROS_IN_ESTIMATED_COUNTS
    return has_zeros and values.max() > _SPAN_OF_ESTIMATED_COUNTS * typical


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _some_finite_values(values: Source) -> np.ndarray:
    block = _some_columns(values)
    return block[np.isfinite(block)]


def _some_columns(values: Source) -> np.ndarray:
    """Evenly spaced columns, (n, k)."""
    p = values.shape[1]
    step = math.ceil(p / _SAMPLED_COLUMNS)
    return values.read(np.arange(0, p, step))
