"""The parser of every text table."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import numpy as np

from tarp_gpu.readers.cells import parse_cells
from tarp_gpu.readers.formats.number_lines import LineParser
from tarp_gpu.readers.formats.thousands import Separated, SeparatorRemover
from tarp_gpu.readers.headings import heads_samples
from tarp_gpu.readers.numbers import BAND, Bands, Indices, Numbers
from tarp_gpu.readers.plans import Layout, Marks
from tarp_gpu.readers.rows import Ends, read_rows
from tarp_gpu.readers.table import Table

_THREADS = min(4, os.cpu_count() or 1)  # More would wait for the one that splits the rows.
_SMALL_TABLE = 1 << 18  # cells, whose text is cheaper to hold than to fetch again
_NUL = "\0"  # joins cells that may hold the delimiter. No text file has one


def parse_delimited(layout: Layout, marks: Marks) -> tuple[Table, Separated | None]:
    """Read the rows once, keeping the text of the columns that hold names or words."""
    return _Parser(layout, marks).parse()


class _DelimitedTable(Table):
    """Any text that was not kept is fetched from the file again."""

    def __init__(
        self,
        layout: Layout,
        decimal: str,
        values: Numbers,
        texts: dict[int, list[str]],
        line_numbers: list[int],
    ) -> None:
        has_header = layout.header_line is not None
        header_phrase = f"Its header, on line {layout.header_line}," if has_header else "It"
        super().__init__(
            layout.text.path,
            layout.names,
            values,
            texts=texts,
            decimal=decimal,
            has_header=has_header,
            header_phrase=header_phrase,
        )
        self._layout = layout
        self._line_numbers = line_numbers

    def row_name(self, row: int) -> str:
        return f"line {self._line_numbers[row]}"

    def hold(self, columns: Sequence[int]) -> None:
        if all(column in self._texts for column in columns):
            return
        if len(self) * self.width <= _SMALL_TABLE:
            columns = range(self.width)
        super().hold(columns)

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        ends = _ends_reaching(columns, self.width)
        positions = [_field_position(column, ends, self.width) for column in columns]
        wanted = set(rows)
        rows_to_read = max(rows, default=-1) + 1
        texts = []
        for i, row in enumerate(islice(read_rows(self._layout, ends), rows_to_read)):
            if i in wanted:
                texts.append([row.fields[position].strip() for position in positions])
        if len(texts) < len(rows):
            raise ValueError(f"{self.path} changed while it was being read.")
        return texts


class _Parser:
    """One pass over a table. This thread splits the rows, and others turn them into numbers."""

    def __init__(self, layout: Layout, marks: Marks) -> None:
        self._layout = layout
        self._decimal = marks.decimal
        self._width = len(layout.names)
        self._separators = SeparatorRemover(marks, layout.delimiter)
        self._bands = Bands(self._width)
        self._line_numbers: list[int] = []
        name_columns = [j for j, name in enumerate(layout.names) if heads_samples(name)]
        text_columns = [0, *name_columns, *layout.text_columns]
        self._texts: dict[int, list[str]] = {column: [] for column in text_columns}

    def parse(self) -> tuple[Table, Separated | None]:
        line_parser = LineParser(self._layout.delimiter, self._width)
        lines = self._number_lines()
        rows_per_band = max(1, BAND // self._width)
        pending: deque[Future[np.ndarray]] = deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            while batch := list(islice(lines, rows_per_band)):
                pending.append(pool.submit(line_parser.parse, batch))
                if len(pending) > _THREADS:
                    self._add_band(pending.popleft().result())
            while pending:
                self._add_band(pending.popleft().result())
        table = _DelimitedTable(
            self._layout, self._decimal, Numbers(self._bands), self._texts, self._line_numbers
        )
        return table, self._separators.seen

    def _number_lines(self) -> Iterator[str]:
        """Each row as a line of numbers. A cell whose text is kept is replaced by 0."""
        ends = _ends_reaching(list(self._texts), self._width)
        texts_by_position = [
            (_field_position(column, ends, self._width), texts)
            for column, texts in self._texts.items()
        ]
        for line, fields in read_rows(self._layout, ends):
            self._line_numbers.append(line)
            for position, texts in texts_by_position:
                texts.append(fields[position].strip())
                fields[position] = "0"
            yield self._plain_line(fields)

    def _plain_line(self, fields: list[str]) -> str:
        """The fields joined by the delimiter, with decimal points and no thousands separators."""
        delimiter = self._layout.delimiter
        # A quoted cell may hold the delimiter, but only in a row that was split in full.
        joiner = _NUL if len(fields) == self._width else delimiter
        line = self._separators.remove(joiner.join(fields), joiner)
        if self._decimal != ".":
            line = line.replace(".", "?")  # Alone it is still a gap, and beside digits no number.
            if joiner != ",":
                line = line.replace(",", ".")
        if joiner == _NUL:
            line = line.replace(delimiter, "_")  # The cell that held it stays one cell, and a word.
            line = line.replace(_NUL, delimiter)
        return line

    def _add_band(self, band: np.ndarray) -> None:
        """Put the values of the text columns in place of their zeros, and store the band."""
        band = np.require(band, requirements="W")
        rows = slice(self._bands.n_rows, self._bands.n_rows + len(band))
        for column, texts in self._texts.items():
            joined = self._separators.remove(_NUL.join(texts[rows]), _NUL)
            band[:, column] = parse_cells(joined.split(_NUL), self._decimal)
        self._bands.append(band)


def _ends_reaching(columns: Indices, width: int) -> Ends | None:
    """The fields to split from a row's ends to reach these columns. None if that is all of them."""
    leading = max((column + 1 for column in columns if 2 * column < width), default=0)
    trailing = max((width - column for column in columns if 2 * column >= width), default=0)
    if leading + trailing < width - 1:
        return Ends(leading=leading, trailing=trailing)
    return None


def _field_position(column: int, ends: Ends | None, width: int) -> int:
    """Trailing columns count from the end, so it does not matter whether the middle was split."""
    if ends is None or column < ends.leading:
        return column
    return column - width
