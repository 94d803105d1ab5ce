"""Excel workbooks, through openpyxl. A worksheet is then read like any text table."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tarp_gpu.messages import examples
from tarp_gpu.readers.tables.cells import spell
from tarp_gpu.readers.tables.rows import Text
from tarp_gpu.readers.text import need

Rows = list[list[str]]


def worksheet_text(path: Path, name: str | None) -> Text:
    """The named worksheet, or else the first visible one that is not just a few notes."""
    openpyxl = need("openpyxl", "excel", f"The workbook {path}")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not used
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            titles = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
            chosen = (s for s in sheets if (s.title == name if name else s.title in titles))
            title, rows = _first_table((sheet.title, _rows(sheet)) for sheet in chosen)
    except Exception as error:  # A damaged archive or its XML can fail in any way.
        raise ValueError(
            f"{path} is an archive, but not a whole .xlsx workbook ({error}). Save it as CSV."
        ) from error
    if not rows:
        which = f"worksheet {name!r}" if name else "worksheet"
        raise ValueError(f"{path} has no {which} with anything in it. It has {examples(titles)}.")
    if name is None and len(titles) > 1:
        warnings.warn(
            f"Of the worksheets {examples(titles)} in {path}, {title!r} is read. "
            f"For another, give {path}#NAME.",
            stacklevel=1,
        )
    content, width = io.StringIO(), max(map(len, rows))
    writer = csv.writer(content, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return Text(path, content=content.getvalue())


def _first_table(sheets: Iterable[tuple[str, Rows]]) -> tuple[str, Rows]:
    notes: tuple[str, Rows] = "", []
    for title, rows in sheets:
        if sum(len(row) > 1 for row in rows) > 3:
            return title, rows
        notes = max(notes, (title, rows), key=lambda sheet: sum(map(len, sheet[1])))
    return notes


def _rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # Some writers state them wrongly, which would cut the table short.
    rows = [
        [" ".join(spell(cell).split()) for cell in row] for row in sheet.iter_rows(values_only=True)
    ]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    margin = min((next(j for j, c in enumerate(row) if c) for row in rows if row), default=None)
    return [] if margin is None else [row[margin:] for row in rows]
