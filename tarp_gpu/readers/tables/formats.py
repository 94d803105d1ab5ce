"""Opening a table in whatever format its first bytes show."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from tarp_gpu.readers.tables.dialects import read_text
from tarp_gpu.readers.tables.h5ad import Annotated
from tarp_gpu.readers.tables.layout import Expected
from tarp_gpu.readers.tables.parquet import Parquet
from tarp_gpu.readers.tables.rows import Text
from tarp_gpu.readers.tables.table import Table
from tarp_gpu.readers.tables.workbook import worksheet_text
from tarp_gpu.readers.text import FALLBACK_ENCODING, find_encoding

T = TypeVar("T")

_IN_R = "an R object. In R, save its table with write.csv"
_NOT_READ = {
    ".rds": _IN_R,
    ".rda": _IN_R,
    ".rdata": _IN_R,
    ".mtx": "a Matrix Market file. Save it with its names as .h5ad",
    ".loom": "a Loom file. Save it as .h5ad",
    ".gctx": "a GCTX file. Save it as GCT",
    ".feather": "an Arrow file. Save it as Parquet",
    ".arrow": "an Arrow file. Save it as Parquet",
    ".npz": "an archive of arrays. Save the predictors as a .npy",
    ".mat": "a MATLAB file. Save it as CSV",
    ".sav": "an SPSS file. Save it as CSV",
    ".dta": "a Stata file. Save it as CSV",
    ".sas7bdat": "a SAS file. Save it as CSV",
    ".xls": "a workbook in Excel's old format. Save it as CSV or .xlsx",
    ".ods": "an OpenDocument workbook. Save it as CSV or .xlsx",
}


@dataclass(frozen=True)
class Overrides:
    """What the user says of their files, in place of a guess."""

    id: str | None = None
    encoding: str | None = None
    decimal: str | None = None


def split_part(path: Path) -> tuple[Path, str | None]:
    """`book.xlsx#genes` is a worksheet of a file, and `cells.h5ad#counts` a layer."""
    name, _, part = path.name.partition("#")
    is_part = name and part and not path.exists() and path.with_name(name).is_file()
    return (path.with_name(name), part) if is_part else (path, None)


def read_table(path: Path, expected: Expected, overrides: Overrides) -> Table:
    file, part = split_part(path)
    head = b""
    if file.is_file():  # Reading a pipe here would lose its start.
        with file.open("rb") as stream:
            head = stream.read(8)
    if head.startswith(b"PAR1") and not part:
        return Parquet(file)
    if head.startswith(b"\x89HDF"):
        return _named_if_unread(file, lambda: Annotated(file, part))
    if head.startswith(b"PK\x03\x04"):
        text = _named_if_unread(file, lambda: worksheet_text(file, part))
        return read_text(text, expected, overrides.decimal)
    encoding = _named_if_unread(path, lambda: find_encoding(path, overrides.encoding))
    if overrides.encoding is None and encoding == FALLBACK_ENCODING:
        message = f"{path} is read as Windows-1252. If names look wrong, give --encoding."
        warnings.warn(message, stacklevel=1)
    text = Text(path, encoding)
    if next(iter(text), "").startswith("%%MatrixMarket"):
        raise ValueError(f"{path} is {_NOT_READ['.mtx']}.")
    return read_text(text, expected, overrides.decimal)


def _named_if_unread(path: Path, read: Callable[[], T]) -> T:
    """The name only explains a failure: many a `.xls` is plain text."""
    try:
        return read()
    except ValueError as error:
        if kind := _NOT_READ.get(Path(path.name.lower().removesuffix(".gz")).suffix):
            raise ValueError(f"{path} is {kind}.") from error
        raise
