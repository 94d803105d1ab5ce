"""Splitting text into rows of fields, quickly where the rows are long."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from tarp_gpu.readers.text import open_text

Row = tuple[int, list[str]]  # the number of its first line, and its fields

_QUOTED = re.compile(r' *"([^"]*)" *')
_ESCAPED = re.compile(r'"(?:[^"\\]|\\"|\\(?!"))*"')


@dataclass(frozen=True)
class Text:
    """A file's lines, which can be read any number of times."""

    path: Path
    encoding: str = "utf-8"
    content: str | None = None  # stands in for the file's own, for a workbook
    is_aside: Callable[[int, str], bool] | None = None  # for lines that are no part of the table

    def __iter__(self) -> Iterator[str]:
        content = self.content
        with (
            open_text(self.path, self.encoding) if content is None else io.StringIO(content) as file
        ):
            for number, line in enumerate(file, 1):
                yield "\n" if self.is_aside and self.is_aside(number, line) else line


@dataclass(frozen=True)
class Layout:
    text: Text
    delimiter: str  # a space stands for any run of spaces and tabs
    header_line: int | None
    first_line: int  # from which the rows below the header are read
    names: list[str]  # a column without a heading has ""
    as_text: list[int]  # the columns whose text is likely to be wanted

    def rows(self, ends: tuple[int, int] | None = None) -> Iterator[Row]:
        """The rows below the header, each with one field for each name.

        With `ends`, a plain row has only that many fields split from its start and its end. What
        lies between them is one more field, delimiters and all.
        """
        lines = enumerate(self.text, 1)
        for number, line in lines:
            if number < self.first_line:
                continue
            if ends and (fields := self._split_ends(line, *ends)):
                yield number, fields
                continue
            # A quoted field may run on into the next lines.
            record = chain([line], (more for _, more in lines))
            _, fields = next(split(self.text.path, record, self.delimiter, number))
            if any(map(str.strip, fields)):
                yield number, self._checked(number, fields)

    def _split_ends(self, line: str, lead: int, trail: int) -> list[str] | None:
        mark, line = self.delimiter, line.rstrip("\r\n")
        if mark == " " and ("\t" in line or "  " in line or line != line.strip()):
            return None
        extra = _count(mark, line) + 1 - len(self.names)
        if extra < 0 or not line.endswith(mark * extra):
            return None
        *start, rest = line[: len(line) - extra].split(mark, lead)
        middle, *end = rest.rsplit(mark, trail)
        if '"' in middle or not middle.strip(mark + " \t"):
            return None
        fields = [*start, middle, *end]
        for k, field in enumerate(fields) if '"' in line else ():
            if '"' in field:
                if not (quoted := _QUOTED.fullmatch(field)):
                    return None
                fields[k] = quoted[1]
        return fields

    def _checked(self, line: int, fields: list[str]) -> list[str]:
        width, path = len(self.names), self.text.path
        # A quote left open swallows the rows below it, and the width may still be right.
        if any(field.count(self.delimiter) >= width - 1 > 0 for field in broken(fields)):
            raise ValueError(f"{path}, line {line} has a quote that is not closed.")
        if len(fields) < width or any(field.strip() for field in fields[width:]):
            model = f"the header on line {self.header_line}" if self.header_line else "the first"
            raise ValueError(
                f"{path}, line {line}, which starts {fields[0][:20]!r}, has {len(fields)} "
                f"field(s), but {model} has {width}."
            )
        return fields[:width]


def _count(mark: str, line: str) -> int:
    """In a long line, NumPy is ten times as fast."""
    if len(line) < 4096:
        return line.count(mark)
    return int(np.count_nonzero(np.frombuffer(line.encode(), np.uint8) == ord(mark)))


def split(path: Path, lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Every row, even an empty one."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    lines = (_unescaped(line, delimiter) if '\\"' in line else line for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first
    try:
        for fields in reader:
            yield line, fields
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quote not closed?") from error


def _unescaped(line: str, delimiter: str) -> str:
    """R's write.table puts a backslash before a quote in text. So does a path that ends in one."""
    rest = _ESCAPED.sub("\0", line.rstrip("\r\n")).split(delimiter)
    is_r = all(field == "\0" or not {"\0", '"'} & set(field) for field in rest)
    return line.replace('\\"', '""') if is_r else line


def broken(fields: list[str]) -> list[str]:
    """The fields that run over several lines."""
    joined = "".join(fields)
    return [f for f in fields if "\n" in f or "\r" in f] if "\n" in joined or "\r" in joined else []
