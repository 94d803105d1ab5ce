"""Parquet files, through pyarrow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.readers.cells import parse_cells, spell
from tarp_gpu.readers.numbers import BAND, Bands, Indices, Numbers
from tarp_gpu.readers.table import Conventions, Table
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import split

_FEWEST_BAND_ROWS = 32  # as each band takes a slice of every column, however few its rows
_UNNAMED_INDEX = "__index_level_"  # starts the name that pandas stores such an index under


def read_parquet(path: Path) -> Table:
    """The index that pandas stores after the columns comes first, as in its CSV."""
    arrow = need("pyarrow", "parquet", f"The Parquet file {path}")
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            stored = file.read()
        pandas_metadata = stored.schema.pandas_metadata or {}
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is not a whole Parquet file: {error}") from error
    if not (stored.num_rows and stored.num_columns):
        raise ValueError(f"{path} has no rows.")

    index_columns = pandas_metadata.get("index_columns", [])
    if index_columns and isinstance(index_columns[0], dict):
        stored = _with_range_index(arrow, stored, index_columns[0])
    stored_names = stored.column_names
    index_first = sorted(
        range(len(stored_names)), key=lambda j: stored_names[j] not in index_columns
    )
    columns = [stored.column(j) for j in index_first]
    names = [_heading(stored_names[j]) for j in index_first]
    conventions = Conventions(factors=_categorical_columns(pandas_metadata, names))
    values = _read_numbers(arrow, columns, stored.num_rows)
    return _ParquetTable(path, names, values, conventions, columns)


class _ParquetTable(Table):
    def __init__(
        self,
        path: Path,
        names: list[str],
        values: Numbers,
        conventions: Conventions,
        arrow_columns: list[Any],
    ) -> None:
        super().__init__(path, names, values, conventions=conventions)
        self._arrow_columns = arrow_columns

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        positions = np.asarray(rows, np.intp)
        by_column = [self._arrow_columns[j].take(positions).to_pylist() for j in columns]
        return [list(map(spell, row)) for row in zip(*by_column, strict=True)]


def _with_range_index(arrow: Any, stored: Any, index: dict[str, Any]) -> Any:
    """pandas stores an index of even steps as a range. Unless it is the default, it is a column."""
    labels = range(index["start"], index["stop"], index["step"])
    is_default = not index["name"] and labels.start == 0
    if is_default or len(labels) != stored.num_rows:
        return stored
    return stored.add_column(0, str(index["name"] or ""), arrow.array(labels))


def _heading(stored_name: str) -> str:
    return "" if stored_name.startswith(_UNNAMED_INDEX) else stored_name.strip()


def _categorical_columns(pandas_metadata: dict[str, Any], names: list[str]) -> frozenset[int]:
    described = pandas_metadata.get("columns", [])
    categorical = {column["name"] for column in described if column["pandas_type"] == "categorical"}
    return frozenset(j for j, name in enumerate(names) if name in categorical)


def _read_numbers(arrow: Any, columns: list[Any], n_rows: int) -> Numbers:
    arrays = [_as_numbers(arrow, column) for column in columns]
    bands = Bands(len(columns))
    rows_per_band = max(_FEWEST_BAND_ROWS, BAND // len(columns))
    for rows in split(n_rows, rows_per_band):
        bands.append(np.array([array[rows] for array in arrays], dtype=np.float64).T)
    return Numbers(bands)


def _as_numbers(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type):
        return column.to_numpy()
    return parse_cells(list(map(spell, column.to_pylist())), ".")
