"""Text as uint64 hashes, called keys, and searches among millions of them."""

from __future__ import annotations

import numpy as np

WORD_BYTES = 8  # text is hashed one uint64 at a time
_KEY_BITS = 64

# At each count, the mask that keeps that many of a word's first bytes.
_FIRST_BYTES = np.array([256**count - 1 for count in range(WORD_BYTES + 1)], dtype=np.uint64)
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that distinct words stay distinct
_HALF_KEY_BITS = np.uint64(_KEY_BITS // 2)

_SIEVE_SPARE_BITS = 4  # a sieve has at least 2^4 cells for each wanted key, so few others pass
_SIEVE_MOST_BITS = 24  # bounds a sieve at 16 MiB
_SIEVED_KEYS = 1 << 16  # bounds the temporary array of cells


def hash_ranges(text: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A key for each range of a uint8 array. WORD_BYTES spare bytes must follow the last range."""
    # Overlapping words, of which one starts at each byte.
    words = np.ndarray(len(text) - WORD_BYTES + 1, dtype="<u8", buffer=text, strides=(1,))
    keys = _mix(words[starts] & _FIRST_BYTES.take(lengths, mode="clip"))

    hashed = WORD_BYTES
    unfinished = np.flatnonzero(lengths > hashed)
    while len(unfinished):
        remaining = lengths[unfinished] - hashed
        word = words[starts[unfinished] + hashed] & _FIRST_BYTES.take(remaining, mode="clip")
        keys[unfinished] = _mix(_mix(keys[unfinished]) ^ word)
        unfinished = unfinished[remaining > WORD_BYTES]
        hashed += WORD_BYTES
    return keys


def key_of(text: bytes) -> np.uint64:
    """The key that `hash_ranges` gives to this text."""
    padded = np.frombuffer(text + bytes(WORD_BYTES), dtype=np.uint8)
    return hash_ranges(padded, starts=np.array([0]), lengths=np.array([len(text)]))[0]


def _mix(words: np.ndarray) -> np.ndarray:
    words = words * _MULTIPLIER
    words ^= words >> _HALF_KEY_BITS
    return words


def among(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the keys that are wanted.

    A sieve marks the leading bits of the wanted keys. Only the few that pass it need a search.
    """
    bits = min(len(wanted).bit_length() + _SIEVE_SPARE_BITS, _SIEVE_MOST_BITS)
    sieve = np.zeros(1 << bits, dtype=bool)
    sieve[_leading_bits(wanted, bits)] = True

    blocks = np.split(keys, range(_SIEVED_KEYS, len(keys), _SIEVED_KEYS))
    passed = np.flatnonzero(np.concatenate([sieve[_leading_bits(block, bits)] for block in blocks]))
    return passed[occurrences(keys[passed], wanted) > 0]


def _leading_bits(keys: np.ndarray, bits: int) -> np.ndarray:
    return (keys >> np.uint64(_KEY_BITS - bits)).view(np.int64)


def occurrences(keys: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """How often each key is in the pool."""
    pool = np.sort(pool)
    order = np.argsort(keys)  # searches in order stay in cache
    keys = keys[order]
    counts = np.empty(len(keys), dtype=np.int64)
    counts[order] = np.searchsorted(pool, keys, side="right") - np.searchsorted(pool, keys)
    return counts
