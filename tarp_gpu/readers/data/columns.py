"""A column about the samples, found by its heading in whichever sheet has it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.cells import spell
from tarp_gpu.readers.data.base import Data
from tarp_gpu.readers.formats.plink import is_sample_file
from tarp_gpu.readers.headings import bare
from tarp_gpu.readers.options import split_names
from tarp_gpu.readers.samples import Roster
from tarp_gpu.readers.sheets import Sheet, has_value

# Whole numbers may be codes of categories if they are no more than this many, or so headed.
_MOST_CODES = 12
_CATEGORY_HEADING = re.compile(
    r"(batch|site|cent(er|re)|plate|lane|run|block|field|farm|herd|location|cohort|group)(id|no)?"
)


@dataclass(frozen=True)
class Column:
    """One column of a sheet. Its values are (n,), in the order of X, with NaN where missing."""

    sheet: Sheet
    index: int
    name: str

    def categories(self) -> np.ndarray:
        """As text, in which 1 and 1.0 are the same."""
        values = self.sheet.values(self.index, lenient=True)
        if values.dtype == object:
            return values
        return np.array([spell(value) or np.nan for value in values], dtype=object)

    def covariate(self) -> np.ndarray:
        """Numbers, with TRUE as 1, or else categories."""
        if self.index in self.sheet.table.conventions.factors:
            return self.categories()
        if self.sheet.has_words(self.index):
            advice = f"Mend it, or if these are categories give --categorical {self.name}."
            return self.sheet.values(self.index, advice)
        values = self.sheet.numbers(self.index)
        self._note_codes(values)
        return values

    def first_place(self, is_flagged: np.ndarray) -> str:
        """The cell of the first sample that is flagged, for a message."""
        row = self.sheet.rows[is_flagged][0]
        return self.sheet.table.place(row, self.index)

    def require_all(self, values: np.ndarray, roster: Roster | None) -> None:
        """To predict, no sample can be left out."""
        remedy = (
            f"Give each sample's {self.name!r}, take those that have none out of DATA, or fit "
            "again without this covariate."
        )
        absent = np.flatnonzero(self.sheet.rows < 0).tolist()
        if absent and roster is not None:
            names = examples(roster.ids[sample] for sample in absent)
            raise ValueError(f"{self.sheet.table.path} lacks the samples {names}. {remedy}")
        is_missing = ~has_value(values)
        if is_missing.any():
            raise ValueError(
                f"{self.first_place(is_missing)}: the value is missing. A covariate needs a value "
                f"in every row. {remedy}"
            )

    def _note_codes(self, values: np.ndarray) -> None:
        """Two codes need no note, as a slope gives each its own mean."""
        codes = np.unique(values[~np.isnan(values)])
        are_few = len(codes) <= _MOST_CODES
        is_headed_as_category = _CATEGORY_HEADING.fullmatch(bare(self.name))
        if not (are_few or is_headed_as_category):
            return
        recur = len(codes) <= len(values) // 2
        if len(codes) > 2 and recur and (codes == codes.round()).all():
            warn(
                f"The covariate {self.name!r} has {len(codes)} whole values, which get one slope. "
                f"If they are codes of categories, give --categorical {self.name}."
            )


def split_entries(data: Data, entries: Sequence[str]) -> list[str]:
    """The headings in an option's entries, which split at commas unless a sheet has them whole."""
    headings = []
    for entry in entries:
        if has_column(data, entry):
            headings.append(entry)
        else:
            headings += split_names(entry)
    return list(dict.fromkeys(headings))


def has_column(data: Data, name: str) -> bool:
    return bool(_sheets_having(data, name))


def find_column(data: Data, name: str, unheaded: Sequence[Sheet] = ()) -> Column:
    """The column of this heading. If several sheets have it, they must agree.

    If none does, a sheet among `unheaded` that has one trait and no header gives that.
    """
    sheets = _sheets_having(data, name)
    # A phenotype file takes the place of the traits in the genotypes' .fam or .psam.
    preferred = [sheet for sheet in sheets if not _is_embedded_sample_file(data, sheet)]
    columns = [Column(sheet, sheet.table.find_one(name), name) for sheet in preferred or sheets]
    if columns:
        first, *others = columns
        for other in others:
            _require_agreement(first, other)
        return replace(first, name=first.sheet.table.names[first.index])

    for sheet in unheaded:
        index = sheet.unheaded_trait(name)
        if index is not None:
            return Column(sheet, index, name)
    searched = data.given_sheets or data.embedded
    if searched and not _is_embedded_sample_file(data, searched[0]):
        searched[0].table.find_one(name)  # raises the error that lists its headings
    raise ValueError(f"The column {name!r} needs a table about the samples: give it with --pheno.")


def _sheets_having(data: Data, name: str) -> list[Sheet]:
    return [sheet for sheet in (*data.given_sheets, *data.embedded) if sheet.table.has(name)]


def _is_embedded_sample_file(data: Data, sheet: Sheet) -> bool:
    return sheet in data.embedded and is_sample_file(sheet.table.path)


def _require_agreement(first: Column, other: Column) -> None:
    first_values = first.categories()
    other_values = other.categories()
    in_both = has_value(first_values) & has_value(other_values)
    if (first_values[in_both] != other_values[in_both]).any():
        raise ValueError(
            f"{first.sheet.table.path} and {other.sheet.table.path} both have a column "
            f"{first.name!r}, with different values. Rename one of them."
        )
