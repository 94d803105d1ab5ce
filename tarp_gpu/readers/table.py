"""A table from a file of any format: its columns by name, with errors that give the place."""

from __future__ import annotations

import copy
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers import cells
from tarp_gpu.readers.headings import fold, heads_samples
from tarp_gpu.readers.numbers import Bands, Indices, Numbers
from tarp_gpu.readers.plans import Turn

PLINK_MISSING = -9

_SHOWN_CHARACTERS = 40  # of a cell, in a message
_SHOWN_COLUMNS = 5  # of those that share a heading
_DIGITS_AND_SEPARATORS = re.compile(r"[+-]?\d[\d\s.,']*")
_BEYOND_LIMIT = re.compile(r"[<>≤≥]|(below )?([blu]?lo[dq]|b[dq]l|blq|n\.?d)\b|not detected", re.I)


@dataclass(frozen=True)
class Conventions:
    """What a table's format says of it. A plain table has the defaults."""

    features_in_rows: bool | None = None
    are_genotypes: bool = False
    id_column: int | None = None  # the one that names the samples
    index_columns: tuple[int, ...] = ()  # never traits. The first names samples if no other does
    annotation_columns: frozenset[int] = frozenset()  # those that describe a row
    annotation_rows: int = 0  # how many leading rows describe the columns
    factors: frozenset[int] = frozenset()  # the columns whose numbers are categories
    missing_code: float | None = None  # in a trait or a covariate
    sheet: Table | None = None  # what the file itself says about its samples


class Table(ABC):
    """Every cell is held as a number: NaN for a gap, and `cells.WORD` for a word.

    Text is far larger, so it is fetched on demand. Apart from remembering that text, a table
    never changes.
    """

    def __init__(
        self,
        path: Path,
        names: Sequence[str],
        values: Numbers,
        *,
        texts: dict[int, list[str]] | None = None,
        conventions: Conventions | None = None,
        decimal: str = ".",
        has_header: bool = True,
        header_phrase: str = "Its header",
    ) -> None:
        """`texts` are the columns whose text is at hand. `header_phrase` starts a sentence."""
        self.path = path
        self.names = list(names)
        self.values = values
        self.conventions = conventions or Conventions()
        self.decimal = decimal
        self.has_header = has_header
        self._header_phrase = header_phrase
        self._texts = texts or {}

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def follows_plink(self) -> bool:
        return self.conventions.missing_code == PLINK_MISSING

    def with_names(self, names: Sequence[str]) -> Table:
        """The same cells under other headings."""
        table = copy.copy(self)
        table.names = list(names)
        for cached in "_exact", "_alike":
            vars(table).pop(cached, None)
        return table

    def with_conventions(self, conventions: Conventions) -> Table:
        table = copy.copy(self)
        table.conventions = conventions
        return table

    def with_missing_code(self, code: float) -> Table:
        return self.with_conventions(replace(self.conventions, missing_code=code))

    # Places, for messages

    def row_name(self, row: int) -> str:
        return f"row {row + 1}"

    def column_name(self, column: int) -> str:
        heading_or_number = self.names[column] or column + 1
        return f"column {heading_or_number!r}"

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, {self.row_name(row)}, {self.column_name(column)}"

    # Columns by heading

    @cached_property
    def _exact(self) -> dict[str, int | None]:
        """None for a heading that repeats."""
        column_of: dict[str, int | None] = {}
        for column, name in enumerate(self.names):
            column_of[name] = None if name in column_of else column
        return column_of

    @cached_property
    def _alike(self) -> dict[str, list[int]]:
        columns_of = defaultdict(list)
        for column, name in enumerate(self.names):
            columns_of[fold(name)].append(column)
        return columns_of

    def has(self, name: str) -> bool:
        return name in self._exact or fold(name) in self._alike

    def find(self, names: Iterable[str]) -> list[int]:
        """The column of each name. An exact heading beats one that is spelled another way."""
        exact = self._exact
        columns = []
        absent = []
        for name in names:
            column = exact.get(name)
            if column is None:
                column = self._find_alike(name)
            if column is None:
                absent.append(name)
            else:
                columns.append(column)
        if absent:
            raise ValueError(self.describe_absent(absent))
        return columns

    def describe_absent(self, absent: Sequence[str]) -> str:
        """For a message: the names that the table lacks, and some that it has."""
        return (
            f"{self.path} lacks {len(absent)} column(s): {examples(absent)}. "
            f"{self._header_phrase} has {examples(filter(None, self.names))}."
        )

    def find_one(self, name: str) -> int:
        return self.find([name])[0]

    def find_present(self, names: Iterable[str]) -> list[int]:
        """The columns of those of these names that the table has."""
        return self.find(name for name in names if self.has(name))

    def _find_alike(self, name: str) -> int | None:
        alike = self._alike.get(fold(name), [])
        if len(alike) > 1:
            places = ", ".join(str(column + 1) for column in alike[:_SHOWN_COLUMNS])
            raise ValueError(
                f"{self.path} has the heading {name!r} twice or more: columns {places}."
            )
        return alike[0] if alike else None

    # Cells as text

    @abstractmethod
    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        """The text of these cells, a list for each row. The rows are in increasing order."""

    def hold(self, columns: Sequence[int]) -> None:
        """Fetch these columns' text in one go, and remember it."""
        absent = [column for column in columns if column not in self._texts]
        if not absent:
            return
        rows = self.fetch(range(len(self)), absent)
        for k, column in enumerate(absent):
            self._texts[column] = [row[k] for row in rows]

    def texts(self, column: int) -> list[str]:
        self.hold([column])
        return self._texts[column]

    def labels(self, column: int, rows: Indices) -> np.ndarray:
        """Classes, groups or categories: an object array of text, with NaN where it is missing."""
        codes = {cells.spell(self.conventions.missing_code)}
        if self.follows_plink:
            codes.add("NONE")
        texts = self.texts(column)
        labels: list[str | float] = []
        for row in rows:
            label = cells.composed(texts[row])
            is_missing = label in codes or cells.is_missing_label(label)
            labels.append(np.nan if is_missing else label)
        return np.array(labels, dtype=object)

    def count_cells(self, column: int, rows: Indices) -> tuple[int, int]:
        """How many are words, and how many have digits. `12 kg` counts as both."""
        texts = list(map(self.texts(column).__getitem__, rows))
        n_words = sum(cells.is_word(text, self.decimal) for text in texts)
        return n_words, sum(map(cells.has_digit, texts))

    # Cells as numbers

    def numbers(self, column: int, rows: Indices, if_text: str = "") -> np.ndarray:
        """A trait or a covariate, (len(rows),), with NaN where it is missing."""
        self.check_numbers(rows, [column], if_text)
        values = self.values.take(rows).column(column)
        return np.where(values == self.conventions.missing_code, np.nan, values)

    def check_numbers(
        self, rows: Indices, columns: Indices, if_text: str = "", if_missing: str | None = None
    ) -> None:
        """Raise an error for the first of these cells that is a word, or else is missing.

        `if_text` and `if_missing` are the advice that each error ends with. Without `if_missing`,
        gaps are allowed.
        """
        values = self.values.take(rows).subset(columns)
        word = next(values.search(np.isinf), None)
        if word is not None:
            row = rows[word.row]
            column = columns[word.column]
            cell = self.fetch([row], [column])[0][0]
            raise ValueError(f"{self.place(row, column)}: {self._why_unread(cell, if_text)}")
        if if_missing is None:
            return
        gap = next(values.search(np.isnan), None)
        if gap is not None:
            place = self.place(rows[gap.row], columns[gap.column])
            raise ValueError(f"{place}: the value is missing. {if_missing}")

    def _why_unread(self, cell: str, advice: str) -> str:
        if cells.number(cell, self.decimal) is not None:
            return "the value is infinite."
        shown = cell[:_SHOWN_CHARACTERS]
        if _DIGITS_AND_SEPARATORS.fullmatch(cell):
            return (
                f"{shown!r} is not a number, as the decimal mark is {self.decimal!r}. If "
                f"it has a thousands separator, give --decimal {self.decimal!r}."
            )
        if _BEYOND_LIMIT.match(cell):
            advice = (
                "If it is beyond a limit of detection, put a number in every such cell, such as "
                "half "
                "of a lower limit. It is not missing, so a mean would be wrong."
            )
        return f"{shown!r} is not a number. {advice}"


class ListedTable(Table):
    """A small table that is already text in memory."""

    def __init__(
        self,
        path: Path,
        names: list[str],
        rows: list[list[str]],
        *,
        conventions: Conventions | None = None,
        header_phrase: str = "Its header",
    ) -> None:
        every_cell = [cell for row in rows for cell in row]
        bands = Bands(len(names))
        bands.append(cells.parse_cells(every_cell, ".").reshape(len(rows), len(names)))
        super().__init__(
            path, names, Numbers(bands), conventions=conventions, header_phrase=header_phrase
        )
        self._rows = rows

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        return [[self._rows[row][column] for column in columns] for row in rows]


class TurnedTable(Table):
    """Another table on its side. Its first column holds the original's headings."""

    def __init__(self, original: Table, turn: Turn) -> None:
        self._original = original
        # The first column is only ever used as text, so any row will do for its numbers.
        self._original_rows = [0, *turn.rows]
        self._original_columns = turn.columns
        corner = original.names[0] if heads_samples(original.names[0]) else ""
        super().__init__(
            original.path,
            [corner, *turn.names],
            original.values.turned().take(turn.columns).subset(self._original_rows),
            texts={0: [original.names[column] for column in turn.columns]},
            conventions=Conventions(
                id_column=0,
                missing_code=original.conventions.missing_code,
                sheet=original.conventions.sheet,
            ),
            decimal=original.decimal,
            header_phrase="Its column of names",
        )

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        value_columns = sorted(set(columns) - {0})
        original_texts = self._original.fetch(
            [self._original_rows[column] for column in value_columns],
            [self._original_columns[row] for row in rows],
        )
        by_column = dict(zip(value_columns, original_texts, strict=True))
        by_column[0] = [self._texts[0][row] for row in rows]
        return [[by_column[column][i] for column in columns] for i in range(len(rows))]

    def row_name(self, row: int) -> str:
        return self._original.column_name(self._original_columns[row])

    def column_name(self, column: int) -> str:
        return f"{self._original.row_name(self._original_rows[column])} ({self.names[column]!r})"
