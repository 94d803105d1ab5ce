"""Opening users' text files, whatever their compression and encoding."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from pathlib import Path
from typing import IO

# UTF-32's marks come first, as its little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: Path, encoding: str | None = None) -> IO[str]:
    """Without an `encoding`: the one that the file marks, else UTF-8, else Windows-1252."""
    try:
        encoding = encoding or _detect(path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}.") from error
    return io.TextIOWrapper(_open_bytes(path), encoding=encoding, newline="")


def _open_bytes(path: Path) -> io.BufferedReader | gzip.GzipFile:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")


def _detect(path: Path) -> str:
    with _open_bytes(path) as file:
        head = file.read(4096)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    candidates = [name for mark, name in _MARKS if head.startswith(mark)][:1]
    if not candidates and b"\0" in head:
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for name in candidates or ["utf-8", "cp1252"]:
        if _decodes(path, name):
            return name
    raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _decodes(path: Path, encoding: str) -> bool:
    with io.TextIOWrapper(_open_bytes(path), encoding=encoding) as file:
        try:
            while file.read(1 << 22):
                pass
        except UnicodeDecodeError:
            return False
    return True
