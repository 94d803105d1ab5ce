"""The random stream: every draw is a hash of (seed, purpose, replicate, column, row of R).

Saved models regenerate R from it, so it must never change. `cuda_kernels/stream.cuh` is its twin.
"""

from __future__ import annotations

from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np

from tarp_gpu.sources.base import split

GROUP = 32  # replicates whose inclusion draws share one word of bits
RESOLUTION = 1 << 16  # each entry of R is decided by 16 bits

# SplitMix64's published constants.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_SHIFT = np.uint64(30)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_SHIFT = np.uint64(27)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_LAST_SHIFT = np.uint64(31)

_ROWS_PER_HASH = 4  # of R, at 16 bits each
_HALF_RANGE = 2.0**32  # how many values half a hash can take
_TOP_HALVES = np.s_[:, 1::2]  # of little-endian hashes that are viewed as uint32
_CACHED_WORDS = 4096  # drawn at a time, so that their hashes stay in the cache


class Purpose(IntEnum):
    """What a stream decides. Each purpose has independent keys."""

    DIMENSION = 0
    PSI = 1
    SCREEN = 2
    PROJECT = 3
    DENSE = 4  # the columns of the default sweep's dense kinds
    TRACE = 5
    SKETCH = 6  # the sign of each column in a kernel's sketch
    ANCHORS = 7  # the rows on which a kernel is centred, if there are too many for all


def steps(counters: np.ndarray) -> np.ndarray:
    """How far SplitMix64's state has advanced when it gives each of these outputs."""
    return (counters.astype(np.uint64) + np.uint64(1)) * _GOLDEN


def mix(states: np.ndarray) -> np.ndarray:
    """SplitMix64's output function, in place."""
    shifted = np.right_shift(states, _FIRST_SHIFT)
    states ^= shifted
    states *= _FIRST_MULTIPLIER
    states ^= np.right_shift(states, _SECOND_SHIFT, out=shifted)
    states *= _SECOND_MULTIPLIER
    states ^= np.right_shift(states, _LAST_SHIFT, out=shifted)
    return states


def child(key: np.ndarray | np.uint64, counters: np.ndarray) -> np.ndarray:
    """Outputs number `counters` of SplitMix64 seeded with `key`. Each can key a further stream."""
    return mix(key + steps(counters))


def keys(seed: int, purpose: Purpose, count: int) -> np.ndarray:
    """The keys of the first `count` replicates, or groups of replicates."""
    return keys_of(seed, purpose, np.arange(count))


def keys_of(seed: int, purpose: Purpose, numbers: np.ndarray) -> np.ndarray:
    """The keys of the replicates, or groups of replicates, with these numbers."""
    return child(_purpose_key(seed, purpose), numbers)


@lru_cache(maxsize=64)
def _purpose_key(seed: int, purpose: Purpose) -> np.uint64:
    seed_key = child(np.uint64(0), np.array([seed], dtype=np.uint64))
    return child(seed_key, np.array([purpose]))[0]


def uniform(hashes: np.ndarray) -> np.ndarray:
    """Uniforms strictly inside (0, 1), from the top 52 bits."""
    return ((hashes >> np.uint64(64 - 52)).view(np.int64) + 0.5) * 2.0**-52


def groups(count: Any) -> Any:
    """How many words of bits this many replicates take. `count` may be an array."""
    return -(-count // GROUP)


def probabilities(utility: np.ndarray, peak: float, power: float) -> np.ndarray:
    """q = min(1, utility / peak)^power, and 0 for a negative utility."""
    q = np.clip(utility, 0.0, peak) / peak
    q **= power
    if power == 0:  # 0^0 is 1, even where the 0 was a negative utility
        return q * (utility >= 0)
    return q


def inclusion_bits(keys: np.ndarray, columns: np.ndarray, q: np.ndarray, count: int) -> np.ndarray:
    """(G, k) words of Bernoulli(q) draws for `count` replicates, from a key for each group.

    The smallest of a group's uniforms is drawn first, and the others only where it is below q.
    Given the smallest, they are uniform above it, so the law is exact.
    """
    hashes = child(keys[:, None], columns)

    # The smallest is at least uniform(hash) / GROUP, so a hash's top half rules out most columns.
    bound = np.minimum(GROUP * q * _HALF_RANGE + 1, _HALF_RANGE - 1).astype(np.uint32)
    possible = np.flatnonzero(hashes.view(np.uint32)[_TOP_HALVES] <= bound)
    hashes = hashes.take(possible)

    # `possible` indexes the flattened (G, k), so wrapping it gives the column.
    smallest = -np.expm1(np.log1p(-uniform(hashes)) / GROUP)
    q_of_others = (q.take(possible, mode="wrap") - smallest) / (1 - smallest)
    hits = np.flatnonzero(q_of_others > 0)
    hashes = hashes[hits]
    limits = (np.ceil(q_of_others[hits] * _HALF_RANGE) - 1).astype(np.uint32)

    # A hash's lowest bits say which replicate drew the smallest. Others draw, two to a hash.
    words = np.uint32(1) << (hashes & np.uint64(GROUP - 1)).astype(np.uint32)
    word = np.dtype(np.uint32 if count > GROUP // 2 else np.uint16)  # few need only half the hashes
    for span in split(len(words), _CACHED_WORDS):
        others = child(hashes[span, None], np.arange(4 * word.itemsize)).view(np.uint32)
        words[span] |= np.packbits(others <= limits[span, None], bitorder="little").view(word)

    bits = np.zeros((len(keys), len(columns)), dtype=np.uint32)
    bits.ravel()[possible[hits]] = words
    in_last_group = count - GROUP * (len(keys) - 1)
    bits[-1] &= np.uint32((1 << in_last_group) - 1)
    return bits


def signs(column_keys: np.ndarray, m: int, threshold: int) -> np.ndarray:
    """The (k, m) int8 signs of R', each +1 and -1 with probability threshold / RESOLUTION.

    `column_keys` is `child(replicate_key, columns)`.
    """
    hashes_per_column = -(-m // _ROWS_PER_HASH)
    draws = child(column_keys[:, None], np.arange(hashes_per_column)).view(np.uint16)
    entries = (draws < np.uint16(threshold)).view(np.int8)
    entries -= (draws >= np.uint16(RESOLUTION - threshold)).view(np.int8)
    return entries[:, :m]
