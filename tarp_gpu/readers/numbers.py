"""A table's numbers: in memory while they are few, and beyond that in a temporary file."""

from __future__ import annotations

import copy
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from tarp_gpu.sources.base import Columns, Source, split

Indices = Sequence[int] | np.ndarray

IN_MEMORY = 8 << 20  # bytes of a table's numbers, past which they go to a temporary file
BAND = 1 << 18  # cells that are parsed, written and mapped at a time
_CELL_BYTES = 8  # float64
_HIGHEST_CODE = -999  # From here down, a number may be a code for missing.


class Position(NamedTuple):
    row: int
    column: int


class Bands:
    """Rows of float64 in the file's order, which arrive a band of rows at a time."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.is_plain = np.ones(width, dtype=bool)  # by column: it has no gap, word or code
        self._edges = [0]  # the first row of each band, and then the number of rows
        self._bands: list[np.ndarray | int] = []  # each band's rows, or their offset in the file
        self._file: IO[bytes] | None = None

    @property
    def n_rows(self) -> int:
        return self._edges[-1]

    @property
    def in_memory(self) -> bool:
        return self._file is None

    def append(self, band: np.ndarray) -> None:
        """Add some rows, (k, width), below the others."""
        band = np.ascontiguousarray(band, dtype=np.float64)
        self.is_plain &= ((band > _HIGHEST_CODE) & (band < np.inf)).all(axis=0)
        self._edges.append(self.n_rows + len(band))
        offset = None
        if self.n_rows * self.width * _CELL_BYTES > IN_MEMORY:
            offset = self._write(band)
        self._bands.append(band if offset is None else offset)

    def take(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A new array of these rows and columns, each in any order."""
        block = np.empty((len(rows), len(columns)))
        are_consecutive = len(columns) > 0 and bool((np.diff(columns) == 1).all())
        band_of_row = np.searchsorted(self._edges, rows, side="right") - 1
        for index in np.unique(band_of_row):
            band = self._band(index)
            in_block = np.flatnonzero(band_of_row == index)
            in_band = rows[in_block] - self._edges[index]
            if are_consecutive:
                block[in_block] = band[in_band, columns[0] : columns[-1] + 1]
            else:
                block[in_block] = band[np.ix_(in_band, columns)]
        return block

    def _write(self, band: np.ndarray) -> int | None:
        """The band's offset in the file. None if the disk has no room, as memory may still do."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.tell()
            written = self._file.write(band.data)
        except OSError:
            return None
        return offset if written == band.nbytes else None

    def _band(self, index: int) -> np.ndarray:
        stored = self._bands[index]
        if isinstance(stored, np.ndarray):
            return stored
        # Mapped anew each time, so that the pages leave this process's memory with the array.
        assert self._file is not None
        shape = self._edges[index + 1] - self._edges[index], self.width
        return np.asarray(np.memmap(self._file, np.float64, "r", stored, shape))


class Numbers(Source):
    """A view of some rows and columns of a table, either way round."""

    def __init__(self, bands: Bands) -> None:
        self._bands = bands
        self._is_turned = False  # If so, `_rows` are columns of the bands, and `_columns` rows.
        self._rows = np.arange(bands.n_rows)
        self._columns = np.arange(bands.width)
        self.shape = (bands.n_rows, bands.width)
        self.dtype = np.dtype(np.float64)
        self.in_memory = bands.in_memory

    def read(self, columns: Columns) -> np.ndarray:
        if self._is_turned:
            return self._bands.take(self._columns[columns], self._rows).T
        return self._bands.take(self._rows, self._columns[columns])

    def rows(self, rows: slice) -> Numbers:
        return self._view(self._rows[rows], self._columns)

    def take(self, rows: Indices) -> Numbers:
        return self._view(self._rows[np.asarray(rows, np.intp)], self._columns)

    def subset(self, columns: Indices) -> Numbers:
        """Unlike those of other sources, the columns may come in any order."""
        return self._view(self._rows, self._columns[np.asarray(columns, np.intp)])

    def turned(self) -> Numbers:
        view = self._view(rows=self._columns, columns=self._rows)
        view._is_turned = not self._is_turned
        return view

    def column(self, column: int) -> np.ndarray:
        """One column, (n,)."""
        return self.read(np.array([column]))[:, 0]

    def array(self) -> np.ndarray:
        return np.ascontiguousarray(self.read(slice(None)))

    def search(self, test: Callable[[np.ndarray], np.ndarray]) -> Iterator[Position]:
        """Each gap, word or code that passes a test, in the file's order.

        `test` turns a block of values into booleans. It is not shown the columns that hold only
        ordinary numbers.
        """
        if self._is_turned:
            for position in self.turned().search(test):
                yield Position(row=position.column, column=position.row)
            return
        suspects = np.flatnonzero(~self._bands.is_plain[self._columns])
        if not len(suspects):
            return
        for rows in split(self.shape[0], BAND // len(suspects)):
            for i, k in np.argwhere(test(self.rows(rows).read(suspects))):
                yield Position(row=rows.start + int(i), column=int(suspects[k]))

    def _view(self, rows: np.ndarray, columns: np.ndarray) -> Numbers:
        view = copy.copy(self)
        view._rows = rows
        view._columns = columns
        view.shape = (len(rows), len(columns))
        return view
