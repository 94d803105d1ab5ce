"""Opening users' text files, whatever their compression and encoding."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from importlib import import_module
from pathlib import Path
from typing import IO, Any

FALLBACK_ENCODING = "cp1252"
# UTF-32's marks come first, as its little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd")
_UNDECODED = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of a bad byte
_BEYOND_ASCII = re.compile("[^\0-\x7f\udc80-\udcff]")


def need(module: str, extra: str, what: str) -> Any:
    """An optional library, or else the line that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'{what} needs {module}: pip install "tarp-gpu[{extra}]"') from error


def open_text(path: Path, encoding: str | None = None) -> IO[str]:
    """An `encoding` is trusted: it should come from `find_encoding`."""
    encoding = encoding or find_encoding(path)
    return io.TextIOWrapper(open_bytes(path), encoding=encoding)


def find_encoding(path: Path, given: str | None = None) -> str:
    """The one that the file marks, else `given`, else UTF-8, else Windows-1252.

    The whole file is decoded here, so that later reads cannot fail partway.
    """
    if path.is_fifo() or path.is_char_device():
        raise ValueError(f"{path} is a pipe or a device, which cannot be read twice. Use a file.")
    try:
        with open_bytes(path) as file:
            head = file.read(4096)
        if head.startswith(_ARCHIVES):
            raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        return _checked(path, marked or given or _unmarked_utf16(head))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}.") from error


def open_bytes(path: Path) -> io.BufferedReader | gzip.GzipFile:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters have a zero in every other byte."""
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return None


def _checked(path: Path, encoding: str | None) -> str:
    if _decodes(path, encoding or "utf-8"):
        return encoding or "utf-8"
    if encoding:
        raise ValueError(f"{path} is not valid {encoding} text. Save it as UTF-8.")
    _reject_mixture(path)
    if _decodes(path, FALLBACK_ENCODING):
        return FALLBACK_ENCODING
    raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _is_plain_ascii(path: Path) -> bool:
    with open_bytes(path) as file:
        return all(
            part.isascii() and 0 not in part for part in iter(lambda: file.read(1 << 18), b"")
        )


def _decodes(path: Path, encoding: str) -> bool:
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


def _reject_mixture(path: Path) -> None:
    """Reading UTF-8 with a stray byte as Windows-1252 would garble all its other accents."""
    first_bad, partly_utf8 = 0, False
    with io.TextIOWrapper(open_bytes(path), encoding="utf-8", errors="surrogateescape") as file:
        for number, line in enumerate(file, 1):
            if not line.isascii():
                first_bad = first_bad or number * bool(_UNDECODED.search(line))
                partly_utf8 |= bool(_BEYOND_ASCII.search(line))
    if partly_utf8:
        raise ValueError(
            f"{path} mixes encodings, or has an unknown one: line {first_bad} is not UTF-8, "
            "though other text is. Save it as UTF-8, or if no name has an accent give --encoding "
            "latin-1."
        )
