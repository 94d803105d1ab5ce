"""Which rows and columns a table keeps when it is turned, so that its rows are samples."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.cells import is_missing_label
from tarp_gpu.readers.guessing.feature_names import (
    find_feature_column,
    first_values,
    has_row_numbers,
    is_mostly_words,
)
from tarp_gpu.readers.headings import bare, is_summary, is_unassigned_reads, number_repeats
from tarp_gpu.readers.plans import Turn
from tarp_gpu.readers.table import Table

_SHOWN_COLUMNS = 8  # in a note
_ANNOTATION_HEADING = re.compile(
    r"chr|chrom|chromosome|start|end|stop|pos|position|strand|width|description|gc|gccontent|mz|"
    r"m/z|rt|(gene|transcript|effective|exon)?length|entrez(gene)?(id)?|(gene|ncbi|probe)id"
)


def plan_sheet_turn(sheet: Table) -> Turn:
    """A sheet keeps everything, and its first column becomes its header."""
    return Turn(rows=range(len(sheet)), names=tuple(sheet.texts(0)), columns=range(1, sheet.width))


def name_lone_sample(table: Table) -> Table:
    """A file of features without a header, as from htseq-count, gives its name to its sample."""
    columns = [j for j in range(1, table.width) if np.isfinite(first_values(table, j)).any()]
    if len(columns) != 1:
        raise ValueError(
            f"{table.path} starts with a feature, so it has no header to say what its "
            f"{len(columns)} columns of numbers are. Add a header that names the samples, or keep "
            "only one column."
        )
    sample = Path(table.path.name.removesuffix(".gz")).stem
    warn(f"{table.path} has no header, and is read as one sample: {sample!r}.")
    names = [""] * table.width
    names[columns[0]] = sample
    return table.with_names(names)


def plan_data_turn(table: Table, features: Sequence[str], samples: Collection[str]) -> Turn:
    """DATA loses its rows of totals, and the columns that describe the features.

    `features` are the names that a model has, and `samples` those that the sheets have.
    """
    name_column = find_feature_column(table, features, samples)
    if features and name_column != find_feature_column(table, samples=samples):
        _note_row_numbers(table, name_column)
    annotations = _annotation_columns(table, name_column, samples)
    sample_columns = [j for j in range(table.width) if j != name_column and j not in annotations]
    if features:
        sample_columns = _of_the_listed_kind(table, sample_columns, samples)
    _check_sample_columns(table, sample_columns)

    first_row = table.conventions.annotation_rows
    if _has_second_header(table, sample_columns):
        first_row += 1
    rows = range(first_row, len(table))
    row_names = _row_names(table, rows, name_column, sorted(annotations))
    feature_rows = _without_totals(table, rows, row_names)
    names = number_repeats(table.path, [row_names[row] for row in feature_rows])
    return Turn(rows=tuple(feature_rows), names=tuple(names), columns=tuple(sample_columns))


def _note_row_numbers(table: Table, name_column: int) -> None:
    """For a model whose features are not in the column that a fit would take their names from."""
    if has_row_numbers(table, name_column):
        warn(
            f"The model knows its features only by number, so {table.path} must number them as "
            "the training data did. To match them by name, fit again on a table that has names."
        )


def _annotation_columns(table: Table, name_column: int, samples: Collection[str]) -> set[int]:
    """The columns that describe the features, other than that of their names."""
    certain = set(table.conventions.annotation_columns)
    if 2 * name_column < table.width:  # Names on the left come after annotations, not samples.
        certain.update(j for j in range(name_column) if table.names[j] not in samples)
    for column in range(name_column):
        if table.names[column] in samples or not has_row_numbers(table, column):
            break
        certain.add(column)
    certain.discard(name_column)

    guessed = []
    for column, heading in enumerate(table.names):
        is_settled = column == name_column or column in certain or heading in samples
        if not is_settled and _describes_features(table, column):
            guessed.append(column)
    headings = [table.names[column] for column in guessed if table.names[column]]
    if headings:
        warn(
            f"In {table.path}, the column(s) {examples(headings, _SHOWN_COLUMNS)} describe the "
            "features, and are not samples."
        )
    return certain.union(guessed)


def _describes_features(table: Table, column: int) -> bool:
    heading = table.names[column]
    if _ANNOTATION_HEADING.fullmatch(bare(heading)) or is_mostly_words(table, column):
        return True
    return not heading and not np.isfinite(first_values(table, column)).any()


def _of_the_listed_kind(table: Table, columns: list[int], samples: Collection[str]) -> list[int]:
    """Only the sheet's, if the others have words, or are `Peptides s1` beside its `LFQ s1`."""
    listed = [j for j in columns if table.names[j] in samples]
    others = sorted(set(columns) - set(listed))
    ours, theirs = ({table.names[j].rpartition(" ")[2] for j in own} for own in (listed, others))
    has_words = next(table.values.subset(others).search(np.isinf), None) is not None
    if not listed or not (has_words or ours <= theirs):
        return columns
    warn(f"Only the {len(listed)} columns of {table.path} that the sheet names are predicted.")
    return listed


def _check_sample_columns(table: Table, columns: list[int]) -> None:
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers for any sample.")
    unheaded = [column for column in columns if not table.names[column]]
    if unheaded:
        raise ValueError(
            f"Column {unheaded[0] + 1} of {table.path} has no heading to name its sample."
        )


def _has_second_header(table: Table, sample_columns: list[int]) -> bool:
    """TCGA says below each sample's name what was measured, in the same words for all."""
    row = table.conventions.annotation_rows
    if len(sample_columns) < 2 or len(table) < row + 2:
        return False
    if not np.isinf(table.values.take([row]).read(np.array(sample_columns))).all():
        return False
    words = set(table.fetch([row], sample_columns)[0])
    if len(words) != 1:
        return False
    warn(
        f"{table.path}, {table.row_name(row)} has only {examples(words)}, and is skipped as part "
        "of the header."
    )
    return True


def _row_names(table: Table, rows: range, name_column: int, annotations: list[int]) -> list[str]:
    """A name for each row of the table. Among `rows`, an annotation stands in for an empty one."""
    names = list(table.texts(name_column))
    nameless = [row for row in rows if not names[row]]
    if not nameless:
        return names
    alternatives = table.fetch(nameless, [name_column, *annotations])
    for row, texts in zip(nameless, alternatives, strict=True):
        names[row] = next((text for text in texts if not is_missing_label(text)), "")
        if not names[row]:
            raise ValueError(f"{table.place(row, name_column)}: the feature has no name.")
    warn(
        f"In {table.path}, {len(nameless)} feature(s) have no name, and take it from another "
        f"column: {examples(names[row] for row in nameless)}."
    )
    return names


def _without_totals(table: Table, rows: range, row_names: list[str]) -> list[int]:
    feature_rows = []
    totals = []
    for row in rows:
        name = row_names[row]
        if is_unassigned_reads(name) or is_summary(name):
            totals.append(name)
        else:
            feature_rows.append(row)
    if totals:
        warn(f"In {table.path}, the row(s) {examples(totals)} are totals, and not features.")
    return feature_rows
