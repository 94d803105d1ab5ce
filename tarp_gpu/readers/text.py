"""Opening users' text files, whatever their compression and encoding."""

from __future__ import annotations

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any

FALLBACK_ENCODING = "cp1252"  # for text that is not UTF-8, and has no mark to say what it is
ZIP_START = b"PK\x03\x04"

_NARROW = ["utf_8", FALLBACK_ENCODING]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # in which digits have NULs beside them
_GZIP_START = b"\x1f\x8b"
_ARCHIVE_STARTS = (
    ZIP_START,
    b"\xd0\xcf\x11\xe0",  # Excel's old format
    b"\xfd7zXZ",  # xz
    b"BZh9",  # bzip2
    b"\x28\xb5\x2f\xfd",  # Zstandard
)
_CHUNK_BYTES = 1 << 18


@dataclass(frozen=True)
class Text:
    """A file's lines, which can be read any number of times.

    `is_aside` takes a line's number, from 1, and the line. It picks the lines that are no part of
    the table. They are given as empty lines, so that the others keep their numbers.
    """

    path: Path
    encoding: str = "utf-8"
    content: str | None = None  # a worksheet as text, which is read in place of the file
    is_aside: Callable[[int, str], bool] | None = None

    def __iter__(self) -> Iterator[str]:
        sheet = self.content
        with open_text(self.path, self.encoding) if sheet is None else io.StringIO(sheet) as file:
            for number, line in enumerate(file, 1):
                if "\0" in line:
                    raise ValueError(
                        f"{self.path} is not plain text: line {number} has a NUL byte."
                    )
                yield "\n" if self.is_aside and self.is_aside(number, line) else line

    @property
    def is_worksheet(self) -> bool:
        return self.content is not None


def need(module: str, extra: str, what: str) -> Any:
    """Import an optional library, or raise an error that gives the line that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'{what} needs {module}: pip install "tarp-gpu[{extra}]"') from error


def open_bytes(path: Path) -> io.BufferedReader | gzip.GzipFile:
    """The file's bytes, decompressed if it is gzipped."""
    with path.open("rb") as file:
        is_gzipped = file.read(len(_GZIP_START)) == _GZIP_START
    if is_gzipped:
        return gzip.open(path)
    return path.open("rb")


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    encoding = encoding or find_encoding(path)
    try:
        with io.TextIOWrapper(open_bytes(path), encoding=encoding) as file:
            yield file
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {encoding} text. Save it as UTF-8.") from error


def find_encoding(path: Path, given: str | None = None) -> str:
    """The encoding that the file marks, else `given`, else that of its first text beyond ASCII."""
    if path.is_fifo() or path.is_char_device():
        raise ValueError(f"{path} is a pipe or a device, which cannot be read twice. Use a file.")
    sample = b""
    try:
        with open_bytes(path) as file:
            while chunk := file.read(_CHUNK_BYTES):  # to the end, where a gzip file is checked
                if not sample and (0 in chunk or not chunk.isascii()):
                    sample = chunk if 0 in chunk else chunk + file.readline()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}.") from error
    if not sample:
        return given or "utf-8"
    if sample.startswith(_ARCHIVE_STARTS):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    from charset_normalizer import from_bytes

    known = _WIDE if 4 * sample.count(0) > len(sample) else _NARROW
    found = from_bytes(
        sample, cp_isolation=known, threshold=float("inf"), preemptive_behaviour=False
    )
    # A table is mostly ASCII, which says more than any likeness to a language.
    best = max(found, key=lambda own: len(str(own).encode("ascii", "ignore")), default=None)
    best = next((own for own in found if own.encoding == "utf_8"), best)
    if given and not (best and best.bom):
        return given
    if best is None:
        raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    return "utf-8-sig" if best.encoding == "utf_8" else best.encoding
