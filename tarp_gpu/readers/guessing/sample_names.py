"""Which columns name the samples, in the table that says which samples there are."""

from __future__ import annotations

from collections.abc import Sequence

from tarp_gpu.readers.guessing.name_columns import (
    asked_column,
    candidate_names,
    column_headed,
    headed_columns,
    note_guessed_names,
)
from tarp_gpu.readers.guessing.spellings import shared_names
from tarp_gpu.readers.headings import bare, fold
from tarp_gpu.readers.samples import Roster
from tarp_gpu.readers.table import Table

_MANY_HEADINGS = 100  # So many are a model's features, and count only as they are spelled.


def find_name_columns(
    table: Table,
    asked: str | None,
    headings: Sequence[str],
    *,
    sheet: Table | None = None,
    groups: str | None = None,
) -> tuple[int, ...]:
    """The columns that name samples, best first. There may be none.

    `asked` is the value of `--id`, and `headings` are those of columns that have other uses. The
    names in a `sheet` that will be joined help to choose. The column of the `groups` may name the
    samples too, and failing that the file's own index.
    """
    other_headings = [heading for heading in headings if heading != groups]
    columns = _by_table_alone(table, asked, headings)
    if groups is not None and table.has(groups):
        with_groups = _by_table_alone(table, asked, other_headings)
        if set(columns) < set(with_groups) and _tells_rows_apart(table, table.find_one(groups)):
            columns = with_groups
    if sheet is not None and asked_column(table, asked) is None:
        columns = _by_sheet(table, columns, sheet, other_headings)
    if not columns and groups is not None:
        columns = _by_table_alone(table, asked, other_headings)
    if not columns and groups is not None and sheet is not None and sheet.has(groups):
        columns = table.find_present([groups])
    return tuple(columns) or table.conventions.index_columns[:1]


def find_roster(table: Table, name_columns: Sequence[int]) -> Roster | None:
    """The samples as the first of these columns that is not empty names them."""
    column = next((j for j in name_columns if any(table.texts(j))), None)
    if column is None:
        return None
    family_column = column_headed(table, "fid")
    families = None
    if family_column is not None and family_column != column:
        families = table.texts(family_column)
    return Roster(ids=table.texts(column), families=families, owner=str(table.path))


def _by_table_alone(table: Table, asked: str | None, headings: Sequence[str]) -> list[int]:
    given = asked_column(table, asked)
    headed = headed_columns(table)
    if len(headings) >= _MANY_HEADINGS:
        contested = {table.names[j] for j in (0, *headed)}
        headings = [heading for heading in headings if heading in contested]
    taken = set(map(fold, headings))

    columns = [] if given is None else [given]
    columns += [j for j in headed if j != given and fold(table.names[j]) not in taken]
    if columns:
        return columns
    if fold(table.names[0]) in taken or not _holds_distinct_words(table, 0):
        return []
    note_guessed_names(table, 0)
    return [0]


def _tells_rows_apart(table: Table, column: int) -> bool:
    """An IID does, with its FID."""
    return bare(table.names[column]) == "iid" or len(set(table.texts(column))) == len(table)


def _index_headings(table: Table) -> list[str]:
    return [table.names[column] for column in table.conventions.index_columns]


def _holds_distinct_words(table: Table, column: int) -> bool:
    """Neither a column of categories nor one of numbers with a typo may pass for names."""
    n_words, _ = table.count_cells(column, range(len(table)))
    return 2 * n_words > len(table) and len(set(table.texts(column))) == len(table)


def _by_sheet(table: Table, columns: list[int], sheet: Table, headings: Sequence[str]) -> list[int]:
    """These columns, led by one that holds the sheet's names. Without any, the first may do."""
    candidates = candidate_names(sheet, taken=sheet.find_present(headings))
    sheet_lists = [sheet.names, *candidates.values()]  # The sheet may be on its side.

    def count_shared(column: int) -> int:
        return max(len(shared_names(table.texts(column), names)) for names in sheet_lists)

    def holds_sheet_names(column: int) -> bool:
        most_possible = min(len(set(table.texts(column))), len(sheet))
        return 2 * count_shared(column) > most_possible

    if not columns:
        index = table.conventions.index_columns
        if index and _index_headings(table) == _index_headings(sheet):
            return [index[0]]
        if sheet.has(table.names[0]) or 2 * count_shared(0) > min(len(table), len(sheet)):
            note_guessed_names(table, 0)
            return [0]
        return []
    if "iid" in map(bare, sheet.names[:2]):
        return columns
    best = next(filter(holds_sheet_names, columns), columns[0])
    others = sorted(set(columns) - {best})
    return [best, *others]
