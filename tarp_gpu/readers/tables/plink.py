"""PLINK's lists of samples, .fam and .psam, and a trait for each of those samples."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.samples import locate
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.delimited import Delimited
from tarp_gpu.readers.tables.formats import Overrides
from tarp_gpu.readers.tables.layout import Expected, find_layout
from tarp_gpu.readers.tables.naming import Roster
from tarp_gpu.readers.tables.rows import Layout, Text
from tarp_gpu.readers.tables.sheets import Sheet, join, numbered_names, read_sheet, stands_in
from tarp_gpu.readers.tables.table import PLINK_MISSING, Table
from tarp_gpu.readers.text import find_encoding

_PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX"]


def read_samples(path: Path) -> list[tuple[str, str]]:
    """The FID and IID of each sample in a .fam or .psam. FID is "0" if the file has none."""
    layout = _sample_layout(path)
    rows = (fields for _, fields in layout.rows())
    if cells.bare(layout.names[0]) == "iid":
        return [("0", fields[0].strip()) for fields in rows]
    return [(fields[0].strip(), fields[1].strip()) for fields in rows]


def read_phenotypes(path: Path, samples: Sequence[tuple[str, str]], name: str | None) -> np.ndarray:
    """A column of a .fam, .psam or phenotype file for these (FID, IID) samples; NaN where missing.

    Numbers come as floats, and any other column as objects.
    """
    roster = Roster([iid for _, iid in samples], [fid for fid, _ in samples])
    if is_sample_file(path):
        sheet = sample_sheet(sample_table(path), roster)
    else:
        headings = [name] if name else []
        table = read_sheet(path, roster.ids, headings, Overrides(), plink=True)
        sheet = join(table, roster, None, headings, numbered_names("PHENO", table))
    names = examples((sheet.table.names[j] for j in sheet.traits), 10) or "none"
    if name is None and len(sheet.traits) != 1 and path.suffix != ".fam":
        raise ValueError(f"Name the phenotype to use: {path} has {names}.")
    if name is None:
        return sheet.trait(default_trait(sheet))
    if not sheet.table.has(name) and stands_in(sheet, name):
        return sheet.trait(sheet.only_trait())
    if not sheet.table.has(name):
        raise ValueError(f"There is no column {name!r}: {path} has {names}.")
    return sheet.trait(sheet.table.find([name])[0])


def is_sample_file(path: Path) -> bool:
    return path.suffix.lower() in (".fam", ".psam")


def sample_table(path: Path) -> Table:
    table = Delimited(_sample_layout(path), None)
    table.missing_code = PLINK_MISSING
    return table


def sample_sheet(table: Table, roster: Roster) -> Sheet:
    """A .fam or .psam, lined up with these samples."""
    own = {j for j, name in enumerate(table.names) if name in (*_PEDIGREE, "SID")}
    families = table.texts(0) if table.names[0] == "FID" else None
    ids = table.texts(table.names.index("IID"))
    if ids == roster.ids and families in (None, roster.families):
        return Sheet(table, np.arange(len(table)), own)  # even if two samples have the same IDs
    rows = locate(
        roster.ids, ids, str(table.path), wanted_families=roster.families, given_families=families
    )
    return Sheet(table, rows, own, len(table) - int((rows >= 0).sum()))


def default_trait(sheet: Sheet) -> int:
    """The only one, or the sixth column of a .fam, which is all that PLINK reads."""
    if sheet.table.names[:5] == _PEDIGREE and not sheet.table.has_header and len(sheet.traits) > 1:
        warnings.warn(
            f"{sheet.table.path} has {len(sheet.traits)} traits, and the first is used. For "
            "another, name PHENO2 and so on, as --target or name=.",
            stacklevel=1,
        )
        return sheet.traits[0]
    return sheet.only_trait()


def _sample_layout(path: Path) -> Layout:
    """A .psam starts with `#FID` or `#IID`, after any other lines with `#`, or else is a .fam."""
    text = Text(path, find_encoding(path))
    start, has_header = 0, False
    for number, line in enumerate(text, 1):
        has_header = line.startswith(("#FID", "#IID"))
        if has_header or (line.strip() and not (line[0] == "#" and path.suffix != ".fam")):
            start = number
            break
    if not start:
        raise ValueError(f"{path} is empty.")
    text = replace(text, is_aside=lambda number, _: number < start)
    layout = find_layout(text, Expected(header=False, plink=True))
    if has_header:
        names = [name.strip().lstrip("#") for name in next(layout.rows())[1]]
        if "IID" not in names[:2]:
            raise ValueError(f"The header of {path} must start with #FID IID, or with #IID.")
        layout = replace(layout, names=names, header_line=start, first_line=start + 1)
        if not any(layout.rows()):
            raise ValueError(f"{path} lists no samples.")
        return layout
    width = len(layout.names)
    if width < 5:
        raise ValueError(f"{path} must have 6 fields on each line, but has {width}.")
    return replace(layout, names=[*_PEDIGREE, *(f"PHENO{k + 1}" for k in range(width - 5))])
