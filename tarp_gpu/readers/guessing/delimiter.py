"""Which character separates the fields of a text table."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from tarp_gpu.readers.guessing.clues import Expected, usual_width
from tarp_gpu.readers.guessing.header import find_first_row
from tarp_gpu.readers.rows import Row, is_blank, split_rows

DELIMITERS = "\t;,| "  # in order of preference, as a comma may also be a decimal mark

_CHECKED_FIELDS = 50  # of the last row, for delimiters that were left in them
_NOT_OF_A_NUMBER = re.compile(r"[^\d\s.,;eE+-]")
_UNSPLIT = re.compile('[\t;]| "')  # what the wrong delimiter leaves inside a field
_INTEGER = re.compile(r"[+-]?\d+")


class Splitting(NamedTuple):
    delimiter: str
    rows: list[Row]  # those that are not empty


class _Fit(NamedTuple):
    """How well a delimiter explains some lines. Earlier fields count for more."""

    splits_header_without_spaces: bool = False  # Spaces also split titles and headings.
    leaves_no_delimiter: bool = False
    splits_header: bool = False
    rows_of_usual_width: int = 0


def find_delimiter(path: Path, lines: list[str], expected: Expected) -> Splitting:
    """The delimiter of a table's first lines, and their rows. A lone column gets a tab."""
    candidates = [
        _split(path, lines, delimiter)
        for delimiter in DELIMITERS
        if any(delimiter in line for line in lines)
    ]
    if not candidates:
        return _split(path, lines, "\t")
    best = max(candidates, key=lambda splitting: _fit(splitting, expected))

    if expected.plink and (best.delimiter == "\t" or not expected.may_have_header):
        by_whitespace = _split(path, lines, " ")
        widths = {len(row.fields) for row in by_whitespace.rows}
        if len(widths) == 1 and min(widths) > 1:
            return by_whitespace
    if best.rows and _is_one_column(best.rows):
        return _split(path, lines, "\t")
    return best


def _split(path: Path, lines: list[str], delimiter: str) -> Splitting:
    try:
        rows = [row for row in split_rows(path, lines, delimiter) if not is_blank(row.fields)]
    except ValueError:  # With the wrong delimiter, one field may be a whole long line.
        rows = []
    return Splitting(delimiter, rows)


def _fit(splitting: Splitting, expected: Expected) -> _Fit:
    rows = splitting.rows
    if not rows:
        return _Fit()
    width = usual_width(rows)
    if width < 2:
        return _Fit()
    header = rows[find_first_row(rows, expected)].fields
    is_wide_enough = len(header) >= max(2, width - 1)
    has_words = any(map(_NOT_OF_A_NUMBER.search, header))
    splits_header = is_wide_enough and has_words and not _UNSPLIT.search(header[0])
    last_fields = rows[-1].fields[:_CHECKED_FIELDS]
    return _Fit(
        splits_header_without_spaces=splits_header and splitting.delimiter != " ",
        leaves_no_delimiter=not any("\t" in field or ";" in field for field in last_fields),
        splits_header=splits_header,
        rows_of_usual_width=sum(len(row.fields) == width for row in rows),
    )


def _is_one_column(rows: list[Row]) -> bool:
    """One heading, above values such as `1,5` or `not ill` that only seem to be two fields."""
    header, *below = rows
    if len(header.fields) > 1 or any(len(row.fields) > 2 for row in below):
        return False
    # Otherwise the first fields are R's row names, which are 1, 2, 3 or distinct words.
    first_fields = [row.fields[0] for row in below]
    if all(_INTEGER.fullmatch(field) for row in below for field in row.fields):
        row_numbers = [str(number) for number in range(1, len(below) + 1)]
        return first_fields != row_numbers
    return len(set(first_fields)) < len(first_fields)
