"""Which format a file has, going by its content and not by its name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from tarp_gpu.readers.formats.workbook import Worksheet
from tarp_gpu.readers.headings import fold
from tarp_gpu.readers.plans import Dialect, FileFormat
from tarp_gpu.readers.table import PLINK_MISSING, Conventions
from tarp_gpu.readers.text import ZIP_START, Text

_HEAD_BYTES = 8  # enough for each format's signature
_LINE_START = 100  # characters, within which a line shows its dialect
_GCT_VERSION = re.compile(r"#1\.[23](?![\d.])")
_BED_HEADINGS = re.compile(r"#?chr(om|omosome)?\W+start\W+end\W", re.IGNORECASE)
_GEO_STARTS = ("!Series_", "!Sample_", "!series_matrix", "^DATABASE", "^DATASET")
_TASSEL_TAG = re.compile(r"<(phenotype|trait|covariate|numeric|marker|data|factor)>", re.IGNORECASE)
_FEATURE_COUNTS_HEADINGS = ["geneid", "chr", "start", "end", "strand", "length"]
_PLINK_ID_HEADINGS = ["fid", "iid"]
_PLINK_RAW_HEADINGS = [*_PLINK_ID_HEADINGS, "pat", "mat", "sex", "phenotype"]
_MOST_ROWS_OF_NOTES = 3  # A worksheet with more rows of several cells holds a table.


def find_format(file: Path, part: str | None) -> FileFormat:
    """`part` is the worksheet or layer that is asked for, which Parquet cannot have."""
    if not file.is_file():  # Reading a pipe here would lose its start.
        return FileFormat.TEXT
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(b"PAR1") and not part:
        return FileFormat.PARQUET
    if head.startswith(b"\x89HDF"):
        return FileFormat.H5AD
    if head.startswith(ZIP_START):
        return FileFormat.WORKBOOK
    return FileFormat.TEXT


def find_worksheet(worksheets: Iterable[Worksheet]) -> Worksheet | None:
    """The first that is more than a few notes, or else the fullest. None if all are empty."""
    fullest = None
    most_cells = 0
    for worksheet in worksheets:
        if sum(len(row) > 1 for row in worksheet.rows) > _MOST_ROWS_OF_NOTES:
            return worksheet
        n_cells = sum(map(len, worksheet.rows))
        if n_cells > most_cells:
            fullest = worksheet
            most_cells = n_cells
    return fullest


def find_dialect(text: Text) -> Dialect:
    starts = (line[:_LINE_START].lstrip('"') for line in text if line.strip())
    first = next(starts, "")
    if _GCT_VERSION.match(first):
        return Dialect.GCT
    if _BED_HEADINGS.match(first):
        return Dialect.BED
    if first.startswith(_GEO_STARTS):
        return Dialect.GEO
    uncommented = (start for start in chain([first], starts) if not start.startswith("#"))
    if _TASSEL_TAG.match(next(uncommented, "")):
        return Dialect.TASSEL
    return Dialect.PLAIN


def find_conventions(names: Sequence[str]) -> Conventions:
    """featureCounts and PLINK write plain tables, which are known by their first headings."""
    if _starts_with(names, _FEATURE_COUNTS_HEADINGS):
        annotations = frozenset(range(len(_FEATURE_COUNTS_HEADINGS)))
        return Conventions(features_in_rows=True, annotation_columns=annotations)
    if _starts_with(names, _PLINK_RAW_HEADINGS):
        annotations = frozenset(range(len(_PLINK_RAW_HEADINGS)))
        return Conventions(
            are_genotypes=True, annotation_columns=annotations, missing_code=PLINK_MISSING
        )
    if _starts_with(names, _PLINK_ID_HEADINGS):
        return Conventions(missing_code=PLINK_MISSING)
    return Conventions()


def _starts_with(names: Sequence[str], headings: list[str]) -> bool:
    return [fold(name) for name in names[: len(headings)]] == headings
