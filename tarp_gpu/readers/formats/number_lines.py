"""Lines of delimited numbers as arrays, by the fastest parser that can read them.

A table's rows can be 100,000 cells long. Readers of data frames spend most of their time on the
columns of such a table, so they are given none: only runs of cells.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from tarp_gpu.readers.cells import parse_cells

_USUAL_GAPS = ("", "NA", "null")  # which are respelled as "nan" for the fast parsers
_WORTH_ARROW = 1 << 19  # characters in a batch of lines, past which pyarrow parses them
_RUN = 256  # cells that go the slow way for the sake of one


class LineParser:
    """Reads lines that have `width` cells each and decimal points, as `parse_cells` would."""

    def __init__(self, delimiter: str, width: int) -> None:
        self._delimiter = delimiter
        self._width = width
        self._expects_gaps = False  # Once a batch has had some, later ones probably will.

    def parse(self, lines: list[str]) -> np.ndarray:
        """(len(lines), width). Several threads may call this at once."""
        if not self._expects_gaps:
            with suppress(ValueError):
                return self._parse_plain(lines)
            self._expects_gaps = True
        lines = [self._with_gaps_as_nan(line) for line in lines]
        with suppress(ValueError):
            return self._parse_plain(lines)
        return np.array([self._parse_unusual(line) for line in lines])

    def _parse_plain(self, lines: list[str]) -> np.ndarray:
        """Raises a ValueError unless every cell is a number."""
        shape = (len(lines), self._width)
        if sum(map(len, lines)) > _WORTH_ARROW:
            with suppress(ImportError, ValueError):
                return _by_arrow(lines, self._delimiter).reshape(shape)
        return _by_numpy(lines, self._delimiter).reshape(shape)

    def _with_gaps_as_nan(self, line: str) -> str:
        delimiter = self._delimiter
        line = f"{delimiter}{line}{delimiter}"
        for gap in _USUAL_GAPS:
            if gap[:1] not in line:  # One character is much quicker to search for.
                continue
            for _ in range(2):  # Neighbouring gaps share a delimiter.
                line = line.replace(f"{delimiter}{gap}{delimiter}", f"{delimiter}nan{delimiter}")
        return line[1:-1]

    def _parse_unusual(self, line: str) -> np.ndarray:
        cells = line.split(self._delimiter)
        runs = [
            self._parse_run(cells[start : start + _RUN]) for start in range(0, len(cells), _RUN)
        ]
        return np.concatenate(runs)

    def _parse_run(self, cells: list[str]) -> np.ndarray:
        try:
            return _by_numpy([self._delimiter.join(cells)], self._delimiter).reshape(len(cells))
        except ValueError:
            return parse_cells(cells, ".")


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
    _validity, floats = values.buffers()
    return np.frombuffer(floats, count=len(values))  # `to_numpy` is read-only
