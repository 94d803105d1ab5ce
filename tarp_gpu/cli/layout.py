"""The shape of a text table: its delimiter, its header, and the rows below it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from tarp_gpu.sources.text import open_text

_DELIMITERS = "\t;,| "  # in order of preference, as a comma may also be a decimal mark
_SAMPLE_ROWS = 40
_SAMPLE_CHARACTERS = 1 << 22

Row = tuple[int, list[str]]  # a line's number and its fields


@dataclass(frozen=True)
class Layout:
    path: Path
    encoding: str
    delimiter: str
    header_line: int
    names: list[str]  # a column without a heading has ""

    def rows(self) -> Iterator[Row]:
        """The rows below the header, each with one field for each name."""
        width = len(self.names)
        with open_text(self.path, self.encoding) as file:
            for line, fields in _split(self.path, file, self.delimiter):
                if line <= self.header_line:
                    continue
                if len(fields) < width or any(field.strip() for field in fields[width:]):
                    raise ValueError(
                        f"{self.path}, line {line} has {len(fields)} field(s), but the header on "
                        f"line {self.header_line} has {width}."
                    )
                yield line, fields[:width]


def find_layout(path: Path, encoding: str | None) -> Layout:
    with open_text(path, encoding) as file:
        encoding, lines, size, filled = file.encoding, [], 0, 0
        for line in file:
            lines.append(line)
            size, filled = size + len(line), filled + bool(line.strip(_DELIMITERS + "\r\n"))
            if filled >= _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and filled >= 8):
                break
    samples = {}
    for delimiter in _DELIMITERS:
        try:
            samples[delimiter] = list(_split(path, iter(lines), delimiter))
        except ValueError:  # With the wrong delimiter, one field may be a whole long line.
            samples[delimiter] = []
    delimiter = max(_DELIMITERS, key=lambda each: _agreement(samples[each], each))
    rows = samples[delimiter]
    if len(rows) < 2:
        raise ValueError(f"{path} needs a header and at least one row below it.")

    width = _usual_width(rows)
    start = _header_index(rows, width)
    line, heading = rows[start]
    names = [name.strip() for name in heading]
    if len(names) == width - 1 and any(fields[-1].strip() for _, fields in rows[start + 1 :]):
        names = ["", *names]  # R writes no heading above its row names
    while len(names) > 1 and not names[-1]:
        names.pop()
    return Layout(path, encoding, delimiter, line, names)


def _split(path: Path, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """Rows that are not empty."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield reader.line_num, fields
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Is a quote unclosed?"
        ) from error


def _usual_width(rows: list[Row]) -> int:
    """The most common width of the later rows, which no title can be among."""
    counts = Counter(len(fields) for _, fields in rows[len(rows) // 2 :])
    return max(counts, key=lambda width: (counts[width], width))


def _agreement(rows: list[Row], delimiter: str) -> tuple[bool, bool, int]:
    """How well a delimiter explains the sample: a header that it splits, and rows of one width."""
    if len(rows) < 2 or (width := _usual_width(rows)) < 2:
        return False, False, 0
    heading = rows[_header_index(rows, width)][1]
    fits = len(heading) >= max(2, width - 1) and _is_heading(heading)
    # A wrong delimiter leaves the right one inside the fields.
    clean = not any(other in field for other in "\t;" for field in rows[-1][1][:50])
    return fits and delimiter != " ", clean, sum(len(fields) == width for _, fields in rows)


def _is_heading(fields: list[str]) -> bool:
    return any(re.search(r"[^\d\s.,eE+-]", field) for field in fields)


def _header_index(rows: list[Row], width: int) -> int:
    """The first row that is about as full as the table is wide. Those above it are a title."""
    for index, (_, fields) in enumerate(rows[:-1]):
        filled = sum(bool(field.strip()) for field in fields)
        if len(fields) >= width - 1 and filled >= max(2, width // 2) and not _is_title(rows, index):
            return index
    return 0


def _is_title(rows: list[Row], index: int) -> bool:
    """In a narrow table a title can be as wide as a header, but a header follows it."""
    below = [fields for _, fields in islice(rows, index + 1, index + 3)]
    numbers = [
        sum(not _is_heading([field]) for field in fields if field.strip()) for fields in below
    ]
    missing = {"na", "nan", "n/a", ""}
    named = sum(field.strip().lower() not in missing for field in below[0]) >= len(below[0]) - 1
    return len(below) == 2 and numbers[0] == 0 and numbers[1] > 0 and named and len(below[0]) > 1
