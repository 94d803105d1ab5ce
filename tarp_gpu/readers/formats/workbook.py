"""Excel workbooks, through openpyxl. A worksheet is then read like any text table."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from tarp_gpu.readers.cells import spell
from tarp_gpu.readers.text import Text, need


class Worksheet(NamedTuple):
    title: str
    rows: list[list[str]]  # without the empty columns on the left, or the empty cells on the right


class Workbook:
    def __init__(self, sheets: list[Any]) -> None:
        self._sheets = sheets
        self.visible_titles = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]

    def worksheets(self, title: str | None) -> Iterator[Worksheet]:
        """The one of this title, or else the visible ones. Each is read only when it is reached."""
        wanted = [title] if title else self.visible_titles
        for sheet in self._sheets:
            if sheet.title in wanted:
                yield Worksheet(sheet.title, _read_rows(sheet))


@contextmanager
def open_workbook(path: Path) -> Iterator[Workbook]:
    """Any error while it is open is reported as damage to the file."""
    openpyxl = need("openpyxl", "excel", f"The workbook {path}")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not used
            yield Workbook(openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets)
    except Exception as error:  # A damaged archive or its XML can fail in any way.
        raise ValueError(
            f"{path} is an archive, but not a whole .xlsx workbook ({error}). Save it as CSV."
        ) from error


def as_text(path: Path, worksheet: Worksheet) -> Text:
    """With tabs between the cells, and a line for each row."""
    width = max(map(len, worksheet.rows))
    content = io.StringIO()
    writer = csv.writer(content, delimiter="\t", lineterminator="\n")
    for row in worksheet.rows:
        padding = [""] * (width - len(row))
        writer.writerow(row + padding)
    return Text(path, content=content.getvalue())


def _read_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # Some writers state them wrongly, which would cut the table short.
    rows = []
    for values in sheet.iter_rows(values_only=True):
        row = [" ".join(spell(value).split()) for value in values]  # Each cell is on one line.
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    if not any(rows):
        return []
    margin = min(_first_filled(row) for row in rows if row)
    return [row[margin:] for row in rows]


def _first_filled(row: list[str]) -> int:
    return next(column for column, cell in enumerate(row) if cell)
