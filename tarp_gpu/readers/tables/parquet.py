"""Parquet files, through pyarrow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.readers.tables.cells import spell
from tarp_gpu.readers.tables.numbers import BAND, Bands, Numbers
from tarp_gpu.readers.tables.parsing import parse_cells
from tarp_gpu.readers.tables.table import Indices, Table
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import split


class Parquet(Table):
    """The index that pandas stores after the columns comes first, as in its CSV."""

    def __init__(self, path: Path) -> None:
        arrow = need("pyarrow", "parquet", f"The Parquet file {path}")
        from pyarrow import parquet

        try:
            with parquet.ParquetFile(path) as file:
                data = file.read()
            about = data.schema.pandas_metadata or {}
        except (arrow.ArrowException, OSError, ValueError) as error:
            raise ValueError(f"{path} is not a whole Parquet file: {error}") from error
        if not (data.num_rows and data.num_columns):
            raise ValueError(f"{path} has no rows.")
        index = about.get("index_columns", [])
        if index and isinstance(steps := index[0], dict):  # Even steps are stored as a range.
            labels = range(steps["start"], steps["stop"], steps["step"])
            if len(labels) == data.num_rows and (steps["name"] or labels.start):
                data = data.add_column(0, str(steps["name"] or ""), arrow.array(labels))
        stored = data.column_names
        order = sorted(range(len(stored)), key=lambda j: stored[j] not in index)
        self._columns = [data.column(j) for j in order]
        names = ["" if stored[j].startswith("__index_level_") else stored[j].strip() for j in order]
        categories = {
            c["name"] for c in about.get("columns", []) if c["pandas_type"] == "categorical"
        }
        self.factors = frozenset(j for j, name in enumerate(names) if name in categories)

        bands, columns = Bands(len(names)), [_numbers(arrow, column) for column in self._columns]
        for rows in split(data.num_rows, max(32, BAND // len(names))):
            bands.append(np.array([column[rows] for column in columns], dtype=np.float64).T)
        super().__init__(path, names, Numbers(bands))

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        taken = [self._columns[j].take(np.asarray(rows, np.intp)).to_pylist() for j in columns]
        return [list(map(spell, row)) for row in zip(*taken, strict=True)]


def _numbers(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type):
        return column.to_numpy()
    return parse_cells(list(map(spell, column.to_pylist())), ".")
