"""What the readers and writers of every format version share."""

from __future__ import annotations

from typing import Any

import numpy as np

Document = dict[str, Any]  # of JSON values and NumPy arrays, nested to any depth

ARRAY_KINDS = "biufSUmM"  # of dtype: numbers, text and times, none of which needs pickle


def require(sizes_agree: bool) -> None:
    """A number that sizes an array must be backed by arrays in the file, or the file is damaged."""
    if not sizes_agree:
        raise ValueError("its sizes disagree with its arrays")


def require_positions(positions: np.ndarray, count: int) -> None:
    """Each must point at one of `count` things."""
    require(bool(np.all((positions >= 0) & (positions < count))))


def require_floats(array: np.ndarray, shape: tuple[int, ...]) -> None:
    require(array.dtype.kind == "f" and array.shape == shape)
