"""A table from a file of any format: its columns by name, with errors that give the place."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.numbers import Bands, Numbers
from tarp_gpu.readers.tables.parsing import parse_cells

Indices = Sequence[int] | np.ndarray
PLINK_MISSING = -9


class Table(ABC):
    """Every cell is held as a number. Text is far larger, so is fetched on demand."""

    decimal = "."
    header = "Its header"  # for messages
    has_header = True
    # What the file's format says, where it is a known one:
    features_in_rows: bool | None = None
    are_genotypes = False
    id_column: int | None = None
    not_features: frozenset[int] = frozenset()  # columns that describe a row
    not_samples = 0  # leading rows that describe the columns
    factors: frozenset[int] = frozenset()  # columns whose numbers are categories
    missing_code: float | None = None  # in a trait or a covariate
    sheet: Table | None = None  # what the file itself says about its samples

    def __init__(self, path: Path, names: list[str], values: Numbers) -> None:
        self.path, self.names, self.values = path, names, values
        self._texts: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return self.values.shape[0]

    @abstractmethod
    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        """The text of these cells, a list for each row. The rows are in increasing order."""

    def row_name(self, i: int) -> str:
        return f"row {i + 1}"

    def column_name(self, j: int) -> str:
        return f"column {self.names[j] or j + 1!r}"

    def place(self, i: int, j: int) -> str:
        return f"{self.path}, {self.row_name(i)}, {self.column_name(j)}"

    def texts(self, column: int) -> list[str]:
        self.hold([column])
        return self._texts[column]

    def hold(self, columns: Sequence[int]) -> None:
        """Fetch these columns' text in one go."""
        if absent := [j for j in columns if j not in self._texts]:
            rows = self.fetch(range(len(self)), absent)
            self._texts |= {j: [row[k] for row in rows] for k, j in enumerate(absent)}

    def rename(self, names: list[str]) -> None:
        self.names = names
        for index in ("_exact", "_alike"):
            vars(self).pop(index, None)

    def has(self, name: str) -> bool:
        return name in self._exact or cells.fold(name) in self._alike

    def find(self, names: Sequence[str]) -> list[int]:
        """The columns of these names. An exact heading beats one that is spelled another way."""
        found, absent = [], []
        for name in names:
            if (exact := self._exact.get(name, -1)) >= 0:
                found.append(exact)
                continue
            alike = self._alike.get(cells.fold(name), [])
            if len(alike) > 1:
                places = ", ".join(str(j + 1) for j in alike[:5])
                raise ValueError(
                    f"{self.path} has the heading {name!r} twice or more: columns {places}."
                )
            found += alike
            absent += [name] * (not alike)
        if absent:
            raise ValueError(
                f"{self.path} lacks {len(absent)} column(s): {examples(absent)}. "
                f"{self.header} has {examples(filter(None, self.names))}."
            )
        return found

    @cached_property
    def _exact(self) -> dict[str, int]:
        """-1 for a heading that repeats."""
        places: dict[str, int] = {}
        for j, name in enumerate(self.names):
            places[name] = -1 if name in places else j
        return places

    @cached_property
    def _alike(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for j, name in enumerate(self.names):
            places[cells.fold(name)].append(j)
        return places

    def check_numbers(
        self, rows: Indices, columns: Indices, if_text: str = "", if_missing: str | None = None
    ) -> None:
        """Each `if_` is advice for an error. Without `if_missing`, gaps are allowed."""
        values = self.values.take(rows).subset(columns)
        for i, k in values.search(np.isinf):
            ((cell,),) = self.fetch([rows[i]], [columns[k]])
            problem = f"{cell[:40]!r} is not a number. {if_text}"
            if cells.number(cell, self.decimal) is not None:
                problem = "the value is infinite."
            elif re.fullmatch(r"[+-]?\d[\d\s.,']*", cell):
                problem = (
                    f"{cell[:40]!r} is not a number, as the decimal mark is {self.decimal!r}. If "
                    f"it has a thousands separator, give --decimal {self.decimal!r}."
                )
            raise ValueError(f"{self.place(rows[i], columns[k])}: {problem}")
        for i, k in values.search(np.isnan) if if_missing is not None else ():
            place = self.place(rows[i], columns[k])
            raise ValueError(f"{place}: the value is missing. {if_missing}")

    def numbers(self, column: int, rows: Indices, if_text: str = "") -> np.ndarray:
        """A trait or a covariate, with NaN where it is missing."""
        self.check_numbers(rows, [column], if_text)
        values = self.values.take(rows).read(np.array([column]))[:, 0]
        return np.where(values == self.missing_code, np.nan, values)

    def labels(self, column: int, rows: Indices) -> np.ndarray:
        """The same as objects, for classes, groups and categories."""
        texts, codes = self.texts(column), {cells.spell(self.missing_code)}
        codes |= {"NONE"} if self.missing_code == PLINK_MISSING else set()
        chosen = (cells.composed(texts[i]) for i in rows)
        return np.array(
            [np.nan if t in codes or cells.is_missing_label(t) else t for t in chosen], object
        )

    def count_words(self, column: int, rows: Indices) -> tuple[int, int]:
        """How many cells are words, and how many have a digit: `12 kg` is both."""
        texts = self.texts(column)
        words = sum(cells.is_word(texts[i], self.decimal) for i in rows)
        return words, sum(any(map(str.isdigit, texts[i])) for i in rows)


class Listed(Table):
    """A small table that is already text in memory."""

    def __init__(self, path: Path, names: list[str], rows: list[list[str]]) -> None:
        bands = Bands(len(names))
        flat = [cell for row in rows for cell in row]
        bands.append(parse_cells(flat, ".").reshape(len(rows), len(names)))
        super().__init__(path, names, Numbers(bands))
        self._rows = rows

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        return [[self._rows[i][j] for j in columns] for i in rows]


class Turned(Table):
    """Another table on its side. Its first column holds the other's headings."""

    header, id_column = "Its column of names", 0

    def __init__(self, table: Table, names: Sequence[str], rows: Indices, columns: Indices) -> None:
        """The table's `rows` become columns with these names, and its `columns` become rows."""
        self._table, self._rows, self._columns = table, [0, *rows], columns
        values = table.values.turned().take(columns).subset(self._rows)
        corner = table.names[0] if cells.heads_samples(table.names[0]) else ""
        super().__init__(table.path, [corner, *names], values)
        self.decimal, self.missing_code, self.sheet = table.decimal, table.missing_code, table.sheet
        self._texts[0] = [table.names[j] for j in columns]

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        wanted = sorted({j for j in columns if j})
        texts = self._table.fetch([self._rows[j] for j in wanted], [self._columns[i] for i in rows])
        found = {0: [self._texts[0][i] for i in rows], **dict(zip(wanted, texts, strict=True))}
        return [[found[j][k] for j in columns] for k in range(len(rows))]

    def row_name(self, i: int) -> str:
        return self._table.column_name(self._columns[i])

    def column_name(self, j: int) -> str:
        return f"{self._table.row_name(self._rows[j])} ({self.names[j]!r})"
