"""PLINK's lists of samples: a .psam, which has a header, and a .fam, which has none."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from tarp_gpu.messages import warn
from tarp_gpu.readers.cells import is_value
from tarp_gpu.readers.headings import bare
from tarp_gpu.readers.plans import Layout
from tarp_gpu.readers.rows import read_rows
from tarp_gpu.readers.text import Text

PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX"]  # the first columns of a .fam
_NO_FAMILY = "0"  # PLINK's FID for a sample that has none
_FAM_WIDTH = len(PEDIGREE) + 1

_FIELD = re.compile(r"[^ \t\r\n]+")
_ENCLOSED = re.compile(r'(?<!\S)"[^"]*"(?!\S)')  # a field in quotes, as R and pandas write one


@dataclass(frozen=True)
class Start:
    """The first line of a sample file that is not empty or a comment."""

    line: int
    is_header: bool


@dataclass(frozen=True)
class _PlinkText(Text):
    """Lines that are split as PLINK does it, and given with tabs and quotes as a table has them."""

    width: int = 0  # Any further fields are left out.

    def __iter__(self) -> Iterator[str]:
        for fields in self.split_lines():
            line = "\t".join(fields)
            if '"' in line:
                line = "\t".join(map(_quoted, fields))
            yield line + "\n"

    def split_lines(self) -> Iterator[list[str]]:
        for line in super().__iter__():
            yield _split(line)[: self.width]


def is_sample_file(path: Path) -> bool:
    return path.suffix.lower() in (".fam", ".psam")


def find_start(text: Text) -> Start:
    """A .psam starts with `#FID` or `#IID`, after any other lines with `#`, or else is a .fam."""
    may_have_comments = text.path.suffix != ".fam"
    for number, line in enumerate(text, 1):
        if line.startswith(("#FID", "#IID")):
            return Start(number, is_header=True)
        is_comment = may_have_comments and line.startswith("#")
        if line.strip() and not is_comment:
            return Start(number, is_header=False)
    raise ValueError(f"{text.path} is empty.")


def table_text(text: Text, start: Start) -> Text:
    """The lines of the table alone."""
    return replace(text, is_aside=lambda number, _: number < start.line)


def specified_layout(text: Text, start: Start) -> Layout | None:
    """The layout of `table_text`, with no header yet, if only tabs and spaces delimit its fields.

    None for a table that another program saved, with commas, quotes or spaces in its cells.
    """
    lines = [line for line in text if line.strip()]
    widths = [len(_split(line)) for line in lines]
    if start.is_header:
        width = widths[0]
        is_whole = "IID" in _split(lines[0].lstrip("#"))[:2] and min(widths) == width
    else:
        width = min(widths)
        is_whole = width >= _FAM_WIDTH or width == max(widths) == len(PEDIGREE)
    if not is_whole or _is_quoted(lines[1:] if start.is_header else lines):
        return None
    if max(widths) > width:
        if _is_table_by_tabs(lines):
            return None
        if not start.is_header:  # The cause may as well be a space in an ID.
            warn(
                f"The lines of {text.path} have from {width} to {max(widths)} fields. The first "
                f"{width} of each are read."
            )
    return Layout(
        _PlinkText(text.path, text.encoding, is_aside=text.is_aside, width=width),
        delimiter="\t",
        header_line=None,
        first_line=start.line,
        names=("",) * width,
        text_columns=(),
    )


def with_headings(layout: Layout, start: Start) -> Layout:
    """From a layout that has no header, one with the file's own headings or with PLINK's."""
    if start.is_header:
        return _with_psam_header(layout, start.line)
    return _with_fam_headings(layout)


def read_ids(layout: Layout) -> list[tuple[str, str]]:
    """The FID and IID of each sample."""
    rows: Iterator[list[str]]
    if isinstance(layout.text, _PlinkText):  # quicker, as there are no quotes to undo
        rows = filter(None, islice(layout.text.split_lines(), layout.first_line - 1, None))
    else:
        rows = (row.fields for row in read_rows(layout))
    if bare(layout.names[0]) == "iid":
        return [(_NO_FAMILY, fields[0].strip()) for fields in rows]
    return [(fields[0].strip(), fields[1].strip()) for fields in rows]


def _split(line: str) -> list[str]:
    """`str.split` is quicker, but also splits at the likes of a no-break space."""
    return line.split() if line.isascii() else _FIELD.findall(line)


def _quoted(field: str) -> str:
    return '"' + field.replace('"', '""') + '"' if '"' in field else field


def _is_quoted(lines: list[str]) -> bool:
    """Whether quotes enclose fields: one on every line, or one that has a space in it."""
    enclosed = [_ENCLOSED.findall(line) for line in lines if '"' in line]
    if len(enclosed) == len(lines) and all(enclosed):
        return True
    return any(" " in field for fields in enclosed for field in fields)


def _is_table_by_tabs(lines: list[str]) -> bool:
    """Whether tabs alone make a table, in which a cell is empty or has a space in it."""
    n_tabs = max(line.rstrip().count("\t") for line in lines)
    if not n_tabs or any(line.count("\t") < n_tabs for line in lines):
        return False
    for line in lines:
        *cells, last = [_split(cell) for cell in line.split("\t")[: n_tabs + 1]]
        if not last or any(len(words) != 1 for words in cells):
            return True
        if len(last) > 1 and not is_value(last[0]):  # After a number, they are extra fields.
            return True
    return False


def _with_psam_header(layout: Layout, header_line: int) -> Layout:
    path = layout.text.path
    header = next(read_rows(layout))
    names = tuple(name.strip().lstrip("#") for name in header.fields)
    if "IID" not in names[:2]:
        raise ValueError(f"The header of {path} must start with #FID IID, or with #IID.")
    layout = replace(layout, names=names, header_line=header_line, first_line=header_line + 1)
    if next(read_rows(layout), None) is None:
        raise ValueError(f"{path} lists no samples.")
    return layout


def _with_fam_headings(layout: Layout) -> Layout:
    width = len(layout.names)
    n_traits = width - len(PEDIGREE)
    if n_traits < 0:
        raise ValueError(f"{layout.text.path} must have 6 fields on each line, but has {width}.")
    traits = [f"PHENO{number}" for number in range(1, n_traits + 1)]
    return replace(layout, names=(*PEDIGREE, *traits))
