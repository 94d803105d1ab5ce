"""Checks on sheets that have several records for a sample."""

from __future__ import annotations

import re

import numpy as np

from tarp_gpu.readers.guessing.keys import may_head_samples
from tarp_gpu.readers.guessing.name_columns import asked_column
from tarp_gpu.readers.headings import bare
from tarp_gpu.readers.options import Files
from tarp_gpu.readers.samples import Records, Roster
from tarp_gpu.readers.sheets import Sheet

# A column of such a heading shows that a sheet means to list samples more than once.
_RECORD_HEADING = re.compile(
    r"(env|environment|plot|visit|rep|replicate|year|season|trial|time|timepoint)(id|no)?"
)


def reject_slip(sheet: Sheet, records: Records, roster: Roster, files: Files) -> None:
    """Refuse repeats that look like a mistake, unless the groups are the samples themselves."""
    table = sheet.table
    key = sheet.key_column
    assert key is not None
    if files.groups is not None and table.find_present([files.groups]) == [key]:
        return
    is_headed = any(_RECORD_HEADING.fullmatch(bare(name)) for name in table.names)
    is_doubtful = key != asked_column(table, files.overrides.id) and _may_be_measured(sheet, key)
    listed = Roster(ids=table.texts(key), owner=str(table.path))
    advice = f"add --groups {table.names[key] or 'with a heading for the names'}"
    records.reject_slip(roster, listed, advice, False if is_doubtful else is_headed or None)


def require_same_records(first: Sheet, second: Sheet) -> None:
    """Two sheets' records are paired in order, so they must agree in all that they share."""
    assert first.records is not None
    assert second.records is not None
    is_same_order = np.array_equal(first.records.samples, second.records.samples)
    if not (is_same_order and _agree_in_shared_columns(first, second)):
        raise ValueError(
            f"{first.table.path} and {second.table.path} both have several records for a sample, "
            "but not the same ones in the same order. Merge them into one sheet."
        )


def _may_be_measured(sheet: Sheet, column: int) -> bool:
    """Ages and blocks repeat too, and can pass for the names of numbered samples."""
    heading = sheet.table.names[column]
    if column == 0 or not heading or may_head_samples(heading):
        return False
    return not sheet.has_words(column)


def _agree_in_shared_columns(first: Sheet, second: Sheet) -> bool:
    for column in first.traits:
        for other in second.table.find_present([first.table.names[column]]):
            ours = np.array(first.table.texts(column))[first.rows[first.rows >= 0]]
            theirs = np.array(second.table.texts(other))[second.rows[second.rows >= 0]]
            if not np.array_equal(ours, theirs):
                return False
    return True
