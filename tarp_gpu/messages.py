"""Helpers for the warnings and errors that users read."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from itertools import islice


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in the library it is raised."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("tarp_gpu."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def examples(values: Iterable[object], limit: int = 5) -> str:
    """The first few values, quoted, and an ellipsis if there are more."""
    first = list(islice(values, limit + 1))
    shown = [repr(str(value)) for value in first[:limit]]
    if len(first) > limit:
        shown.append("...")
    return ", ".join(shown)


def plain_label(label: object) -> object:
    """A class's label as it was written: 1, and not 1.0."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label
