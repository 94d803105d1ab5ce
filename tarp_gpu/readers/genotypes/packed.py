"""Hard calls at two bits each, as a PLINK 1 .bed holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.readers.genotypes.stores import Store, read_records
from tarp_gpu.sources.base import MISSING_INT8, Columns, split

_CALLS_PER_BYTE = 4
_SHIFTS = np.array([0, 2, 4, 6], dtype=np.uint8)  # the lowest bit of each call in a byte
_CODE_MASK = 0b11
_COUNT_OF_CODE = np.array([2, MISSING_INT8, 1, 0], dtype=np.int8)

# The four int8 counts of each byte, held as one uint32 so that one look-up decodes them all.
_CODES_OF_BYTE = (np.arange(256)[:, None] >> _SHIFTS) & _CODE_MASK
_COUNTS_OF_BYTE = _COUNT_OF_CODE.take(_CODES_OF_BYTE).view(np.uint32).ravel()

_CACHED_BYTES = 1 << 16  # `take` widens each byte to an index, and those should stay in cache


def packed_width(n_samples: int) -> int:
    """The bytes that one variant takes."""
    return (n_samples + _CALLS_PER_BYTE - 1) // _CALLS_PER_BYTE


def pack(counts: np.ndarray) -> np.ndarray:
    """The (k, ceil(n / 4)) uint8 codes of (k, n) counts, which have NaN for a missing call."""
    k, n = counts.shape
    width = packed_width(n)
    codes = np.zeros((k, width * _CALLS_PER_BYTE), dtype=np.uint8)
    # A code's high bit is set for the counts 0 and 1, and its low bit for 0 and NaN.
    codes[:, :n] = ((counts < 2).view(np.uint8) << 1) | ~(counts > 0)
    fours = codes.reshape(k, width, _CALLS_PER_BYTE)
    return fours[..., 0] | (fours[..., 1] << 2) | (fours[..., 2] << 4) | (fours[..., 3] << 6)


@dataclass(frozen=True)
class PackedCalls:
    """Some variants of one file, not yet decoded. The backends' kernels take them as they are."""

    codes: np.ndarray  # (k, ceil(N / 4)) uint8, low bits first. Padding bits may hold anything
    rows: np.ndarray  # (n,) int64: which of the file's N samples each row is

    def decode(self) -> np.ndarray:
        """The (k, n) int8 counts."""
        k, width = self.codes.shape
        n = len(self.rows)
        counts = np.empty((k, n), dtype=np.int8)
        if n < width:
            self._decode_by_sample(counts)
        else:
            self._decode_by_byte(counts)
        return counts

    def _decode_by_sample(self, counts: np.ndarray) -> None:
        """Look up each sample's two bits. With so few samples, most bytes need no look."""
        k, n = counts.shape
        byte_of_row = self.rows // _CALLS_PER_BYTE
        shifts = _SHIFTS[self.rows % _CALLS_PER_BYTE]
        for span in split(k, _CACHED_BYTES // max(n, 1)):
            codes = (self.codes[span].take(byte_of_row, axis=1) >> shifts) & _CODE_MASK
            _COUNT_OF_CODE.take(codes, out=counts[span], mode="wrap")

    def _decode_by_byte(self, counts: np.ndarray) -> None:
        """Decode every sample of the file, four at a time, and keep those that are wanted."""
        k, width = self.codes.shape
        are_consecutive = bool((np.diff(self.rows) == 1).all())
        for span in split(k, _CACHED_BYTES // width):
            everyone = _COUNTS_OF_BYTE.take(self.codes[span], mode="wrap").view(np.int8)
            if are_consecutive:
                first = self.rows[0]
                counts[span] = everyone[:, first : first + len(self.rows)]
            else:
                everyone.take(self.rows, axis=1, out=counts[span], mode="wrap")


@dataclass(frozen=True)
class HardCalls:
    """Packed variants, one after another, from byte `offset` of a store."""

    store: Store
    offset: int
    n_samples: int
    dtype = np.dtype(np.int8)

    def read_packed(self, variants: Columns, rows: np.ndarray) -> PackedCalls:
        codes = read_records(self.store, self.offset, packed_width(self.n_samples), variants)
        return PackedCalls(codes=codes, rows=rows)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        return self.read_packed(variants, rows).decode()
