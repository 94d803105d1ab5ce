"""Text tables: reading numbers a row at a time, and writing cells that a spreadsheet will not run."""

from __future__ import annotations

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import itemgetter
from pathlib import Path

import numpy as np

from tarp_gpu.cli.layout import find_layout
from tarp_gpu.estimators.files import atomic_write
from tarp_gpu.sources.samples import examples

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", ".", "-", "?"}
_ID_HEADINGS = {
    "",
    "id",
    "iid",
    "name",
    "sample",
    "sampleid",
    "samplename",
    "subject",
    "subjectid",
    "patient",
    "patientid",
    "rowname",
    "rownames",
    "index",
    "unnamed0",
}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234 each have two readings


def fold(name: str) -> str:
    """A heading without its letter case and stray spaces."""
    return " ".join(name.split()).casefold()


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


class Table:
    """A delimited text file with a header. Each read is one pass, and holds only what it returns."""

    def __init__(self, path: Path, encoding: str | None, decimal: str | None) -> None:
        self.path, self.layout = path, find_layout(path, encoding)
        self.names, self.decimal = self.layout.names, decimal or self._find_decimal()

    def find(self, names: Sequence[str]) -> list[int]:
        """The columns of these names. An exact heading beats one that differs in case or spaces."""
        found, absent = [], []
        for name in names:
            alike = self._by_fold.get(fold(name), [])
            matches = [j for j in alike if self.names[j] == name] or alike
            if len(matches) > 1:
                places = ", ".join(str(j + 1) for j in matches)
                raise ValueError(
                    f"{self.path} has the heading {name!r} twice or more: columns {places}."
                )
            found += matches
            absent += [name] * (not matches)
        if absent:
            raise ValueError(
                f"{self.path} lacks {len(absent)} column(s): {examples(absent)}. Its header, on line "
                f"{self.layout.header_line}, has {examples(self.names)}."
            )
        return found

    def id_column(self, name: str | None, taken: Iterable[int]) -> int | None:
        """The column of sample names: the one asked for, or a first one that looks like it."""
        if name is not None:
            return self.find([name])[0]
        if 0 in taken:
            return None
        if re.sub(r"[\W_]", "", fold(self.names[0])) in _ID_HEADINGS:
            return 0
        # One typo in a column of numbers must not turn it into names.
        cells = [cell for cell in self.texts([0])[0] if not is_missing(cell)]
        return 0 if 2 * sum(self.number(cell) is None for cell in cells) > len(cells) else None

    def texts(self, columns: Sequence[int]) -> list[list[str]]:
        rows = [[fields[j].strip() for j in columns] for _, fields in self.layout.rows()]
        return [list(column) for column in zip(*rows, strict=True)]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(n, k), with NaN for a missing cell."""
        pick = itemgetter(*columns, columns[0])  # the extra one makes a single column a tuple too
        rows = [
            self._parse(line, pick(fields)[:-1], columns) for line, fields in self.layout.rows()
        ]
        return np.array(rows)

    def number(self, cell: str) -> float | None:
        """NaN if the cell is missing, and None if it is not a number."""
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if is_missing(text):
            return np.nan
        if "_" in text or (self.decimal == "," and "." in text):
            return None
        try:
            return float(text.replace(self.decimal, "."))
        except ValueError:
            return {"true": 1.0, "false": 0.0}.get(text.lower())

    def _parse(self, line: int, cells: Sequence[str], columns: Sequence[int]) -> np.ndarray:
        joined = "\0".join(cells)
        if "_" not in joined and not (self.decimal == "," and "." in joined):
            try:
                plain = cells if self.decimal == "." else joined.replace(",", ".").split("\0")
                return np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass
        values = [self.number(cell) for cell in cells]
        if None in values:
            at = values.index(None)
            marked = re.fullmatch(r"[\d\s.,+-]+", cells[at])
            advice = f"The decimal mark is taken as {self.decimal!r}, with no thousands separator."
            raise ValueError(
                f"{self.path}, line {line}: {cells[at]!r} in column {self.names[columns[at]]!r} is "
                f"not a number. {advice if marked else 'Mend it, or leave the column out of the fit with --drop.'}"
            )
        return np.array(values)

    @cached_property
    def _by_fold(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for j, name in enumerate(self.names):
            columns[fold(name)].append(j)
        return columns

    def _find_decimal(self) -> str:
        """The mark in the first number that can be read in only one way."""
        doubtful = None
        for line, fields in self.layout.rows():
            joined = "".join(fields[1:])
            for cell in map(str.strip, fields[1:] if "," in joined or "." in joined else ()):
                if mark := re.fullmatch(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?", cell):
                    if not _GROUPED.fullmatch(cell):
                        return mark[1]
                    if mark[1] == "," or self.layout.delimiter == ";":
                        doubtful = doubtful or (line, cell)
        if doubtful:
            raise ValueError(
                f"{self.path}, line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a "
                "thousands separator. Give the mark with --decimal, or remove the separators."
            )
        return "," if self.layout.delimiter == ";" and self._first_column_has_commas() else "."

    def _first_column_has_commas(self) -> bool:
        return any(re.fullmatch(r"[+-]?\d+,\d+", cell) for cell in self.texts([0])[0])


def write_table(path: Path, columns: Sequence[tuple[str, Sequence[object]]]) -> None:
    """CSV, or TSV for a .tsv. It has a byte-order mark only if Excel needs one to read it."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if path.suffix == ".tsv" else ",", lineterminator="\n")
    writer.writerow(_inert(name) for name, _ in columns)
    writer.writerows(map(_inert, row) for row in zip(*(v for _, v in columns), strict=True))
    content = text.getvalue()
    with atomic_write(path) as file:
        file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _inert(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    runs = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if runs else cell
