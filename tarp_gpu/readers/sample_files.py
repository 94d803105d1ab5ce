"""The samples of genotypes, from a .fam or .psam, and a phenotype for each of them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.readers.formats import plink
from tarp_gpu.readers.guessing.clues import Expected
from tarp_gpu.readers.guessing.layout import find_layout
from tarp_gpu.readers.joining import join, numbered_headings
from tarp_gpu.readers.opening import read_delimited, read_sheet
from tarp_gpu.readers.options import Overrides
from tarp_gpu.readers.plans import Layout
from tarp_gpu.readers.samples import Roster, match
from tarp_gpu.readers.sheets import Sheet
from tarp_gpu.readers.table import PLINK_MISSING, Table
from tarp_gpu.readers.text import Text, find_encoding

_NOT_TRAITS = (*plink.PEDIGREE, "SID")


def read_samples(path: Path) -> list[tuple[str, str]]:
    """The FID and IID of each sample in a .fam or .psam. FID is "0" if the file has none."""
    return plink.read_ids(_sample_file_layout(path))


def read_phenotypes(path: Path, samples: Sequence[tuple[str, str]], name: str | None) -> np.ndarray:
    """A column of a .fam, .psam or phenotype file for these (FID, IID) samples; NaN where missing.

    Numbers come as floats, and any other column as objects.
    """
    roster = Roster(ids=[iid for _, iid in samples], families=[fid for fid, _ in samples])
    if plink.is_sample_file(path):
        sheet = join_sample_file(read_sample_file(path), roster)
    else:
        headings = [name] if name else []
        table = read_sheet(path, roster.ids, headings, Overrides(), plink=True)
        defaults = numbered_headings("PHENO", table)
        sheet = join(table, roster, asked_id=None, headings=headings, default_headings=defaults)
    return sheet.trait(_phenotype_column(sheet, path, name))


def read_sample_file(path: Path) -> Table:
    """A .fam or .psam as a table."""
    table = read_delimited(_sample_file_layout(path), decimal=None)
    return table.with_missing_code(PLINK_MISSING)


def join_sample_file(table: Table, roster: Roster) -> Sheet:
    """A .fam or .psam, lined up with these samples."""
    name_columns = {j for j, name in enumerate(table.names) if name in _NOT_TRAITS}
    families = table.texts(0) if table.names[0] == "FID" else None
    ids = table.texts(table.names.index("IID"))
    if ids == roster.ids and families in (None, roster.families):
        return Sheet.in_order(table, name_columns)  # even if two samples have the same IDs
    rows = match(roster, Roster(ids, families, str(table.path))).rows
    n_other_rows = len(table) - int((rows >= 0).sum())
    return Sheet(table, rows, name_columns, n_other_rows)


def _sample_file_layout(path: Path) -> Layout:
    text = Text(path, find_encoding(path))
    start = plink.find_start(text)
    text = plink.table_text(text, start)
    layout = plink.specified_layout(text, start)
    if layout is None:
        # The format says whether there is a header, so only the delimiter and width are guessed.
        layout = find_layout(text, Expected(may_have_header=False, plink=True))
    return plink.with_headings(layout, start)


def _phenotype_column(sheet: Sheet, path: Path, name: str | None) -> int:
    if name is None:
        if len(sheet.traits) != 1 and path.suffix != ".fam":
            raise ValueError(f"Name the phenotype to use: {path} has {sheet.list_traits()}.")
        return sheet.default_trait()
    if sheet.table.has(name):
        return sheet.table.find_one(name)
    column = sheet.unheaded_trait(name)
    if column is None:
        raise ValueError(f"There is no column {name!r}: {path} has {sheet.list_traits()}.")
    return column
