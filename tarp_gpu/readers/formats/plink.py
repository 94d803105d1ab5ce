"""PLINK's lists of samples: a .psam, which has a header, and a .fam, which has none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from tarp_gpu.readers.headings import bare
from tarp_gpu.readers.plans import Layout
from tarp_gpu.readers.rows import read_rows
from tarp_gpu.readers.text import Text

PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX"]  # the first columns of a .fam
_NO_FAMILY = "0"  # PLINK's FID for a sample that has none


@dataclass(frozen=True)
class Start:
    """The first line of a sample file that is not empty or a comment."""

    line: int
    is_header: bool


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


def with_headings(layout: Layout, start: Start) -> Layout:
    """From a layout that has no header, one with the file's own headings or with PLINK's."""
    if start.is_header:
        return _with_psam_header(layout, start.line)
    return _with_fam_headings(layout)


def read_ids(layout: Layout) -> list[tuple[str, str]]:
    """The FID and IID of each sample."""
    if bare(layout.names[0]) == "iid":
        return [(_NO_FAMILY, fields[0].strip()) for _, fields in read_rows(layout)]
    return [(fields[0].strip(), fields[1].strip()) for _, fields in read_rows(layout)]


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
