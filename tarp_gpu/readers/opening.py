"""Opening a table of any format: each step makes a plan, and then parses by it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.formats import gct, geo, tassel, workbook
from tarp_gpu.readers.formats.delimited import parse_delimited
from tarp_gpu.readers.formats.h5ad import read_h5ad
from tarp_gpu.readers.formats.parquet import read_parquet
from tarp_gpu.readers.guessing.clues import Expected
from tarp_gpu.readers.guessing.formats import (
    find_conventions,
    find_dialect,
    find_format,
    find_worksheet,
)
from tarp_gpu.readers.guessing.layout import find_layout
from tarp_gpu.readers.guessing.marks import find_marks, separates_thousands
from tarp_gpu.readers.options import Overrides, split_part
from tarp_gpu.readers.plans import Dialect, FileFormat, Layout
from tarp_gpu.readers.table import PLINK_MISSING, Table
from tarp_gpu.readers.text import FALLBACK_ENCODING, Text, find_encoding

_R_OBJECT = "an R object. In R, save its table with write.csv"
_UNSUPPORTED = {
    ".rds": _R_OBJECT,
    ".rda": _R_OBJECT,
    ".rdata": _R_OBJECT,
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


def read_table(path: Path, expected: Expected, overrides: Overrides) -> Table:
    """The table in a file, the way round that the file has it."""
    file, part = split_part(path)
    file_format = find_format(file, part)
    if file_format is FileFormat.PARQUET:
        return read_parquet(file)
    if file_format is FileFormat.H5AD:
        with _explaining_by_suffix(file):
            return read_h5ad(file, part)
    if file_format is FileFormat.WORKBOOK:
        with _explaining_by_suffix(file):
            text = _worksheet_text(file, part)
    else:
        text = _file_text(path, overrides.encoding)
    return _read_text(text, expected, overrides.decimal)


def read_sheet(
    path: Path, samples: Collection[str], headings: Sequence[str], overrides: Overrides, plink: bool
) -> Table:
    """A table about these samples, which may have these headings.

    Of a file that has both data and a sheet, it is the sheet. With `plink`, it follows PLINK's
    conventions.
    """
    expected = Expected(headings=headings, samples=frozenset(samples), plink=plink)
    table = read_table(path, expected, overrides)
    if table.conventions.sheet is not None:
        table = table.conventions.sheet
    if plink and table.conventions.missing_code is None:
        return table.with_missing_code(PLINK_MISSING)
    return table


def read_delimited(layout: Layout, decimal: str | None) -> Table:
    """The table that has this layout. `decimal` is the mark that the user named, if any."""
    marks = find_marks(layout, decimal)
    table, separated = parse_delimited(layout, marks)
    if separated is None:
        return table
    if not separates_thousands(marks, separated):
        # Those cells become words, which is an error only if they are used.
        return parse_delimited(layout, replace(marks, has_thousands=False))[0]
    warn(f"{table.path} is read with thousands separators, as in {separated.example!r}.")
    return table


@contextmanager
def _explaining_by_suffix(path: Path) -> Iterator[None]:
    """A file's name only explains a failure to read it, as many a `.xls` is plain text."""
    try:
        yield
    except ValueError as error:
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if suffix in _UNSUPPORTED:
            raise ValueError(f"{path} is {_UNSUPPORTED[suffix]}.") from error
        raise


def _file_text(path: Path, given_encoding: str | None) -> Text:
    with _explaining_by_suffix(path):
        text = Text(path, find_encoding(path, given_encoding))
        first_line = next(iter(text), "")
    if given_encoding is None and text.encoding == FALLBACK_ENCODING:
        warn(f"{path} is read as Windows-1252. If names look wrong, give --encoding.")
    if first_line.startswith("%%MatrixMarket"):
        raise ValueError(f"{path} is {_UNSUPPORTED['.mtx']}.")
    return text


def _worksheet_text(path: Path, title: str | None) -> Text:
    """The worksheet of this title, or else the first visible one that holds a table."""
    with workbook.open_workbook(path) as book:
        worksheet = find_worksheet(book.worksheets(title))
    titles = examples(book.visible_titles)
    if worksheet is None:
        wanted = f"worksheet {title!r}" if title else "worksheet"
        raise ValueError(f"{path} has no {wanted} with anything in it. It has {titles}.")
    if title is None and len(book.visible_titles) > 1:
        warn(
            f"Of the worksheets {titles} in {path}, {worksheet.title!r} is read. "
            f"For another, give {path}#NAME."
        )
    return workbook.as_text(path, worksheet)


def _read_text(text: Text, expected: Expected, decimal: str | None) -> Table:
    dialect = find_dialect(text)
    if dialect is Dialect.GCT:
        return _read_gct(text, expected, decimal)
    if dialect is Dialect.GEO:
        return _read_geo(text, expected, decimal)
    if dialect is Dialect.TASSEL:
        return _read_tassel(text, expected, decimal)
    if dialect is Dialect.BED:  # where a row with a target's name is a gene's, and not the header
        expected = replace(expected, headings=["start", "end"], features=())
    table = read_delimited(find_layout(text, expected), decimal)
    return table.with_conventions(find_conventions(table.names))


# Each dialect has a header, so none expects samples, whose row could be taken for the first.


def _read_gct(text: Text, expected: Expected, decimal: str | None) -> Table:
    size = gct.read_size(text)
    expected = replace(expected, headings=gct.HEADINGS, samples=(), features=())
    layout = find_layout(gct.table_text(text), expected)
    return gct.describe(read_delimited(layout, decimal), size)


def _read_geo(text: Text, expected: Expected, decimal: str | None) -> Table:
    preamble = geo.read_preamble(text)
    if expected.samples and preamble.sheet is not None:  # Only the sheet is wanted.
        return preamble.sheet
    expected = replace(expected, headings=geo.HEADINGS, samples=(), features=())
    layout = find_layout(geo.table_text(text, preamble), expected)
    return geo.describe(read_delimited(layout, decimal), preamble)


def _read_tassel(text: Text, expected: Expected, decimal: str | None) -> Table:
    preamble = tassel.read_preamble(text)
    expected = replace(expected, samples=(), features=(), plink=True)
    layout = find_layout(tassel.table_text(text, preamble), expected)
    return tassel.describe(read_delimited(layout, decimal), preamble)
