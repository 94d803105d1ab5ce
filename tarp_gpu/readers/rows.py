"""Splitting text into rows of fields, quickly where the rows are long."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tarp_gpu.readers.plans import Layout

_QUOTED_FIELD = re.compile(r' *"([^"]*)" *')
_QUOTED_WITH_BACKSLASHES = re.compile(r'"(?:[^"\\]|\\"|\\(?!"))*"')
_LONG_LINE = 4096  # characters, from which NumPy counts delimiters faster than `str.count`
_SHOWN = 20  # characters of a row's first field, in a message


class Row(NamedTuple):
    line: int  # the number of its first line
    fields: list[str]


class Ends(NamedTuple):
    """How many fields to split from either end of a row."""

    leading: int
    trailing: int


def split_rows(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Every row of these lines, even an empty one. The `path` is for messages."""
    reader = csv.reader(_for_csv(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            yield Row(number, fields)
            number = reader.line_num + 1
    except csv.Error as error:
        raise _unsplittable(path, number, error) from error


def read_rows(layout: Layout, ends: Ends | None = None) -> Iterator[Row]:
    """The rows below the header that are not empty, each with one field for each name.

    With `ends`, a plain row has only that many fields split from its start and its end. What
    lies between them is one more field, delimiters and all.
    """
    lines = iter(layout.text)
    number = 0
    for line in lines:
        number += 1
        if number < layout.first_line:
            continue
        fields = None if ends is None else _split_ends(layout, line, ends)
        if fields is not None:
            yield Row(number, fields)
            continue
        # A quoted field may run on into the next lines, which the reader then takes.
        record = _for_csv(chain([line], lines), layout.delimiter)
        reader = csv.reader(record, delimiter=layout.delimiter, skipinitialspace=True)
        try:
            fields = next(reader)
        except csv.Error as error:
            raise _unsplittable(layout.text.path, number, error) from error
        if not is_blank(fields):
            _check_width(layout, number, fields)
            yield Row(number, fields[: len(layout.names)])
        number += reader.line_num - 1


def is_blank(fields: list[str]) -> bool:
    return not any(map(str.strip, fields))


def multiline_fields(fields: list[str]) -> list[str]:
    """The fields that run over several lines."""
    joined = "".join(fields)  # One search clears nearly every row.
    if "\n" not in joined and "\r" not in joined:
        return []
    return [field for field in fields if "\n" in field or "\r" in field]


def _for_csv(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """The lines as the `csv` module needs them."""
    for line in lines:
        if delimiter == " ":
            line = line.strip().replace("\t", " ")
        if '\\"' in line and _escapes_quotes(line, delimiter):
            line = line.replace('\\"', '""')
        yield line


def _escapes_quotes(line: str, delimiter: str) -> bool:
    """Whether a backslash before a quote is R's escape, and not the end of a Windows path.

    It is if, read that way, each field is either one quoted text or has no quote at all.
    """
    masked = _QUOTED_WITH_BACKSLASHES.sub("\0", line.rstrip("\r\n"))
    for field in masked.split(delimiter):
        if field != "\0" and ("\0" in field or '"' in field):
            return False
    return True


def _unsplittable(path: Path, line: int, error: csv.Error) -> ValueError:
    return ValueError(f"{path}, line {line}: {error}. Is a quote not closed?")


def _check_width(layout: Layout, line: int, fields: list[str]) -> None:
    """A row needs a field for each name, and any more must be empty."""
    width = len(layout.names)
    # A quote left open swallows the rows below it, and the width may still be right.
    for field in multiline_fields(fields):
        if width > 1 and field.count(layout.delimiter) >= width - 1:
            raise ValueError(f"{layout.text.path}, line {line} has a quote that is not closed.")
    if len(fields) < width or not is_blank(fields[width:]):
        model = f"the header on line {layout.header_line}" if layout.header_line else "the first"
        raise ValueError(
            f"{layout.text.path}, line {line}, which starts {fields[0][:_SHOWN]!r}, has "
            f"{len(fields)} field(s), but {model} has {width}."
        )


def _split_ends(layout: Layout, line: str, ends: Ends) -> list[str] | None:
    """The leading fields, the middle as one, and the trailing ones. None if it is not plain."""
    delimiter = layout.delimiter
    line = line.rstrip("\r\n")
    if delimiter == " " and ("\t" in line or "  " in line or line != line.strip()):
        return None
    extra_fields = _count(delimiter, line) + 1 - len(layout.names)
    if extra_fields < 0 or not line.endswith(delimiter * extra_fields):
        return None
    *leading, rest = line[: len(line) - extra_fields].split(delimiter, ends.leading)
    middle, *trailing = rest.rsplit(delimiter, ends.trailing)
    if '"' in middle or not middle.strip(delimiter + " \t"):
        return None
    fields = [*leading, middle, *trailing]
    if '"' in line:
        return _unquoted(fields)
    return fields


def _unquoted(fields: list[str]) -> list[str] | None:
    """Without their quotes, or None if a quote does anything but enclose a whole field."""
    unquoted = []
    for field in fields:
        if '"' in field:
            quoted = _QUOTED_FIELD.fullmatch(field)
            if quoted is None:
                return None
            field = quoted[1]
        unquoted.append(field)
    return unquoted


def _count(delimiter: str, line: str) -> int:
    if len(line) < _LONG_LINE:
        return line.count(delimiter)
    characters = np.frombuffer(line.encode(), np.uint8)
    return int(np.count_nonzero(characters == ord(delimiter)))
