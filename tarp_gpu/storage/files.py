"""Writing a file whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import signal
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import current_thread, main_thread
from typing import IO

_DEFAULT_MODE = 0o666  # what `open` asks for, before the umask
_OWNER_ONLY_MODE = 0o600
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is complete and on disk."""
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()
    check_writable(path)
    old = target.stat() if target.exists() else None
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    # Nobody else may open a draft that will replace a file, until it has that file's permissions.
    mode = _DEFAULT_MODE if old is None else _OWNER_ONLY_MODE
    try:
        with _removed_if_terminated(draft):
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if old is not None:
                _inherit(draft, old)
            os.replace(draft, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        # The user knows the file by its own name, and not by the draft's.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _removed_if_terminated(draft: Path) -> Iterator[None]:
    """SIGTERM and SIGHUP skip every `finally`. A program's own handlers are left in place."""

    def end(number: int, _: object) -> None:
        with suppress(OSError):
            draft.unlink()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with ExitStack() as handlers:
        for number in _ENDINGS if current_thread() is main_thread() else []:
            if signal.getsignal(number) is signal.SIG_DFL:
                handlers.callback(signal.signal, number, signal.signal(number, end))
        yield


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise if the folder of `path` does not exist, or a read-only file is in its place."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not target.is_file():
        return
    # Renaming over a file needs no right to it, and the superuser has every right.
    marked_writable = target.stat().st_mode & _WRITE_BITS
    if not marked_writable or not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", os.fspath(path))


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Give the draft the group and permissions of the file that it will replace."""
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were meant for another group
    draft.chmod(mode)
