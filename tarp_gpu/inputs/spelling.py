"""Labels as text, so that they match whichever type they were read as."""

from __future__ import annotations

import numpy as np

from tarp_gpu.readers.guessing.spellings import without_leading_zeros


def spell(label: object) -> str:
    """The text of a label. 7, 7.0, "7" and b"7" all give "7"."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def spell_alike(ours: list[str], theirs: list[str]) -> tuple[list[str], list[str]]:
    """Both without leading zeros, if one side has lost them, as 007 does when read as a number."""
    if not any(name.startswith("0") and name != "0" for name in (*ours, *theirs)):
        return ours, theirs
    left, right = (list(map(without_leading_zeros, names)) for names in (ours, theirs))
    if len(set(left)) < len(set(ours)) or len(set(right)) < len(set(theirs)):
        return ours, theirs
    before, after = len(set(ours) & set(theirs)), len(set(left) & set(right))
    # Labels with nothing in common go by position, and a few equal numbers must not change that.
    is_whole_side = after == min(len(set(ours)), len(set(theirs)))
    return (left, right) if after > before and (before or is_whole_side) else (ours, theirs)
