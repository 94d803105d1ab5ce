"""Text to numbers in bulk, by the fastest parser that can read it.

A table's rows can be 100,000 cells long. Readers of data frames spend most of their time on the
columns of such a table, so they are given none: only runs of cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from tarp_gpu.readers.tables.cells import number

WORD = np.inf  # stands for a cell that is not a number. Like infinity, it can never be fitted
_USUAL_GAPS = ("", "NA", "null")
_WORTH_ARROW = 1 << 19  # characters
_RUN = 256  # cells that go the slow way for the sake of one


def parse_cells(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Any cells, one at a time."""
    values = {cell: number(cell, decimal) for cell in set(cells)}
    return np.array([WORD if (v := values[cell]) is None else v for cell in cells], dtype=float)


def with_points(line: str, delimiter: str, decimal: str) -> str:
    if decimal == ".":
        return line
    line = line.replace(".", "?")  # Alone it is still a gap, and beside digits still no number.
    return line if delimiter == "," else line.replace(",", ".")


class Parser:
    """Reads lines that have `width` cells each, exactly as `parse_cells` would."""

    def __init__(self, delimiter: str, width: int) -> None:
        self.delimiter, self.width = delimiter, width
        self._has_gaps = False

    def __call__(self, lines: list[str]) -> np.ndarray:
        if not self._has_gaps:
            with suppress(ValueError):
                return self._plain(lines)
            self._has_gaps = True
        lines = [self._spell_gaps(line) for line in lines]
        with suppress(ValueError):
            return self._plain(lines)
        return np.array([self._unusual(line) for line in lines])

    def _plain(self, lines: list[str]) -> np.ndarray:
        if sum(map(len, lines)) > _WORTH_ARROW:
            with suppress(ImportError, ValueError):
                return _by_arrow(lines, self.delimiter).reshape(len(lines), self.width)
        return _by_numpy(lines, self.delimiter).reshape(len(lines), self.width)

    def _spell_gaps(self, line: str) -> str:
        mark = self.delimiter
        line = f"{mark}{line}{mark}"
        for gap in _USUAL_GAPS:
            if gap[:1] in line:
                for _ in range(2):  # Neighbouring gaps share a delimiter.
                    line = line.replace(f"{mark}{gap}{mark}", f"{mark}nan{mark}")
        return line[1:-1]

    def _unusual(self, line: str) -> np.ndarray:
        cells, runs = line.split(self.delimiter), []
        for start in range(0, len(cells), _RUN):
            run = cells[start : start + _RUN]
            try:
                runs.append(_by_numpy([self.delimiter.join(run)], self.delimiter).reshape(len(run)))
            except ValueError:
                runs.append(parse_cells(run, "."))
        return np.concatenate(runs)


def _by_numpy(lines: list[str], delimiter: str) -> np.ndarray:
    if not all(map(str.strip, lines)):
        raise ValueError("loadtxt would skip a blank line")
    return np.loadtxt(lines, delimiter=delimiter, comments=None)


def _by_arrow(lines: list[str], delimiter: str) -> np.ndarray:
    """Several times as fast for long numbers, and lets other threads run."""
    import pyarrow as pa
    from pyarrow import compute

    pool = pa.system_memory_pool()  # Arrow's own keeps what each thread has used.
    cells = pa.array(lines, pa.string(), memory_pool=pool)
    cells = compute.split_pattern(cells, delimiter, memory_pool=pool).flatten()
    values = compute.cast(cells, pa.float64(), memory_pool=pool)
    return np.frombuffer(values.buffers()[1], count=len(values))  # `to_numpy` is read-only
