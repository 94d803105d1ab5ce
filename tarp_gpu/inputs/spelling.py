"""Labels as text, so that they match whichever type they were read as."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.readers.guessing.spellings import without_leading_zeros


class Spelled(NamedTuple):
    ours: list[str]
    theirs: list[str]


def spell(label: object) -> str:
    """The text of a label. 7, 7.0, "7" and b"7" all give "7"."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def spell_alike(ours: list[str], theirs: list[str]) -> Spelled:
    """Both without leading zeros, if one side has lost them, as 007 does when read as a number."""
    as_given = Spelled(ours, theirs)
    if not any(name.startswith("0") and name != "0" for name in (*ours, *theirs)):
        return as_given
    plain = Spelled(*(list(map(without_leading_zeros, names)) for names in as_given))
    if len(set(plain.ours)) < len(set(ours)) or len(set(plain.theirs)) < len(set(theirs)):
        return as_given
    n_shared = len(set(ours) & set(theirs))
    n_shared_if_plain = len(set(plain.ours) & set(plain.theirs))
    # Labels with nothing in common go by position, and a few equal numbers must not change that.
    is_whole_side = n_shared_if_plain == min(len(set(ours)), len(set(theirs)))
    if n_shared_if_plain > n_shared and (n_shared or is_whole_side):
        return plain
    return as_given
