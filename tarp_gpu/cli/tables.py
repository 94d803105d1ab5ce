"""A text table in memory: its columns by name, with errors that give the line in the file."""

from __future__ import annotations

import re
import warnings
from array import array
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.cli import cells
from tarp_gpu.cli.layout import find_decimal, find_layout
from tarp_gpu.sources.samples import examples
from tarp_gpu.sources.text import FALLBACK_ENCODING


class Table:
    """A delimited text file with a header, parsed once.

    Every column is held as numbers. Strings would take eight times the memory, so they are kept
    only for the columns named in `labels` and for those that may hold sample names.
    """

    def __init__(
        self, path: Path, labels: Sequence[str], encoding: str | None, decimal: str | None
    ) -> None:
        self.path, self._layout = path, find_layout(path, encoding)
        if encoding is None and self._layout.encoding == FALLBACK_ENCODING:
            message = f"{path} is read as Windows-1252. If names look wrong, give --encoding."
            warnings.warn(message, stacklevel=1)
        self.names = self._layout.names
        self._by_fold = defaultdict(list)
        for j, name in enumerate(self.names):
            self._by_fold[cells.fold(name)].append(j)
        self.sample_columns = [j for j, name in enumerate(self.names) if cells.heads_samples(name)]
        self.sample_columns += [0] * cells.heads_index(self.names[0])

        self.texts: dict[int, list[str]] = {
            j: [] for j in (0, *self.sample_columns, *self.find(labels))
        }
        self.decimal = decimal or find_decimal(self._layout, self.sample_columns)
        self.lines: list[int] = []
        self._first_words: dict[int, tuple[int, str]] = {}  # by column: a line, and its cell
        self._values = self._read()

    def find(self, names: Sequence[str]) -> list[int]:
        """The columns of these names. An exact heading beats one that differs in case or spaces."""
        found, absent = [], []
        for name in names:
            alike = self._by_fold.get(cells.fold(name), [])
            matches = [j for j in alike if self.names[j] == name] or alike
            if len(matches) > 1:
                places = ", ".join(str(j + 1) for j in matches[:5])
                raise ValueError(
                    f"{self.path} has the heading {name!r} twice or more: columns {places}."
                )
            found += matches
            absent += [name] * (not matches)
        if absent:
            raise ValueError(
                f"{self.path} lacks {len(absent)} column(s): {examples(absent)}. Its header, on "
                f"line {self._layout.header_line}, has {examples(self.names)}."
            )
        return found

    def numbers(
        self, columns: Sequence[int], if_text: str = "", if_missing: str | None = ""
    ) -> np.ndarray:
        """(n, k). Each `if_` is advice for an error. `if_missing=None` gives NaN instead."""
        if words := [(*self._first_words[j], j) for j in columns if j in self._first_words]:
            line, cell, j = min(words)
            if re.fullmatch(r"[+-]?\d[\d\s.,']*", cell):
                if_text = f"The decimal mark is {self.decimal!r}, with no thousands separator."
            raise ValueError(f"{self.place(line, j)}: {cell[:40]!r} is not a number. {if_text}")
        values = self._values.take(columns, axis=1)
        bad = np.isinf(values) if if_missing is None else ~np.isfinite(values)
        if bad.any():
            i, k = divmod(int(bad.argmax()), len(columns))
            problem = "infinite." if np.isinf(values[i, k]) else f"missing. {if_missing}"
            raise ValueError(f"{self.place(self.lines[i], columns[k])}: the value is {problem}")
        return values

    def is_empty(self, column: int) -> bool:
        return column not in self._first_words and bool(np.isnan(self._values[:, column]).all())

    def place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {self.names[column] or column + 1!r}"

    def _read(self) -> np.ndarray:
        values = array("d")  # grows in place, where stacking rows would need the memory twice
        for line, fields in self._layout.rows():
            self.lines.append(line)
            for j, texts in self.texts.items():
                texts.append(fields[j].strip())
            for j in self._first_words:  # These have no use as numbers, and would slow each row.
                fields[j] = ""
            values.frombytes(self._parse(line, fields).tobytes())
        return np.frombuffer(values).reshape(len(self.lines), len(self.names))

    def _parse(self, line: int, fields: list[str]) -> np.ndarray:
        if (plain := cells.plain_numbers(fields, self.decimal)) is not None:
            return plain
        values = [cells.number(cell, self.decimal) for cell in fields]
        for j, value in enumerate(values):
            if value is None:
                self._first_words[j] = line, fields[j].strip()
        return np.array(values, dtype=np.float64)
