"""Lining a table up with the samples of X, by their names."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.messages import warn
from tarp_gpu.readers.cells import composed
from tarp_gpu.readers.guessing.keys import find_key, is_nameless
from tarp_gpu.readers.guessing.name_columns import headed_columns
from tarp_gpu.readers.guessing.orientation import has_sample_in_each_column
from tarp_gpu.readers.guessing.spellings import Spelling, common_spelling, without_leading_zeros
from tarp_gpu.readers.guessing.turning import plan_sheet_turn
from tarp_gpu.readers.plans import Key
from tarp_gpu.readers.samples import Records, Roster, match
from tarp_gpu.readers.sheets import Sheet
from tarp_gpu.readers.table import Table, TurnedTable


def join(
    table: Table,
    roster: Roster,
    *,
    asked_id: str | None,
    headings: Sequence[str],
    default_headings: Sequence[str],
    groups: str | None = None,
    allow_records: bool = False,
) -> Sheet:
    """`asked_id` is the value of `--id`, and `headings` are those of columns with other uses.

    If the table has no header, its traits take the `default_headings` in order. The column that
    is headed `groups` may also name the samples. With `allow_records`, a sample may have several
    rows.
    """
    if asked_id is None and is_nameless(table, roster):
        warn(
            f"{table.path} has no header or names, so its rows are taken to be in the order of "
            f"{roster.owner}. Otherwise, add a column of IDs."
        )
        return Sheet.in_order(_with_default_headings(table, (), default_headings))

    if has_sample_in_each_column(table, roster.ids):
        table = TurnedTable(table, plan_sheet_turn(table))
    taken = table.find_present(headings) if table.has_header else []
    group_column = table.find_one(groups) if groups and table.has(groups) else None
    key = find_key(table, roster, asked_id, taken, group_column)
    name_columns = _name_columns(table, key, taken)
    if not table.has_header:
        table = _with_default_headings(table, name_columns, default_headings)

    if _lists_same_scans(table.texts(key.column), roster):
        return Sheet.in_order(table, name_columns)
    if _are_row_numbers(table, key, roster):
        warn(
            f"{table.path} is joined to {roster.owner} by row numbers alone, which is wrong if "
            "either was sorted and numbered again. To join by a column of names, give --id NAME."
        )
    joined = _find_rows(table, key, roster, allow_records)
    rows = joined.rows
    return Sheet(
        table,
        rows,
        name_columns,
        n_other_rows=len(table) - len(set(rows[rows >= 0])),
        records=joined if len(rows) > len(roster.ids) else None,
        key_column=key.column,
    )


def numbered_headings(prefix: str, table: Table, start: int = 1) -> list[str]:
    """PLINK's headings for columns that have none, such as PHENO1 and PHENO2: one for each."""
    return [f"{prefix}{number}" for number in range(start, start + table.width)]


def _name_columns(table: Table, key: Key, taken: Collection[int]) -> set[int]:
    """The key's columns, and any others that name the samples and so are not traits."""
    columns = {key.column}
    if key.family is not None:
        columns.add(key.family)
    if not table.has_header:
        return columns
    naming = [*headed_columns(table), *table.conventions.index_columns]
    columns.update(column for column in naming if column not in taken)
    after_key = key.column + 1  # where PLINK 2 has the third part of a name
    if after_key < table.width and table.names[after_key] == "SID":
        columns.add(after_key)
    return columns


def _with_default_headings(
    table: Table, name_columns: Collection[int], default_headings: Sequence[str]
) -> Table:
    names = [""] * table.width
    traits = [column for column in range(table.width) if column not in name_columns]
    for column, heading in zip(traits, default_headings, strict=False):
        names[column] = heading
    return table.with_names(names)


def _lists_same_scans(ids: list[str], roster: Roster) -> bool:
    """Whether samples repeat, with a row for each scan in the same order on both sides."""
    return roster.families is None and ids == list(roster.ids) and len(set(ids)) < len(ids)


def _are_row_numbers(table: Table, key: Key, roster: Roster) -> bool:
    """Whether both sides only count their rows, under no heading, as R and pandas write them."""
    if table.names[key.column] or not table.has_header or roster.families is not None:
        return False
    return _count_up(table.texts(key.column)) and _count_up(roster.ids)


def _count_up(names: Sequence[str]) -> bool:
    """From 0 or from 1."""
    first = 0 if names[0] == "0" else 1
    return all(name == str(number) for number, name in enumerate(names, first))


def _find_rows(table: Table, key: Key, roster: Roster, allow_records: bool) -> Records:
    """Each sample's row or rows in the table. A row without a name is no sample's."""
    names = table.texts(key.column)
    named_rows = np.flatnonzero([bool(name) for name in names])
    families = None if key.family is None else table.texts(key.family)
    listed = Roster(names, families, str(table.path)).take(named_rows)
    records = match(*_spelled_alike(roster, _as_exported(listed, roster)), allow_records)
    return replace(records, rows=np.where(records.rows >= 0, named_rows[records.rows], -1))


def _as_exported(listed: Roster, roster: Roster) -> Roster:
    """The `listed` samples as FID_IID, if `roster` has them that way, as in a VCF from PLINK."""
    if listed.families is None or roster.families is not None:
        return listed
    if not set(listed.ids).isdisjoint(roster.ids):
        return listed
    pasted = [f"{family}_{name}" for family, name in zip(listed.families, listed.ids, strict=True)]
    if set(pasted).isdisjoint(roster.ids):
        return listed
    warn(f"The samples of {listed.owner} are joined as FID_IID.")
    return replace(listed, ids=pasted, families=None)


def _spelled_alike(roster: Roster, listed: Roster) -> tuple[Roster, Roster]:
    spelling = common_spelling(roster.ids, listed.ids)
    wanted = roster.ids
    if spelling is not composed:
        _note_spelling(spelling, roster, listed)
        wanted = list(map(spelling, wanted))
    roster = replace(roster, ids=list(map(composed, wanted)))
    listed = replace(listed, ids=list(map(spelling, listed.ids)))
    ours = roster.families
    theirs = listed.families
    if ours and theirs and common_spelling(ours, theirs) is without_leading_zeros:
        roster = replace(roster, families=list(map(without_leading_zeros, ours)))
        listed = replace(listed, families=list(map(without_leading_zeros, theirs)))
    return roster, listed


def _note_spelling(spelling: Spelling, roster: Roster, listed: Roster) -> None:
    """With the first sample whose name differs between the two sides."""
    as_listed = {spelling(name): name for name in listed.ids}
    ours = next(name for name in roster.ids if as_listed.get(spelling(name), name) != name)
    theirs = as_listed[spelling(ours)]
    warn(
        f"{listed.owner} spells the samples' names another way: its {theirs!r} is taken as "
        f"{ours!r}, and so on."
    )
