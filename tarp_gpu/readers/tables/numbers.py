"""A table's numbers: in memory while they are few, and beyond that in a temporary file."""

from __future__ import annotations

import copy
import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from tarp_gpu.sources.base import Columns, Source, split

IN_MEMORY = 8 << 20  # bytes
BAND = 1 << 18  # cells that are parsed, written and mapped at a time
_LOWEST_PLAIN = -999  # From here down, a number may be a code for missing.


class Bands:
    """Rows of float64 in the file's order, which arrive a band at a time."""

    def __init__(self, width: int) -> None:
        self.width, self.edges = width, [0]
        self.is_plain = np.ones(width, dtype=bool)  # by column: no gap, word or code
        self._bands: list[np.ndarray | int] = []  # the rows, or their offset in the file
        self._file: IO[bytes] | None = None

    @property
    def in_memory(self) -> bool:
        return self._file is None

    def append(self, band: np.ndarray) -> None:
        band = np.ascontiguousarray(band, dtype=np.float64)
        self.is_plain &= ((band > _LOWEST_PLAIN) & (band < np.inf)).all(axis=0)
        self.edges.append(self.edges[-1] + len(band))
        fits = self.edges[-1] * self.width * 8 <= IN_MEMORY
        self._bands.append(band if fits else self._write(band))

    def take(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.empty((len(rows), len(columns)))
        is_run = len(columns) > 0 and bool((np.diff(columns) == 1).all())
        owners = np.searchsorted(self.edges, rows, side="right") - 1
        for k in np.unique(owners):
            own = np.flatnonzero(owners == k)
            band, local = self._band(k), rows[own] - self.edges[k]
            if is_run:
                block[own] = band[local, columns[0] : columns[-1] + 1]
            else:
                block[own] = band[np.ix_(local, columns)]
        return block

    def _write(self, band: np.ndarray) -> np.ndarray | int:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.tell()
            return offset if self._file.write(band.data) == band.nbytes else band
        except OSError:  # With no room on disk, memory may still do.
            return band

    def _band(self, k: int) -> np.ndarray:
        band = self._bands[k]
        if isinstance(band, np.ndarray):
            return band
        # Mapped anew each time, so that the pages leave this process's memory with the array.
        assert self._file is not None
        count = (self.edges[k + 1] - self.edges[k]) * self.width
        lead = band % mmap.ALLOCATIONGRANULARITY
        pages = mmap.mmap(
            self._file.fileno(), lead + 8 * count, access=mmap.ACCESS_READ, offset=band - lead
        )
        return np.frombuffer(pages, np.float64, count, lead).reshape(-1, self.width)


class Numbers(Source):
    """Some rows and columns of a table, either way round."""

    def __init__(self, bands: Bands) -> None:
        self._bands, self._turned = bands, False
        self._rows, self._columns = np.arange(bands.edges[-1]), np.arange(bands.width)
        self.shape, self.dtype = (len(self._rows), bands.width), np.dtype(np.float64)
        self.in_memory = bands.in_memory

    def read(self, columns: Columns) -> np.ndarray:
        if self._turned:
            return self._bands.take(self._columns[columns], self._rows).T
        return self._bands.take(self._rows, self._columns[columns])

    def rows(self, rows: slice) -> Numbers:
        return self._view(self._rows[rows], self._columns)

    def take(self, rows: np.ndarray | Sequence[int]) -> Numbers:
        return self._view(self._rows[np.asarray(rows, np.intp)], self._columns)

    def subset(self, columns: np.ndarray | Sequence[int]) -> Numbers:
        """Here the columns may come in any order."""
        return self._view(self._rows, self._columns[np.asarray(columns, np.intp)])

    def turned(self) -> Numbers:
        view = self._view(self._columns, self._rows)
        view._turned = not self._turned
        return view

    def array(self) -> np.ndarray:
        return np.ascontiguousarray(self.read(slice(None)))

    def search(self, test: Callable[[np.ndarray], np.ndarray]) -> Iterator[tuple[int, int]]:
        """The row and column of each gap, word or code that passes a test, in the file's order."""
        if self._turned:
            yield from ((i, j) for j, i in self.turned().search(test))
            return
        columns = np.flatnonzero(~self._bands.is_plain[self._columns])
        for rows in split(self.shape[0], BAND // len(columns)) if len(columns) else ():
            for i, k in np.argwhere(test(self.rows(rows).read(columns))):
                yield rows.start + int(i), int(columns[k])

    def _view(self, rows: np.ndarray, columns: np.ndarray) -> Numbers:
        view = copy.copy(self)
        view._rows, view._columns, view.shape = rows, columns, (len(rows), len(columns))
        return view
