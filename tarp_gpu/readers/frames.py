"""A light labelled table, so that the command line needs no pandas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Frame:
    """A table read from a file. Its sample names are IDs, and a row that lacks a value is left out.

    As X, `values` is anything that X may be. Otherwise it is an array, in which objects may be
    text, and NaN or None is missing.
    """

    values: Any
    columns: Sequence[str] | None = None
    index: Sequence[str] | None = None  # each row's sample ID
    families: Sequence[str] | None = None  # each row's FID
    log_cpm: bool = False  # X holds raw counts, which the model is to normalise
    reading: Mapping[str, Any] = field(default_factory=dict)  # how X was read, as JSON values
    record_rows: np.ndarray | None = None  # the row of X for each row of y and the other inputs

    @classmethod
    def of(
        cls,
        columns: Mapping[str, np.ndarray],
        index: Sequence[str] | None = None,
        families: Sequence[str] | None = None,
    ) -> Frame:
        """From one array of numbers or of text for each column."""
        arrays = [np.asarray(column) for column in columns.values()]
        has_text = any(array.dtype.kind not in "biuf" for array in arrays)
        if has_text:  # Stacking would otherwise turn the numbers into text too.
            arrays = [array.astype(object) for array in arrays]
        return cls(np.stack(arrays, axis=1), columns=list(columns), index=index, families=families)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype=dtype)
