"""Hard calls at two bits each, as a PLINK 1 .bed holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.readers.genotypes.stores import Store, read_records
from tarp_gpu.sources.base import MISSING_INT8, Columns, split

COUNTS = np.array([2, MISSING_INT8, 1, 0], dtype=np.int8)  # what each code stands for
_SHIFTS = np.array([0, 2, 4, 6], dtype=np.uint8)
_FOUR_COUNTS = COUNTS.take(np.arange(256)[:, None] >> _SHIFTS & 3).view(np.uint32).ravel()
_CACHED_BYTES = 1 << 16  # `take` widens each byte to an index, and those should stay in cache


def pack(counts: np.ndarray) -> np.ndarray:
    """The codes of (k, n) counts, with NaN for a missing call."""
    k, n = counts.shape
    codes = np.zeros((k, (n + 3) // 4 * 4), dtype=np.uint8)
    codes[:, :n] = (counts < 2).view(np.uint8) << 1 | ~(counts > 0)
    return codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6


@dataclass(frozen=True)
class PackedCalls:
    """Consecutive variants of one file."""

    codes: np.ndarray  # (k, ceil(N / 4)) uint8, low bits first. Padding bits may hold anything
    rows: np.ndarray  # (n,) int64: which of the file's N samples each row is

    def decode(self) -> np.ndarray:
        """The (k, n) int8 counts."""
        (k, width), n = self.codes.shape, len(self.rows)
        counts = np.empty((k, n), dtype=np.int8)
        if n < width:  # so few samples that most bytes need no look
            shifts = _SHIFTS[self.rows % 4]
            for span in split(k, _CACHED_BYTES // max(n, 1)):
                codes = self.codes[span].take(self.rows // 4, axis=1) >> shifts & 3
                COUNTS.take(codes, out=counts[span], mode="wrap")
            return counts
        run = bool((np.diff(self.rows) == 1).all())
        for span in split(k, _CACHED_BYTES // width):
            everyone = _FOUR_COUNTS.take(self.codes[span], mode="wrap").view(np.int8)
            if run:
                counts[span] = everyone[:, self.rows[0] : self.rows[0] + n]
            else:
                everyone.take(self.rows, axis=1, out=counts[span], mode="wrap")
        return counts


@dataclass(frozen=True)
class HardCalls:
    """Packed variants, one after another."""

    store: Store
    offset: int
    n_samples: int
    dtype = np.dtype(np.int8)

    def read_packed(self, variants: Columns, rows: np.ndarray) -> PackedCalls:
        width = (self.n_samples + 3) // 4
        return PackedCalls(read_records(self.store, self.offset, width, variants), rows)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        return self.read_packed(variants, rows).decode()
