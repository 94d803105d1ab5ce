"""The reader of every text table."""

from __future__ import annotations

import os
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import numpy as np

from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.marks import Thousands, find_decimal
from tarp_gpu.readers.tables.numbers import BAND, Bands, Numbers
from tarp_gpu.readers.tables.parsing import Parser, parse_cells, with_points
from tarp_gpu.readers.tables.rows import Layout
from tarp_gpu.readers.tables.table import Indices, Table

_THREADS = min(4, os.cpu_count() or 1)  # More would wait for the one that splits the rows.
_SMALL = 1 << 18  # cells, whose text is cheaper to hold than to fetch again


class Delimited(Table):
    """Parsed once, keeping the text of the columns that hold names or words."""

    def __init__(self, layout: Layout, decimal: str | None) -> None:
        self._layout, self._lines = layout, list[int]()
        names, self.has_header = layout.names, layout.header_line is not None
        self.header = f"Its header, on line {layout.header_line}," if self.has_header else "It"
        headed = [j for j, name in enumerate(names) if cells.heads_samples(name)]
        ids = headed + [0] * cells.heads_index(names[0])
        is_workbook = layout.text.content is not None
        self.decimal = (decimal or ".") if is_workbook else find_decimal(layout, ids, decimal)
        as_text = (0, *headed, *layout.as_text)
        thousands = Thousands(self.decimal, layout.delimiter)
        values, texts = self._parse(as_text, thousands)
        if thousands.example and not (thousands.is_certain or decimal == self.decimal):
            # A stray 1.234 among decimal commas is no number, which is an error if it is used.
            values, texts = self._parse(as_text, Thousands(self.decimal, "", enabled=False))
        elif thousands.example:
            message = f"{layout.text.path} is read with thousands separators"
            warnings.warn(f"{message}, as in {thousands.example!r}.", stacklevel=1)
        super().__init__(layout.text.path, names, values)
        self._texts = texts

    def row_name(self, i: int) -> str:
        return f"line {self._lines[i]}"

    def hold(self, columns: Sequence[int]) -> None:
        is_small = len(self) * len(self.names) <= _SMALL
        if any(j not in self._texts for j in columns):
            super().hold(range(len(self.names)) if is_small else columns)

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        ends, wanted = self._ends(columns), set(rows)
        found = [
            [fields[self._position(j, ends)].strip() for j in columns]
            for i, (_, fields) in enumerate(
                islice(self._layout.rows(ends), max(rows, default=-1) + 1)
            )
            if i in wanted
        ]
        if len(found) < len(rows):
            raise ValueError(f"{self.path} changed while it was being read.")
        return found

    def _ends(self, columns: Indices) -> tuple[int, int] | None:
        """How many fields to split from either end of a row to reach these columns."""
        width = len(self._layout.names)
        lead = max((j + 1 for j in columns if 2 * j < width), default=0)
        trail = max((width - j for j in columns if 2 * j >= width), default=0)
        return (lead, trail) if lead + trail < width - 1 else None

    def _position(self, column: int, ends: tuple[int, int] | None) -> int:
        return column if ends is None or column < ends[0] else column - len(self._layout.names)

    def _parse(
        self, as_text: Sequence[int], thousands: Thousands
    ) -> tuple[Numbers, dict[int, list[str]]]:
        width, texts = len(self._layout.names), {j: list[str]() for j in as_text}
        bands, parser = Bands(width), Parser(self._layout.delimiter, width)
        pending: deque[Future[np.ndarray]] = deque()

        def finish() -> None:
            band, start = np.require(pending.popleft().result(), requirements="W"), bands.edges[-1]
            for j, column in texts.items():
                plain = thousands("\0".join(column[start : start + len(band)]), "\0")
                band[:, j] = parse_cells(plain.split("\0"), self.decimal)
            bands.append(band)

        lines = self._plain_lines(texts, thousands)
        with ThreadPoolExecutor(_THREADS) as pool:
            while batch := list(islice(lines, max(1, BAND // width))):
                pending.append(pool.submit(parser, batch))
                if len(pending) > _THREADS:
                    finish()
            while pending:
                finish()
        return Numbers(bands), texts

    def _plain_lines(self, texts: dict[int, list[str]], thousands: Thousands) -> Iterator[str]:
        """Each row as numbers alone: the cells of the columns in `texts` are moved there."""
        layout, ends = self._layout, self._ends(list(texts))
        kept = [(self._position(j, ends), column) for j, column in texts.items()]
        self._lines.clear()
        for line, fields in layout.rows(ends):
            self._lines.append(line)
            for k, column in kept:
                column.append(fields[k].strip())
                fields[k] = "0"
            # A quoted cell may hold the delimiter, but only in a row that was split in full.
            gap = "\0" if len(fields) == len(layout.names) else layout.delimiter
            plain = with_points(thousands(gap.join(fields), gap), gap, self.decimal)
            if gap != layout.delimiter:
                plain = plain.replace(layout.delimiter, "_").replace(gap, layout.delimiter)
            yield plain
