"""The target, covariates, groups and weights, found by heading in whichever sheet has them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.inputs.fields import is_missing
from tarp_gpu.inputs.files.base import Data
from tarp_gpu.inputs.files.options import split_names
from tarp_gpu.messages import examples
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.plink import default_trait, is_sample_file
from tarp_gpu.readers.tables.sheets import Sheet, stands_in

_CATEGORY_HEADING = re.compile(
    r"(batch|site|cent(er|re)|plate|lane|run|block|field|farm|herd|location|cohort|group)(id|no)?"
)
_MOST_CODES = 12


@dataclass(frozen=True)
class Column:
    sheet: Sheet
    index: int
    name: str

    def categories(self) -> np.ndarray:
        """As text, in which 1 and 1.0 are the same."""
        values = self.sheet.values(self.index, lenient=True)
        if values.dtype == object:
            return values
        return np.array([cells.spell(value) or np.nan for value in values], dtype=object)

    def covariate(self) -> np.ndarray:
        """Numbers, with TRUE as 1, or else categories."""
        if self.index in self.sheet.table.factors:
            return self.categories()
        advice = f"Mend it, or if these are categories give --categorical {self.name}."
        if self.sheet.has_words(self.index):
            return self.sheet.values(self.index, advice)
        values = self.sheet.numbers(self.index)
        codes = np.unique(values[~np.isnan(values)])
        few = len(codes) <= _MOST_CODES or _CATEGORY_HEADING.fullmatch(cells.bare(self.name))
        if few and 2 < len(codes) <= len(values) // 2 and (codes == codes.round()).all():
            warnings.warn(
                f"The covariate {self.name!r} has {len(codes)} whole values, which get one slope. "
                f"If they are codes of categories, give --categorical {self.name}.",
                stacklevel=1,
            )
        return values

    def require_all(self, values: np.ndarray, samples: Sequence[str] | None) -> None:
        """To predict, no sample can be left out."""
        table, rows = self.sheet.table, self.sheet.rows
        if samples is not None and (rows < 0).any():
            absent = (samples[i] for i in np.flatnonzero(rows < 0).tolist())
            raise ValueError(f"{table.path} lacks the samples {examples(absent)}.")
        for row in rows[is_missing(values)][:1]:
            raise ValueError(
                f"{table.place(row, self.index)}: the value is missing. A covariate needs a value "
                "in every row."
            )


def expand(data: Data, entries: Sequence[str]) -> list[str]:
    """A heading may itself have a comma."""
    sheets = _sheets(data)
    names = (
        [entry] if any(sheet.table.has(entry) for sheet in sheets) else split_names(entry)
        for entry in entries
    )
    return list(dict.fromkeys(name for each in names for name in each))


def find_column(data: Data, name: str, lone: Sequence[Sheet] = ()) -> Column:
    """A sheet among `lone` that has one column and no header gives it under any name."""
    given = [*data.pheno, *data.covar]
    # A phenotype file takes the place of the traits in a .fam or .psam.
    sheets = [sheet for sheet in _sheets(data) if sheet.table.has(name)]
    sheets = [sheet for sheet in sheets if not _is_outranked(sheet, data)] or sheets
    found = [Column(sheet, sheet.table.find([name])[0], name) for sheet in sheets]
    for other in found[1:]:
        _require_agreement(found[0], other)
    if found:
        first = found[0]
        return Column(first.sheet, first.index, first.sheet.table.names[first.index])
    if (sheet := next((s for s in lone if stands_in(s, name)), None)) is not None:
        return Column(sheet, sheet.only_trait(), name)
    if given or (data.own and not is_sample_file(data.own[0].table.path)):
        (given or data.own)[0].table.find([name])
    raise ValueError(f"The column {name!r} needs a table about the samples: give it with --pheno.")


def find_targets(data: Data, entries: Sequence[str]) -> list[Column]:
    names = expand(data, entries)
    lone = data.pheno if len(names) == 1 else []
    return [find_column(data, name, lone) for name in names] or [_default_target(data)]


def _default_target(data: Data) -> Column:
    sheets = data.pheno or data.own
    if not sheets:
        raise ValueError(
            f"{data.files.data[0]} holds only predictors. Give the target in a table, as --pheno."
        )
    if len(data.pheno) > 1:
        raise ValueError("With several --pheno files, name the column to predict with --target.")
    sheet = sheets[0]
    is_raw = sheet.table.are_genotypes
    index = sheet.table.find(["PHENOTYPE"])[0] if is_raw else default_trait(sheet)
    return Column(sheet, index, sheet.table.names[index])


def find_covariates(data: Data, names: Sequence[str], others: Sequence[str]) -> list[Column]:
    """Those named, or else every column of the `--covar` files that has no other use."""
    if not names:
        used = set(map(cells.fold, others))
        headings = [sheet.table.names[j] for sheet in data.covar for j in sheet.traits]
        names = list(dict.fromkeys(name for name in headings if cells.fold(name) not in used))
    found = {(id(c.sheet), c.index): c for c in (find_column(data, n, data.covar) for n in names)}
    for sheet in data.covar:
        if not any(sheet.table.has(name) or not sheet.table.has_header for name in names):
            warnings.warn(f"No column of {sheet.table.path} is used as a covariate.", stacklevel=1)
    return list(found.values())


def find_groups(data: Data, name: str) -> np.ndarray:
    roster = data.roster
    if cells.bare(name) == "fid" and roster is not None and roster.families is not None:
        return np.array(roster.families, dtype=object)
    column = find_column(data, name)
    return column.sheet.values(column.index, lenient=True)


def _sheets(data: Data) -> list[Sheet]:
    return [*data.pheno, *data.covar, *data.own]


def _is_outranked(sheet: Sheet, data: Data) -> bool:
    return is_sample_file(sheet.table.path) and any(sheet is own for own in data.own)


def _require_agreement(first: Column, other: Column) -> None:
    ours, theirs = first.categories(), other.categories()
    both = ~is_missing(ours) & ~is_missing(theirs)
    if (ours[both] != theirs[both]).any():
        raise ValueError(
            f"{first.sheet.table.path} and {other.sheet.table.path} both have a column "
            f"{first.name!r}, with different values. Rename one of them."
        )
