"""Things in a table that are numbers, and yet not data, or not ready to be fitted."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.table import Table
from tarp_gpu.sources.base import Source

_CODES = (-999, -9999, -99999, -999.9, -999.25)
_SAMPLED = 1000  # columns


def reject_summary_rows(table: Table, ids: Sequence[int], values: Source) -> None:
    """A spreadsheet's totals would be taken for one wild sample."""
    rows = [i for j in ids for i, name in enumerate(table.texts(j)) if cells.is_summary(name)]
    sample = _some_columns(values)
    sample = np.nan_to_num(sample[:, ~np.isinf(sample).any(axis=0)])
    n, rest = len(sample), sample.sum(axis=0) - sample
    telling = np.count_nonzero(sample, axis=1) > (2 if n > 5 else 20)  # or it could be chance
    if n > 2 and telling.any():
        rounding = 1e-3 * np.median(np.abs(sample), axis=1, keepdims=True)
        is_total = np.isclose(sample, rest, 1e-3, rounding).all(axis=1)
        rows += np.flatnonzero(telling & is_total).tolist()
    if rows:
        raise ValueError(
            f"{table.path}, {table.row_name(rows[0])} is a total or an average, not a sample. "
            "Remove it."
        )
    # The centre of a designed experiment is an average too, so this is no error.
    spread = sample.std(axis=0)
    is_mean = (np.abs(sample - sample.mean(axis=0)) <= 0.02 * spread)[:, spread > 0].all(axis=1)
    for i in np.flatnonzero(is_mean)[:1].tolist() if np.count_nonzero(spread) > 5 else ():
        message = f"{table.path}, {table.row_name(i)} is the average of the others"
        warnings.warn(f"{message}. If it is no sample, remove it.", stacklevel=1)


def note_codes(table: Table, rows: np.ndarray, columns: Sequence[int]) -> None:
    """-999 is a code for missing where the rest of its column is nowhere near it."""
    values = table.values.take(rows).subset(columns)
    for i, k in islice(values.search(lambda block: np.isin(block, _CODES)), 20):
        column = values.read(np.array([k]))[:, 0]
        if not (column[column != column[i]] < column[i] / 2).any():
            warnings.warn(
                f"{table.place(rows[i], columns[k])}: {column[i]:g} is used as a number. If it "
                "stands for a missing value, replace it by NA, and fit with --missing mean.",
                stacklevel=1,
            )
            return


def note_numbered_samples(table: Table, columns: Sequence[int]) -> None:
    first = table.values.read(np.array([0]))[:, 0]
    if (
        columns[0] == 0
        and len(np.unique(first)) == len(first) >= 20
        and (first == first.round()).all()
    ):
        message = f"{table.names[0]!r} is used as a predictor. If it names the samples, give --id."
        warnings.warn(message, stacklevel=1)


def suggest_log_cpm(values: Source) -> None:
    """Counts of reads are never negative, are whole or often 0, and span orders of magnitude."""
    sample = _some_columns(values)
    sample = sample[np.isfinite(sample)]
    if values.shape[1] < 50 or not sample.size or sample.min() < 0 or sample.max() < 100:
        return
    are_whole, typical = (sample == sample.round()).all(), max(1, np.median(sample))
    if (
        sample.max() > 3 * typical
        if are_whole
        else (sample == 0).mean() > 0.05 and sample.max() > 100 * typical
    ):
        warnings.warn(
            "The predictors look like raw counts. If they are counts of reads, --log-cpm usually "
            "gives a far better model.",
            stacklevel=1,
        )


def _some_columns(values: Source) -> Any:
    p = values.shape[1]
    return values.read(np.arange(0, p, -(-p // _SAMPLED)))
