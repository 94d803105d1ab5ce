"""One way to ask pandas and polars the same questions."""

from __future__ import annotations

from typing import Any


def is_data_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "dtypes")


def is_numeric(dtype: Any) -> bool:
    """Booleans count as numbers."""
    if hasattr(dtype, "is_numeric"):  # polars
        return dtype.is_numeric() or str(dtype) == "Boolean"
    return getattr(dtype, "kind", "O") in "biufc"


def is_categorical(dtype: Any) -> bool:
    return type(dtype).__name__.startswith(("Categorical", "Enum"))


def take_columns(frame: Any, positions: int | slice | list[int]) -> Any:
    """A series for one position, and otherwise a data frame."""
    if hasattr(frame, "iloc"):
        return frame.iloc[:, positions]
    return frame[:, positions]
