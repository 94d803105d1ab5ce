"""Hard calls at two bits each, as a PLINK 1 .bed holds them."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np

from tarp_gpu.sources.arrays import is_device_array
from tarp_gpu.sources.base import (
    MISSING_INT8,
    Array,
    Columns,
    Source,
    compact,
    find_gaps,
    split,
    unwrap,
)

CALL_BYTES = 0.25

_CALLS_PER_BYTE = 4
_SHIFTS = np.array([0, 2, 4, 6], dtype=np.uint8)  # the lowest bit of each call in a byte
_CODE_MASK = 0b11
_COUNT_OF_CODE = np.array([2, MISSING_INT8, 1, 0], dtype=np.int8)

# The four int8 counts of each byte, held as one uint32 so that one look-up decodes them all.
_CODES_OF_BYTE = (np.arange(256)[:, None] >> _SHIFTS) & _CODE_MASK
_COUNTS_OF_BYTE = _COUNT_OF_CODE.take(_CODES_OF_BYTE).view(np.uint32).ravel()

_CACHED_BYTES = 1 << 16  # `take` widens each byte to an index, and those should stay in cache
_LINE = 64  # bytes that the widest kernel reads at a time
_CORNER = 32


def packed_width(n_samples: int) -> int:
    """The bytes that one variant takes."""
    return (n_samples + _CALLS_PER_BYTE - 1) // _CALLS_PER_BYTE


def held_width(n_samples: int) -> int:
    """The same in a `Packed`."""
    return -(-packed_width(n_samples) // _LINE) * _LINE


def pack(counts: np.ndarray) -> np.ndarray:
    """The (k, ceil(n / 4)) uint8 codes of (k, n) counts. A missing call is NaN or negative."""
    k, n = counts.shape
    codes = np.zeros((k, packed_width(n) * _CALLS_PER_BYTE), dtype=np.uint8)
    # A code's high bit is set for the counts 0 and 1, and its low bit for 0 and a gap.
    high = ((counts == 0) | (counts == 1)).view(np.uint8)
    codes[:, :n] = high + high + ~(counts > 0)
    # The product moves the four codes of a word into its top byte.
    return (codes.view("<u4") * np.uint32(0x01041040) >> 24).astype(np.uint8)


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


class Packed(Source):
    """Calls that are held in memory, on the host or a device, with X's own rows in order."""

    dtype = np.dtype(np.int8)
    packed = True

    def __init__(self, codes: Array, n: int, gaps: bool) -> None:
        self.codes = codes  # (p, held_width(n)) uint8
        self.shape = n, len(codes)
        self.gaps = gaps
        self.on_device = is_device_array(codes)

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes

    def read_packed(self, columns: Columns) -> list[PackedCalls]:
        codes = self.codes[columns]
        return [PackedCalls(codes.get() if self.on_device else codes, np.arange(self.shape[0]))]

    def read(self, columns: Columns) -> Array:
        counts = self.read_packed(columns)[0].decode().T
        return sys.modules["cupy"].asarray(counts) if self.on_device else counts

    def rows(self, rows: slice) -> Source:
        return self.take(np.arange(self.shape[0])[rows])


def is_packed(source: Source) -> bool:
    """Whether the source, or what it is a view of, has two-bit calls."""
    return unwrap(source).whole.packed


def packed_runs(source: Source, span: slice) -> list[PackedCalls]:
    """Some columns undecoded, in a run for each file. There are none unless it `is_packed`."""
    whole, rows, columns = unwrap(source)
    if not whole.packed:
        return []
    runs = whole.read_packed(span if columns is None else compact(columns[span]))
    return runs if rows is None else [PackedCalls(run.codes, run.rows[rows]) for run in runs]


def may_be_calls(source: Source) -> bool:
    """From a corner of the source alone."""
    n, p = source.shape
    if is_packed(source) or source.distributed:
        return not source.distributed
    corner = source.entries(np.arange(min(n, _CORNER)), np.arange(min(p, _CORNER)))
    return bool((np.isin(corner, (0, 1, 2)) | (source.gaps & find_gaps(corner))).all())
