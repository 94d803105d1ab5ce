"""Labels as text, so that they match whichever type they were read as."""

from __future__ import annotations

import numpy as np


def spell(label: object) -> str:
    """The text of a label. 7, 7.0, "7" and b"7" all give "7"."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)
