"""y, groups, weights and covariates as host arrays that know their labels and their gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tarp_gpu.inputs.data_frames import is_categorical, is_data_frame, is_numeric, take_columns
from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.feature_names import column_names
from tarp_gpu.inputs.row_names import RowNames, row_names
from tarp_gpu.readers.frames import Frame

# Other missing values, such as NaN and NaT, differ from themselves. These do not, or cannot say.
_MISSING_TYPES = ("NoneType", "NAType", "MaskedConstant")


@dataclass(frozen=True, eq=False)
class Field:
    """An input with one entry, or one row of entries, for each sample."""

    name: str  # of the argument, for messages
    values: np.ndarray  # (n,) or (n, k). Where a value is missing, it may be anything.
    missing: np.ndarray  # booleans of the same shape
    rows: np.ndarray  # (n,): the positions in the input as it was given, for messages
    labels: RowNames | None = None
    columns: np.ndarray | None = None  # (k,): their labels
    categorical_columns: tuple[int, ...] = ()  # those whose dtype declares them categories
    from_file: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> Field:
        labels = None if self.labels is None else self.labels[rows]
        return replace(
            self,
            values=self.values[rows],
            missing=self.missing[rows],
            rows=self.rows[rows],
            labels=labels,
        )

    @property
    def values_2d(self) -> np.ndarray:
        """(n, k), where k is 1 for a vector."""
        return self.values[:, None] if self.values.ndim == 1 else self.values

    @property
    def missing_2d(self) -> np.ndarray:
        """(n, k), where k is 1 for a vector."""
        return self.missing[:, None] if self.missing.ndim == 1 else self.missing

    @property
    def n_columns(self) -> int:
        return self.values_2d.shape[1]

    def column_label(self, column: int) -> str:
        """What a message calls this column: its quoted name, or else its position."""
        if self.columns is None:
            return str(column)
        return repr(str(self.columns[column]))

    def as_vector(self, n_given: int) -> np.ndarray:
        """(n,): the values, which must be one complete column. X has `n_given` rows."""
        if self.n_columns != 1:
            raise ValueError(
                f"{self.name} has shape {self.values.shape}, but X has {n_given} rows."
            )
        empty_rows = self.rows[self.missing_2d[:, 0]]
        if len(empty_rows):
            raise ValueError(
                f"{self.name} contains a missing value (None or NaN) at row {empty_rows[0]}. "
                "Give that row a value, or drop it."
            )
        return self.values_2d[:, 0]


def is_missing(values: np.ndarray) -> np.ndarray:
    """Booleans of the same shape: which entries are NaN, NaT, None, pandas.NA or masked."""
    if values.dtype != object:
        return values != values
    flags = [
        type(value).__name__ in _MISSING_TYPES or bool(np.any(value != value))
        for value in values.ravel()
    ]
    return np.array(flags, dtype=bool).reshape(values.shape)


def as_floats(values: np.ndarray) -> np.ndarray:
    """A float64 copy. Raises TypeError or ValueError unless the values are real numbers."""
    if values.dtype.kind in "mMc":  # NumPy would convert durations, dates and complex numbers
        raise TypeError(f"its dtype is {values.dtype}")
    return values.astype(np.float64)


def read_field(name: str, given: Any) -> Field:
    """The argument called `name`, from any kind of array, series, data frame or list."""
    given = on_host(given)
    content = given.values if isinstance(given, Frame) else given
    if sparse.issparse(content):
        content = content.toarray()

    if is_data_frame(content):
        dtypes = list(content.dtypes)
        values = _values_of_data_frame(content)
    else:
        dtypes = [getattr(content, "dtype", None)]
        values = _values_of_sequence(content)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have a row for each sample, but has shape {values.shape}.")

    missing = is_missing(values)
    if isinstance(content, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(content)
    categorical_columns = [column for column, dtype in enumerate(dtypes) if is_categorical(dtype)]
    return Field(
        name=name,
        values=values,
        missing=missing,
        rows=np.arange(len(values)),
        labels=row_names(given),
        columns=column_names(given),
        categorical_columns=tuple(categorical_columns),
        from_file=isinstance(given, Frame),
    )


def _values_of_data_frame(frame: Any) -> np.ndarray:
    n_columns = frame.shape[1]
    if n_columns == 1:
        return np.asarray(take_columns(frame, 0))[:, None]
    if all(is_numeric(dtype) for dtype in frame.dtypes):
        return np.asarray(frame)
    # A common type could turn numbers into text, or dates into numbers.
    values = np.empty(frame.shape, dtype=object)
    for column in range(n_columns):
        values[:, column] = list(take_columns(frame, column))
    return values


def _values_of_sequence(sequence: Any) -> np.ndarray:
    values = np.asarray(sequence)
    if values.dtype.kind in "US" and isinstance(sequence, list | tuple):
        # Beside text, NumPy spells out numbers too, and NaN would become "nan".
        objects = np.array(sequence, dtype=object)
        if objects.ndim > 1 or is_missing(objects).any():
            return objects
    return values
