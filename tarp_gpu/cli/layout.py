"""The shape of a text table: its delimiter, header and decimal mark, and the rows below."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from tarp_gpu.cli.cells import heads_samples, is_word, number
from tarp_gpu.sources.text import find_encoding, open_text

_DELIMITERS = "\t;,| "  # in order of preference, as a comma may also be a decimal mark
_SAMPLE_ROWS = 40
_SAMPLE_CHARACTERS = 1 << 22
# These two search a row's cells, each with a NUL at either end.
_TWO_READINGS = r"\0 *([+-]?[1-9]\d{0,2}[.,]\d{3}) *(?=\0)"  # 1,234 or 1.234
_ONE_READING = rf"(?!{_TWO_READINGS})\0 *[+\N{{MINUS SIGN}}-]?\d*([.,])\d+(?:[eE][+-]?\d+)? *(?=\0)"

Row = tuple[int, list[str]]  # the number of its first line, and its fields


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
                # A quote left open swallows the rows below it, and the width may still be right.
                if any(field.count(self.delimiter) >= width - 1 > 0 for field in _broken(fields)):
                    raise ValueError(f"{self.path}, line {line} has a quote that is not closed.")
                if len(fields) < width or any(field.strip() for field in fields[width:]):
                    raise ValueError(
                        f"{self.path}, line {line}, which starts {fields[0][:20]!r}, has "
                        f"{len(fields)} field(s), but the header on line {self.header_line} has "
                        f"{width}."
                    )
                yield line, fields[:width]


def find_layout(path: Path, encoding: str | None) -> Layout:
    encoding = find_encoding(path, encoding)
    lines, samples = _first_lines(path, encoding), {}
    for delimiter in _DELIMITERS:
        try:
            samples[delimiter] = list(_split(path, iter(lines), delimiter))
        except ValueError:  # With the wrong delimiter, one field may be a whole long line.
            samples[delimiter] = []
    delimiter = max(_DELIMITERS, key=lambda each: _agreement(samples[each], each))
    rows = samples[delimiter]
    if len(rows) < 2:
        quote = " Is a quote not closed?" * any(line.count('"') % 2 for line in lines)
        raise ValueError(f"{path} needs a header and at least one row below it.{quote}")
    if _is_one_column(rows):
        delimiter, rows = "\t", samples["\t"]

    width = _usual_width(rows)
    start = _header_index(rows, width)
    line, heading = rows[start]
    names = [name.strip() for name in heading]
    if len(names) == width - 1 and _has_row_names(names, [row for _, row in rows[start + 1 :]]):
        names = ["", *names]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return Layout(path, encoding, delimiter, line, names)


def find_decimal(layout: Layout, ignored: Sequence[int]) -> str:
    """The usual mark in the first row whose numbers can be read in only one way."""
    doubtful = None
    for line, fields in layout.rows():
        for j in ignored:
            fields[j] = ""
        row = "\0".join(["", *fields, ""])
        if "," not in row and "." not in row:
            continue
        if marks := [match[2] for match in re.finditer(_ONE_READING, row)]:
            return max(".,", key=marks.count)
        # A point is a decimal one, unless semicolons suggest a country where it is not.
        if not doubtful and ("," in row or layout.delimiter == ";"):
            found = re.findall(_TWO_READINGS, row)
            doubtful = next(((line, c) for c in found if "," in c or layout.delimiter == ";"), None)
    if doubtful:
        raise ValueError(
            f"{layout.path}, line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a "
            "thousands separator. Give the mark with --decimal, or remove the separators."
        )
    return "."


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines, size, filled = [], 0, 0
    with open_text(path, encoding) as file:
        for line in file:
            lines.append(line)
            size, filled = size + len(line), filled + bool(line.strip(_DELIMITERS + "\r\n"))
            if filled >= _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and filled >= 8):
                break
    return lines


def _split(path: Path, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """Rows that are not empty."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quote not closed?") from error


def _broken(fields: list[str]) -> list[str]:
    """The fields that run over several lines."""
    joined = "".join(fields)
    return [f for f in fields if "\n" in f or "\r" in f] if "\n" in joined or "\r" in joined else []


def _is_one_column(rows: list[Row]) -> bool:
    """One heading, above values such as `1,5` or `not ill` that only seem to be two fields."""
    (_, heading), *below = rows
    if len(heading) > 1 or any(len(fields) > 2 for _, fields in below):
        return False
    firsts = [fields[0] for _, fields in below]
    if all(re.fullmatch(r"[+-]?\d+", field) for _, fields in below for field in fields):
        return firsts != [str(i + 1) for i in range(len(firsts))]  # R's own row numbers
    return len(set(firsts)) < len(firsts)


def _has_row_names(names: list[str], below: list[list[str]]) -> bool:
    """R writes no heading above its row names. A stray delimiter in every row looks much alike."""
    distinct = len({fields[0] for fields in below}) == len(below)
    first, second = [*below[0], ""][:2]
    headed = heads_samples(names[0]) and is_word(first, ".") and not is_word(second, ".")
    return distinct and not headed and any(fields[-1].strip() for fields in below)


def _usual_width(rows: list[Row]) -> int:
    """The most common width of the later rows, which no title can be among."""
    whole = [fields for _, fields in rows if not _broken(fields)] or [rows[0][1]]
    counts = Counter(map(len, whole[len(whole) // 2 :]))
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
        # R's header lacks one field, but then the row below it is whole.
        wide = len(fields) >= width or len(fields) == width - 1 < len(rows[index + 1][1])
        if wide and filled >= max(2, width // 2) and not _is_title(rows, index):
            return index
    return 0


def _is_title(rows: list[Row], index: int) -> bool:
    """In a narrow table a title can be as wide as a header, but a header follows it."""
    below = [fields for _, fields in islice(rows, index + 1, index + 3)]
    if len(below) < 2 or len(below[0]) < 2 or _has_value(below[0]) or not _has_value(below[1]):
        return False
    return sum(not field.strip() for field in below[0]) <= 1


def _has_value(fields: list[str]) -> bool:
    """A number with either decimal mark, TRUE, FALSE or NA: what a header seldom has."""
    return any(f.strip() and number(f.replace(",", "."), ".") is not None for f in fields)
