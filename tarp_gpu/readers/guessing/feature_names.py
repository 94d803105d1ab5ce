"""Which column names the features, in a table that has them in rows."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from tarp_gpu.readers.headings import bare
from tarp_gpu.readers.table import Table

_LEADING_COLUMNS = 12  # among which the features' names are, unless they are in the last
_SAMPLED_ROWS = 200  # that show what a column holds
_CHROMOSOME_HEADINGS = ("chr", "chrom", "chromosome", "seqnames")
_INDEX_HEADINGS = ("", "index", "unnamed: 0")
_MOST_STRANDS = 3  # +, - and unknown. A column of names has more values.


def find_feature_column(
    table: Table, features: Collection[str] = (), samples: Collection[str] = ()
) -> int:
    """Usually the first column, or else the one that has most of these `features`.

    It is not a column of numbers that is headed by one of the `samples`.
    """
    leading = range(min(_LEADING_COLUMNS, table.width))
    first_filled = next((j for j in leading if table.names[j] or any(table.texts(j))), 0)
    searched = sorted({*leading, table.width - 1})
    word_columns = [j for j in searched if is_mostly_words(table, j)]
    column = _usual_column(table, first_filled, word_columns, samples)

    wanted = set(features)
    if not wanted or not wanted.isdisjoint(table.texts(column)):
        return column
    return max([column, *word_columns], key=lambda j: len(wanted.intersection(table.texts(j))))


def first_values(table: Table, column: int) -> np.ndarray:
    """A column's values for the first features."""
    start = table.conventions.annotation_rows
    return table.values.rows(slice(start, start + _SAMPLED_ROWS)).column(column)


def is_mostly_words(table: Table, column: int) -> bool:
    values = first_values(table, column)
    return bool(np.isinf(values).sum() > np.isfinite(values).sum())


def _usual_column(
    table: Table, first: int, word_columns: list[int], samples: Collection[str]
) -> int:
    """The `first` column that is not empty, unless it holds something other than names."""
    if table.names[first] in samples and first not in word_columns:
        if not word_columns:
            raise ValueError(
                f"{table.path} has a column for each sample, but none to name its rows."
            )
        return word_columns[0]
    if bare(table.names[first]) in _CHROMOSOME_HEADINGS:  # as in BED
        for column in word_columns:
            if column > first and len(set(table.texts(column))) > _MOST_STRANDS:
                return column
        return first
    if _starts_with_row_numbers(table) and 1 in word_columns:
        return 1
    return first


def _starts_with_row_numbers(table: Table) -> bool:
    """As pandas writes them from 0, and R from 1."""
    if table.names[0].lower() not in _INDEX_HEADINGS or table.width <= 2:
        return False
    texts = table.texts(0)
    start = 1 if texts[0] == "1" else 0
    return all(text == str(number) for number, text in enumerate(texts, start))
