"""Bytes that are written once: to memory while they are few, and then to a temporary file."""

from __future__ import annotations

import io
import os
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from tarp_gpu.readers.genotypes.stores import Held, Pinned, Store

MEMORY_BYTES = 1 << 24  # bounds what one spool keeps in memory


class Spool:
    """Takes any number of writes, and then `finish` gives the store to read them from."""

    def __init__(self) -> None:
        self._file: IO[bytes] = io.BytesIO()
        self._scratch: _Scratch | None = None

    def write(self, content: Any) -> None:
        """Append bytes, or a contiguous array."""
        try:
            self._file.write(content)
            if isinstance(self._file, io.BytesIO) and self._file.tell() > MEMORY_BYTES:
                self._move_to_disk(self._file.getvalue())
        except OSError as error:
            raise OSError(
                f"The converted genotypes cannot be written in {tempfile.gettempdir()}: "
                f"{error.strerror}. Set TMPDIR to a folder with room."
            ) from error

    def _move_to_disk(self, written: bytes) -> None:
        self._scratch = _Scratch()
        self._file = self._scratch.path.open("wb")
        weakref.finalize(self, self._file.close)  # an error may keep `finish` from closing it
        self._file.write(written)

    def finish(self) -> Store:
        if self._scratch is None:
            assert isinstance(self._file, io.BytesIO)
            return Held(self._file.getvalue())
        self._file.close()
        self._scratch.pin()
        return self._scratch


class _Scratch(Pinned):
    """A temporary file that lasts as long as this object. Other processes only borrow it."""

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="tarp-genotypes-")
        os.close(descriptor)
        super().__init__(Path(name))
        _OWNERS[self.path] = self
        weakref.finalize(self, _remove, name, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return _borrow, (vars(self),)

    def check(self) -> None:
        if not self.path.exists():
            raise ValueError(
                f"The converted genotypes in {self.path} lasted only as long as the object that "
                "first opened them. Open the files again."
            )
        super().check()


# The object that keeps each of this process's temporary files alive.
_OWNERS: weakref.WeakValueDictionary[Path, _Scratch] = weakref.WeakValueDictionary()


def _borrow(state: dict[str, Any]) -> _Scratch:
    """Unpickle as the file's owner if that is here, or else as a copy that never removes it."""
    scratch = _OWNERS.get(state["path"])
    if scratch is None:
        scratch = _Scratch.__new__(_Scratch)
    vars(scratch).update(state)
    return scratch


def _remove(name: str, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked process inherits the finalizer, but not the file
        with suppress(OSError):
            os.remove(name)
