"""Two ways to join arrays of keys in which a key may repeat."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class LinedUp(NamedTuple):
    """Pairs of equal keys. Each array has an entry for each pair."""

    ours: np.ndarray  # where the key is in our array
    theirs: np.ndarray  # where it is in theirs
    our_copies: np.ndarray  # how often it is in our array
    their_copies: np.ndarray  # how often it is in theirs


def line_up(ours: np.ndarray, theirs: np.ndarray) -> LinedUp:
    """Pair a key's first copy in ours with its first in theirs, and so on while both have one."""
    our_order = np.argsort(ours, kind="stable")
    their_order = np.argsort(theirs, kind="stable")
    keys = ours[our_order]
    our_firsts, our_copies = _find_runs(keys, keys)
    their_firsts, their_copies = _find_runs(keys, theirs[their_order])

    ranks = np.arange(len(keys)) - our_firsts  # which copy of its key each is
    is_paired = ranks < their_copies
    return LinedUp(
        ours=our_order[is_paired],
        theirs=their_order[(their_firsts + ranks)[is_paired]],
        our_copies=our_copies[is_paired],
        their_copies=their_copies[is_paired],
    )


def every_pair(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each copy of a key in ours with each in theirs. Gives their positions in the two."""
    their_order = np.argsort(theirs)
    their_firsts, their_copies = _find_runs(ours, theirs[their_order])
    our_positions = np.repeat(np.arange(len(ours)), their_copies)

    # The pairs of one of our keys are consecutive, and so are its copies in their sorted keys.
    first_pairs = np.cumsum(their_copies) - their_copies
    shifts = (their_firsts - first_pairs)[our_positions]
    return our_positions, their_order[np.arange(len(our_positions)) + shifts]


def _find_runs(keys: np.ndarray, sorted_pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key first is in the pool, and how often."""
    firsts = np.searchsorted(sorted_pool, keys)
    copies = np.searchsorted(sorted_pool, keys, side="right") - firsts
    return firsts, copies
