"""y, groups, weights and covariates as host arrays that know their labels and their gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.names import RowNames, column_names, row_names
from tarp_gpu.readers.frames import Frame

_MISSING_TYPES = ("NoneType", "NAType", "MaskedConstant")  # these have no usable comparison


@dataclass(frozen=True, eq=False)
class Field:
    """An input with one entry, or one row of entries, for each sample."""

    name: str
    values: np.ndarray  # (n,) or (n, k)
    missing: np.ndarray  # the same shape. A masked value may be anything.
    rows: np.ndarray  # the positions in the input as it was given, for messages
    labels: RowNames | None = None
    columns: np.ndarray | None = None
    declared: tuple[int, ...] = ()  # the columns whose type is categorical
    from_file: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> Field:
        picked = {name: getattr(self, name)[rows] for name in ("values", "missing", "rows")}
        return replace(self, **picked, labels=None if self.labels is None else self.labels[rows])

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and their gaps, both (n, k)."""
        if self.values.ndim == 1:
            return self.values[:, None], self.missing[:, None]
        return self.values, self.missing

    def label(self, column: int) -> str:
        return str(column) if self.columns is None else repr(str(self.columns[column]))

    def vector(self, shape: tuple[int, int]) -> np.ndarray:
        """The values (n,), where there must be exactly one for each sample."""
        values, missing = self.table()
        if values.shape[1] != 1:
            raise ValueError(f"{self.name} has shape {values.shape}, but X has {shape[0]} rows.")
        for row in self.rows[missing[:, 0]][:1]:
            raise ValueError(
                f"{self.name} contains a missing value (None or NaN) at row {row}. "
                "Give that row a value, or drop it."
            )
        return values[:, 0]


def is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values != values
    flags = [type(v).__name__ in _MISSING_TYPES or bool(np.any(v != v)) for v in values.ravel()]
    return np.array(flags, dtype=bool).reshape(values.shape)


def is_numeric(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):  # polars
        return dtype.is_numeric() or str(dtype) == "Boolean"
    return getattr(dtype, "kind", "O") in "biufc"


def take_columns(table: Any, positions: Any) -> Any:
    """Of a pandas or polars data frame."""
    return table.iloc[:, positions] if hasattr(table, "iloc") else table[:, positions]


def read_field(name: str, given: Any) -> Field:
    given = on_host(given)
    value = given.values if isinstance(given, Frame) else given
    if sparse.issparse(value):
        value = value.toarray()
    is_frame = hasattr(value, "columns") and hasattr(value, "dtypes")
    dtypes = list(value.dtypes) if is_frame else [getattr(value, "dtype", None)]
    values = _of_frame(value) if is_frame else _of_sequence(value)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have a row for each sample, but has shape {values.shape}.")
    missing = is_missing(values)
    if isinstance(value, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(value)
    kinds = [type(dtype).__name__ for dtype in dtypes]
    declared = tuple(j for j, kind in enumerate(kinds) if kind.startswith(("Categorical", "Enum")))
    labels, columns, rows = row_names(given), column_names(given), np.arange(len(values))
    return Field(name, values, missing, rows, labels, columns, declared, isinstance(given, Frame))


def _of_frame(frame: Any) -> np.ndarray:
    if frame.shape[1] == 1:
        return np.asarray(take_columns(frame, 0))[:, None]
    if all(map(is_numeric, frame.dtypes)):
        return np.asarray(frame)
    # A common type could turn numbers into text, or dates into numbers.
    values = np.empty(frame.shape, dtype=object)
    for j in range(frame.shape[1]):
        values[:, j] = list(take_columns(frame, j))
    return values


def _of_sequence(value: Any) -> np.ndarray:
    values = np.asarray(value)
    if values.dtype.kind in "US" and isinstance(value, list | tuple):
        objects = np.array(value, dtype=object)  # NumPy would spell NaN among text as "nan"
        if objects.ndim > 1 or is_missing(objects).any():
            return objects
    return values
