"""Which column names the features, in a table that has them in rows."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from tarp_gpu.readers.guessing.feature_spellings import match_features
from tarp_gpu.readers.headings import bare, fold
from tarp_gpu.readers.table import Table

_LEADING_COLUMNS = 12  # among which the features' names are, unless they are in the last
_SAMPLED_ROWS = 200  # that show what a column holds
_CHROMOSOME_HEADINGS = ("chr", "chrom", "chromosome", "seqnames")
_MOST_STRANDS = 3  # +, - and unknown. A column of names has more values.

# These match a `bare` heading. The first has what pandas, R and people write above row numbers.
_SERIAL_HEADING = re.compile(
    r"|index|idx|unnamed:\d+|level0|x1?|v1|n|n°|(s|sl|sr|serial|row)?(no|nr|num|number)|serial|sn|"
    r"row(id|names?)?|rank|order"
)
_HEADING_OF_NUMERIC_NAMES = re.compile(
    r"entrez(gene)?(id)?|(gene|ncbi|probe|probeset|feature)(id)?|idref|m/?z|ppm|"
    r"wave(length|number).*"
)
# No table has more rows before it is filtered, while Entrez's and Affymetrix's IDs go far higher.
_HIGHEST_ROW_NUMBER = 1_000_000


def find_feature_column(
    table: Table, features: Sequence[str] = (), samples: Collection[str] = ()
) -> int:
    """Usually the first column, or else the one that has most of these `features`.

    It is not a column of numbers that is headed by one of the `samples`.
    """
    leading = range(min(_LEADING_COLUMNS, table.width))
    first_filled = next((j for j in leading if table.names[j] or any(table.texts(j))), 0)
    searched = sorted({*leading, table.width - 1})
    word_columns = [j for j in searched if is_mostly_words(table, j)]
    name_columns = [j for j in searched if j in word_columns or _heads_names(table.names[j])]
    column = _usual_column(table, first_filled, word_columns, name_columns, samples)
    if not features:
        return column

    counts = {column: count_features(features, table.texts(column))}
    if 2 * counts[column] > len(features):
        return column
    for other in set(name_columns) - {column}:
        counts[other] = count_features(features, table.texts(other))
    best = max([column, *name_columns], key=counts.__getitem__)
    # A model that was fitted on row numbers has nothing else to go by.
    if not counts[best] and set(features) <= set(table.texts(first_filled)):
        return first_filled
    return best


def count_features(features: Sequence[str], names: Sequence[str]) -> int:
    """How many of a model's features are among these names, in any spelling."""
    position_of = {fold(name): position for position, name in enumerate(names)}
    known = [position_of.get(fold(feature), -1) for feature in features]
    match = match_features(features, names, known)
    return len(features) - len(match.absent) + len(match.clashes)


def has_row_numbers(table: Table, column: int) -> bool:
    """Whether a column counts the rows, as they are or as they were before a filter or a sort."""
    heading = table.names[column]
    if _heads_names(heading):
        return False
    start = table.conventions.annotation_rows
    numbers = table.values.rows(slice(start, None)).column(column)
    numbers = numbers[np.isfinite(numbers)]  # A row of totals has no number.
    if 2 * len(numbers) <= len(table) - start or (numbers != numbers.round()).any():
        return False
    distinct = np.unique(numbers)
    if len(distinct) < len(numbers) or distinct[0] < 0:
        return False
    if _SERIAL_HEADING.fullmatch(bare(heading)) or heading == "...1":  # the latter is readr's
        return bool(distinct[-1] <= _HIGHEST_ROW_NUMBER)
    return bool(distinct[0] <= 1 and (np.diff(distinct) == 1).all())


def first_values(table: Table, column: int) -> np.ndarray:
    """A column's values for the first features."""
    start = table.conventions.annotation_rows
    return table.values.rows(slice(start, start + _SAMPLED_ROWS)).column(column)


def is_mostly_words(table: Table, column: int) -> bool:
    values = first_values(table, column)
    return bool(np.isinf(values).sum() > np.isfinite(values).sum())


def _heads_names(heading: str) -> bool:
    return bool(_HEADING_OF_NUMERIC_NAMES.fullmatch(bare(heading)))


def _usual_column(
    table: Table,
    first: int,
    word_columns: list[int],
    name_columns: list[int],
    samples: Collection[str],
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
    if first in word_columns or table.width <= 2 or not has_row_numbers(table, first):
        return first
    for column in name_columns:
        if 2 * len(set(table.texts(column))) > len(table):  # and so no chromosome or gene type
            return column
    if first + 1 in word_columns and _SERIAL_HEADING.fullmatch(bare(table.names[first])):
        return first + 1
    return first
