"""Opening users' text files, whatever their compression and encoding."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any

FALLBACK_ENCODING = "cp1252"  # for text that is not UTF-8, and has no mark to say what it is
ZIP_START = b"PK\x03\x04"

# UTF-32's marks come first, as its little-endian one starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP_START = b"\x1f\x8b"
_ARCHIVE_STARTS = (
    ZIP_START,
    b"\xd0\xcf\x11\xe0",  # Excel's old format
    b"\xfd7zXZ",  # xz
    b"BZh9",  # bzip2
    b"\x28\xb5\x2f\xfd",  # Zstandard
)
_HEAD_BYTES = 4096  # that are searched for signs of an encoding
_CHUNK_BYTES = 1 << 18  # that are held at a time while checking for ASCII
_UNDECODED = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of a bad byte
_BEYOND_ASCII = re.compile("[^\0-\x7f\udc80-\udcff]")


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
        with self._open() as file:
            for number, line in enumerate(file, 1):
                if self.is_aside and self.is_aside(number, line):
                    yield "\n"
                else:
                    yield line

    @property
    def is_worksheet(self) -> bool:
        return self.content is not None

    def _open(self) -> IO[str]:
        if self.is_worksheet:
            return io.StringIO(self.content)
        return open_text(self.path, self.encoding)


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


def open_text(path: Path, encoding: str | None = None) -> IO[str]:
    """The file's text. An `encoding` is not checked, so it should come from `find_encoding`."""
    encoding = encoding or find_encoding(path)
    return io.TextIOWrapper(open_bytes(path), encoding=encoding)


def find_encoding(path: Path, given: str | None = None) -> str:
    """The encoding that the file marks, else `given`, else UTF-8, else Windows-1252.

    The whole file is decoded here, so that later reads cannot fail partway.
    """
    if path.is_fifo() or path.is_char_device():
        raise ValueError(f"{path} is a pipe or a device, which cannot be read twice. Use a file.")
    try:
        with open_bytes(path) as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(_ARCHIVE_STARTS):
            raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
        encoding = _marked_encoding(head) or given or _unmarked_utf16(head)
        if encoding is None:
            return _utf8_or_fallback(path)
        if not _decodes(path, encoding):
            raise ValueError(f"{path} is not valid {encoding} text. Save it as UTF-8.")
        return encoding
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}.") from error


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16, digits and delimiters have a zero in every other byte."""
    if _is_mostly_zero(head[1::2]):
        return "utf-16-le"
    if _is_mostly_zero(head[::2]):
        return "utf-16-be"
    return None


def _is_mostly_zero(high_bytes: bytes) -> bool:
    return 2 * high_bytes.count(0) > len(high_bytes)


def _utf8_or_fallback(path: Path) -> str:
    if _decodes(path, "utf-8"):
        return "utf-8"
    _reject_mixture(path)
    if _decodes(path, FALLBACK_ENCODING):
        return FALLBACK_ENCODING
    raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _decodes(path: Path, encoding: str) -> bool:
    """Whether the whole file is valid in this encoding. A NUL is an error in any."""
    if encoding == "utf-8" and _is_plain_ascii(path):
        return True
    with open_bytes(path) as raw, io.TextIOWrapper(raw, encoding=encoding) as file:
        try:
            for number, line in enumerate(file, 1):
                if "\0" in line:
                    raise ValueError(f"{path} is not plain text: line {number} has a NUL byte.")
        except UnicodeError:
            return False
    return True


def _is_plain_ascii(path: Path) -> bool:
    with open_bytes(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            if not chunk.isascii() or 0 in chunk:
                return False
    return True


def _reject_mixture(path: Path) -> None:
    """Reading UTF-8 with a stray byte as Windows-1252 would garble all its other accents."""
    first_bad_line = 0
    is_partly_utf8 = False
    with io.TextIOWrapper(open_bytes(path), encoding="utf-8", errors="surrogateescape") as file:
        for number, line in enumerate(file, 1):
            if line.isascii():
                continue
            if not first_bad_line and _UNDECODED.search(line):
                first_bad_line = number
            if _BEYOND_ASCII.search(line):
                is_partly_utf8 = True
    if is_partly_utf8:
        raise ValueError(
            f"{path} mixes encodings, or has an unknown one: line {first_bad_line} is not UTF-8, "
            "though other text is. Save it as UTF-8, or if no name has an accent give --encoding "
            "latin-1."
        )
