"""Bytes that are read many times, from many threads, and must be the same each time."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

_WINDOW_BYTES = 1 << 20
_GAP_BYTES = 1 << 15  # reading through a shorter gap costs less than another system call


class Store(Protocol):
    def reading(self) -> AbstractContextManager[IO[bytes]]:
        """A handle of the caller's own."""


class Pinned:
    """A file as it was when it was opened. It is never mapped: a map that shrinks is a crash."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pin()

    def pin(self) -> None:
        self._stamp = _stamp(self.path.stat())
        self.size = self._stamp[0]

    @contextmanager
    def reading(self) -> Iterator[IO[bytes]]:
        self.check()
        with self.path.open("rb") as file:
            try:
                yield file
            finally:
                self.check()

    def check(self) -> None:
        try:
            stamp = _stamp(self.path.stat())
        except FileNotFoundError:
            raise ValueError(f"{self.path} has been removed since it was opened.") from None
        if stamp != self._stamp:
            raise ValueError(
                f"{self.path} has changed since it was opened: it had {self.size} bytes, and has "
                f"{stamp[0]}. Open it again."
            )


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ino


class Held:
    """Bytes in memory."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    def reading(self) -> IO[bytes]:
        return io.BytesIO(self.content)


def read_records(store: Store, offset: int, width: int, wanted: slice | np.ndarray) -> np.ndarray:
    """Some of the records of `width` bytes that start at `offset`, as (k, width) uint8."""
    if isinstance(wanted, slice):
        records = np.empty((wanted.stop - wanted.start, width), dtype=np.uint8)
        with store.reading() as file:
            _fill(file, offset + wanted.start * width, records)
        return records
    wanted = wanted.astype(np.int64, copy=False)
    if (wanted[1:] < wanted[:-1]).any():
        distinct, places = np.unique(wanted, return_inverse=True)
        return read_records(store, offset, width, distinct).take(places, axis=0)

    records, most = np.empty((len(wanted), width), dtype=np.uint8), _WINDOW_BYTES // width + 1
    if not len(wanted):
        return records
    apart = (np.diff(wanted) > _GAP_BYTES // width + 1) | (np.diff(wanted // most) > 0)
    window = np.empty((most, width), dtype=np.uint8)
    with store.reading() as file:
        for low, high in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(wanted)]):
            first, last = int(wanted[low]), int(wanted[high - 1])
            _fill(file, offset + first * width, window[: last - first + 1])
            window.take(wanted[low:high] - first, axis=0, out=records[low:high], mode="clip")
    return records


def _fill(file: Any, offset: int, target: np.ndarray) -> None:
    file.seek(offset)
    if target.size and file.readinto(target) != target.nbytes:
        raise ValueError(f"The genotypes end before byte {offset + target.nbytes}.")
