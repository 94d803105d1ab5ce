"""The inclusion draws of a run of columns, for all screens."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Drawn, Screens

# (256, 8): the bits of each value of a byte, lowest first.
_BITS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_BYTES_PER_WORD = 4


def draw(utilities: np.ndarray, first: int, screens: Screens) -> Drawn:
    """See `Backend.draw`."""
    columns = first + np.arange(utilities.shape[1])
    bits_of_screens = []
    for screen, count in enumerate(screens.counts):
        utility = utilities[screens.rows[screen]]
        q = stream.probabilities(utility, screens.peaks[screen], screens.powers[screen])
        keys = screens.keys[: stream.groups(count)]
        bits_of_screens.append(stream.inclusion_bits(keys, columns, q, count))
    bits = np.concatenate(bits_of_screens)
    kept = np.flatnonzero(bits.any(axis=0))
    bits = bits.take(kept, axis=1)
    return Drawn(columns=columns[kept], bits=bits, sizes=count_columns(bits))


def join(runs: Sequence[Drawn]) -> Drawn:
    """The draws of consecutive runs of columns, as one."""
    return Drawn(
        columns=np.concatenate([run.columns for run in runs]),
        bits=np.concatenate([run.bits for run in runs], axis=1),
        sizes=np.sum([run.sizes for run in runs], axis=0),
    )


def count_columns(bits: np.ndarray) -> np.ndarray:
    """(rows x GROUP,): how many columns each slot keeps."""
    # A byte serves eight slots. A histogram of its values counts them all without unpacking it.
    octets = np.ascontiguousarray(bits).view(np.uint8).reshape(*bits.shape, _BYTES_PER_WORD)
    histograms = []
    for row in octets:
        for byte in range(_BYTES_PER_WORD):
            histograms.append(np.bincount(row[:, byte], minlength=256))
    return (np.array(histograms) @ _BITS_OF_BYTE).ravel()
