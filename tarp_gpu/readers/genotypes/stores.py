"""Bytes that are read many times, from many threads, and must be the same each time."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

_WINDOW_BYTES = 1 << 20  # bounds the buffer through which scattered records are read
_GAP_BYTES = 1 << 15  # reading through a shorter gap costs less than another system call


class Store(Protocol):
    def reading(self) -> AbstractContextManager[IO[bytes]]:
        """A new handle on the bytes, which no other reader shares."""


class Held:
    """Bytes in memory."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    def reading(self) -> IO[bytes]:
        return io.BytesIO(self.content)


class _Stamp(NamedTuple):
    """What shows that a file has been changed or replaced."""

    size: int
    modified_ns: int
    inode: int

    @classmethod
    def of(cls, path: Path) -> _Stamp:
        status = path.stat()
        return cls(size=status.st_size, modified_ns=status.st_mtime_ns, inode=status.st_ino)


class Pinned:
    """A file that must stay as it was when it was opened.

    It is never memory-mapped, because reading a map of a file that has shrunk is a crash.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pin()

    def pin(self) -> None:
        """Take the file as it is at this moment to be the one that must stay."""
        self._stamp = _Stamp.of(self.path)
        self.size = self._stamp.size

    @contextmanager
    def reading(self) -> Iterator[IO[bytes]]:
        self.check()
        with self.path.open("rb") as file:
            try:
                yield file
            finally:
                self.check()

    def check(self) -> None:
        """Raise if the file has changed since it was pinned."""
        try:
            stamp = _Stamp.of(self.path)
        except FileNotFoundError:
            raise ValueError(f"{self.path} has been removed since it was opened.") from None
        if stamp != self._stamp:
            raise ValueError(
                f"{self.path} has changed since it was opened: it had {self.size} bytes, and has "
                f"{stamp.size}. Open it again."
            )


def read_records(store: Store, offset: int, width: int, wanted: slice | np.ndarray) -> np.ndarray:
    """Some of the records of `width` bytes that start at `offset`, as (k, width) uint8.

    `wanted` is a slice with a start and a stop, or the records' numbers in any order.
    """
    if isinstance(wanted, slice):
        records = np.empty((wanted.stop - wanted.start, width), dtype=np.uint8)
        with store.reading() as file:
            _fill(file, offset + wanted.start * width, records)
        return records

    wanted = wanted.astype(np.int64, copy=False)
    is_sorted = not (wanted[1:] < wanted[:-1]).any()
    if is_sorted:
        return _read_sorted(store, offset, width, wanted)
    distinct, order = np.unique(wanted, return_inverse=True)
    return _read_sorted(store, offset, width, distinct).take(order, axis=0)


def _read_sorted(store: Store, offset: int, width: int, wanted: np.ndarray) -> np.ndarray:
    """Records that lie near each other are read as one range, and then picked out of it."""
    records = np.empty((len(wanted), width), dtype=np.uint8)
    window_records = _WINDOW_BYTES // width + 1
    longest_step = _GAP_BYTES // width + 1
    if not len(wanted):
        return records

    # A range ends before a long gap, and where the next record lies in another window.
    ends_range = np.diff(wanted) > longest_step
    ends_range |= np.diff(wanted // window_records) > 0
    cuts = (np.flatnonzero(ends_range) + 1).tolist()

    window = np.empty((window_records, width), dtype=np.uint8)
    with store.reading() as file:
        for start, stop in pairwise([0, *cuts, len(wanted)]):
            first = int(wanted[start])
            last = int(wanted[stop - 1])
            _fill(file, offset + first * width, window[: last - first + 1])
            window.take(wanted[start:stop] - first, axis=0, out=records[start:stop], mode="clip")
    return records


def _fill(file: Any, offset: int, target: np.ndarray) -> None:
    file.seek(offset)
    if target.size and file.readinto(target) != target.nbytes:
        raise ValueError(f"The genotypes end before byte {offset + target.nbytes}.")
