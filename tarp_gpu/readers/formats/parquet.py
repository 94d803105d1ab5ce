"""Parquet files, through pyarrow."""

from __future__ import annotations

import base64
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.readers.cells import parse_cells, spell
from tarp_gpu.readers.numbers import BAND, Bands, Indices, Numbers
from tarp_gpu.readers.table import Conventions, Table
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import split

_FEWEST_BAND_ROWS = 32  # as each band takes a slice of every column, however few its rows
_UNNAMED_INDEX = "__index_level_"  # starts the name that pandas stores such an index under
_WRITTEN_SCHEMA = b"ARROW:schema"  # the key to the types that the columns had before writing


class _Field(NamedTuple):
    heading: str
    column: Any  # an Arrow array
    is_categorical: bool = False


def read_parquet(path: Path) -> Table:
    """The index that pandas stores after the columns comes first, as in its CSV.

    It describes the rows, and so is never a predictor.
    """
    arrow = need("pyarrow", "parquet", f"The Parquet file {path}")
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            stored = file.read()
            written_schema = _written_schema(arrow, file)
        pandas_metadata = stored.schema.pandas_metadata or {}
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is not a whole Parquet file: {error}") from error
    if not (stored.num_rows and stored.num_columns):
        raise ValueError(f"{path} has no rows.")

    categorical = _categorical_names(arrow, written_schema, pandas_metadata)
    fields = [
        _Field(_heading(name), column, is_categorical=name in categorical)
        for name, column in zip(stored.column_names, stored.columns, strict=True)
    ]
    index = pandas_metadata.get("index_columns", [])
    in_index = [name in index for name in stored.column_names]
    levels = [*_range_levels(arrow, index, stored.num_rows), *compress(fields, in_index)]
    others = [field for field, is_level in zip(fields, in_index, strict=True) if not is_level]
    if len(levels) > 1:  # Without a heading, the first level would name the samples by itself.
        levels = [
            level._replace(heading=level.heading or f"level_{number}")
            for number, level in enumerate(levels)
        ]
    fields = [*levels, *others]

    index_columns = list(range(len(levels)))
    distinct = [j for j in index_columns if _is_distinct(levels[j].column)]
    if distinct:
        index_columns.insert(0, distinct[0])
    elif labels := _further_labels(levels, index, stored.num_rows):
        index_columns.insert(0, len(fields))
        fields.append(_Field("", arrow.array(labels)))

    conventions = Conventions(
        index_columns=tuple(dict.fromkeys(index_columns)),
        annotation_columns=frozenset(index_columns),
        factors=frozenset(j for j, field in enumerate(fields) if field.is_categorical),
    )
    columns = [field.column for field in fields]
    values = _read_numbers(arrow, columns, stored.num_rows)
    return _ParquetTable(path, [field.heading for field in fields], values, conventions, columns)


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


def _range_levels(arrow: Any, index: list[Any], n_rows: int) -> list[_Field]:
    """pandas stores an index of even steps as a range. Unless it is the default, it is a column."""
    if not index or not isinstance(index[0], dict):
        return []
    name = index[0]["name"]
    labels = range(index[0]["start"], index[0]["stop"], index[0]["step"])
    is_default = not name and labels.start == 0
    if is_default or len(labels) != n_rows:
        return []
    return [_Field(str(name or ""), arrow.array(labels))]


def _is_distinct(column: Any) -> bool:
    return len(set(map(spell, column.to_pylist()))) == len(column)


def _further_labels(levels: list[_Field], index: list[Any], n_rows: int) -> list[str]:
    """Names that no level holds: several joined, as 3_12, or an unnamed range such as 0, 2, 4.

    They become the last column, as a first one would outrank a column of real names.
    """
    if len(levels) > 1:
        rows = zip(*(level.column.to_pylist() for level in levels), strict=True)
        return ["_".join(map(spell, row)) for row in rows]
    if levels or not index or not isinstance(index[0], dict):
        return []
    labels = range(index[0]["start"], index[0]["stop"], index[0]["step"])
    if labels.step == 1 or len(labels) != n_rows:
        return []
    return list(map(str, labels))


def _heading(stored_name: str) -> str:
    return "" if stored_name.startswith(_UNNAMED_INDEX) else stored_name.strip()


def _written_schema(arrow: Any, file: Any) -> Any:
    """Only here is a dictionary of numbers still one, as Arrow reads it back as plain numbers."""
    encoded = (file.metadata.metadata or {}).get(_WRITTEN_SCHEMA)
    if encoded is None:
        return file.schema_arrow
    return arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(encoded)))


def _categorical_names(arrow: Any, schema: Any, pandas_metadata: dict[str, Any]) -> set[str]:
    """As they are stored. fastparquet marks them only in pandas' metadata."""
    names = {field.name for field in schema if arrow.types.is_dictionary(field.type)}
    for column in pandas_metadata.get("columns", []):
        if column["pandas_type"] == "categorical":
            names.add(column.get("field_name", column["name"]))
    return names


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
