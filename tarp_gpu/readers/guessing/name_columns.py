"""The columns that may name samples, going by their headings and places."""

from __future__ import annotations

from collections.abc import Collection

from tarp_gpu.messages import warn
from tarp_gpu.readers.headings import bare, heads_index, heads_samples
from tarp_gpu.readers.table import Table

_SEARCHED = 30  # columns at either end of a sheet


def asked_column(table: Table, asked: str | None) -> int | None:
    """The column that `--id` names in this table, by its heading or else by its number from 1."""
    if asked is None:
        return None
    if table.has(asked):
        return table.find_one(asked)
    if asked.isdecimal() and 1 <= int(asked) <= table.width:
        return int(asked) - 1
    return None


def column_headed(table: Table, bare_heading: str) -> int | None:
    """The first of the leading columns that has this heading, such as "iid" for `#IID`."""
    for column, name in enumerate(table.names[:_SEARCHED]):
        if bare(name) == bare_heading:
            return column
    return None


def headed_columns(table: Table) -> list[int]:
    """The columns whose heading or format says that they name samples, best first."""
    columns = []
    if table.conventions.id_column is not None:
        columns.append(table.conventions.id_column)
    headed = [j for j, name in enumerate(table.names) if heads_samples(name)]
    columns += [j for j in headed if bare(table.names[j]) == "iid"]
    columns += headed
    if heads_index(table.names[0]):
        columns.append(0)
    return list(dict.fromkeys(columns))


def likely_names(table: Table) -> list[list[str]]:
    """The text of the first column, and of each that is headed as sample names."""
    return [table.texts(column) for column in {0, *headed_columns(table)}]


def candidate_names(sheet: Table, taken: Collection[int]) -> dict[int, list[str]]:
    """The text of each column of a sheet that could name its samples, but for the `taken` ones."""
    every_column = range(sheet.width)
    candidates = {*every_column[:_SEARCHED], *every_column[-_SEARCHED:], *headed_columns(sheet)}
    columns = sorted(candidates - set(taken))
    sheet.hold(columns)
    return {column: sheet.texts(column) for column in columns}


def note_guessed_names(table: Table, column: int) -> None:
    warn(
        f"In {table.path}, {table.names[column]!r} is taken to name the samples. "
        "For another column, give --id."
    )
