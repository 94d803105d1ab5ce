"""Tables that describe samples: sample sheets, phenotype and covariate files, .fam and .psam."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.samples import locate
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.formats import Overrides, read_table
from tarp_gpu.readers.tables.layout import Expected
from tarp_gpu.readers.tables.naming import Roster, find_key, headed_columns
from tarp_gpu.readers.tables.orientation import turn_sheet
from tarp_gpu.readers.tables.spellings import common_spelling
from tarp_gpu.readers.tables.table import PLINK_MISSING, Table


@dataclass(frozen=True)
class Sheet:
    """A table, lined up with the samples of X."""

    table: Table
    rows: np.ndarray  # (n,): each sample's row in the table, or -1
    ids: Collection[int] = ()  # the columns that name samples
    strangers: int = 0  # the rows that belong to no sample

    @property
    def traits(self) -> list[int]:
        """The other columns."""
        return [j for j, name in enumerate(self.table.names) if name and j not in self.ids]

    def only_trait(self) -> int:
        if len(self.traits) != 1:
            names = examples((self.table.names[j] for j in self.traits), 10) or "none"
            raise ValueError(
                f"Name the column to predict with --target: {self.table.path} has {names}."
            )
        return self.traits[0]

    def numbers(self, column: int, if_text: str = "") -> np.ndarray:
        """(n,), with NaN for a sample that is absent or has no value."""
        return self._spread(self.table.numbers(column, self._used, if_text))

    def labels(self, column: int) -> np.ndarray:
        labels, first = self.table.labels(column, self._used), dict[str, str]()
        for label in (each for each in dict.fromkeys(labels) if isinstance(each, str)):
            plain = cells.fold(unicodedata.normalize("NFKC", label)).rstrip(".")
            if first.setdefault(plain, label) != label:
                warnings.warn(
                    f"In {self.table.path}, {self.table.column_name(column)} has {first[plain]!r} "
                    f"and {label!r}, which are kept apart. If they are one, spell them alike.",
                    stacklevel=1,
                )
                break
        return self._spread(labels)

    def has_words(self, column: int) -> bool:
        return bool(np.isinf(self.table.values.take(self._used).read(np.array([column]))).any())

    def values(self, column: int, if_text: str = "", lenient: bool = False) -> np.ndarray:
        """Labels if most cells are words, or with `lenient` if any is, and otherwise numbers."""
        table, used = self.table, self._used
        words, figures = table.count_words(column, used)
        if words and table.missing_code == PLINK_MISSING:  # as in 1, 2 and unknown
            numbers = table.values.take(used).read(np.array([column]))
            lenient |= len(set(numbers[np.isfinite(numbers)]) - {PLINK_MISSING}) <= 2
        if 2 * words > figures or (lenient and (words or self.has_words(column))):
            return self.labels(column)
        return self.numbers(column, if_text)

    def trait(self, column: int, lenient: bool = False) -> np.ndarray:
        """The same, for a column that is to be predicted."""
        values = self.values(column, "For classes, give --task classification.", lenient)
        is_plink = self.table.missing_code == PLINK_MISSING and values.dtype != object
        if is_plink and set(values[~np.isnan(values)]) == {0, 1, 2}:
            warnings.warn(
                f"{self.table.path} has only 0, 1 and 2. If 0 is PLINK's code for missing, "
                "replace it by NA.",
                stacklevel=1,
            )
        return values

    @property
    def _used(self) -> np.ndarray:
        return self.rows[self.rows >= 0]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = np.full(len(self.rows), np.nan, dtype=values.dtype)
        spread[self.rows >= 0] = values
        return spread


def read_sheet(
    path: Path, samples: Collection[str], headings: Sequence[str], overrides: Overrides, plink: bool
) -> Table:
    """A table about these samples. With `plink`, it follows PLINK's conventions."""
    table = read_table(path, Expected(headings, frozenset(samples), plink=plink), overrides)
    table = table.sheet or table
    if plink and table.missing_code is None:
        table.missing_code = PLINK_MISSING
    return table


def join(
    table: Table, roster: Roster, asked: str | None, headings: Sequence[str], unnamed: Sequence[str]
) -> Sheet:
    """By the samples' names. `unnamed` heads the columns of a table that has no header."""
    if asked is None and _is_nameless(table, roster):
        message = f"{table.path} has no header or names, so its rows are taken to be in the order"
        warnings.warn(f"{message} of {roster.owner}. Otherwise, add a column of IDs.", stacklevel=1)
        table.rename(list(unnamed[: len(table.names)]))
        return Sheet(table, np.arange(len(table)))
    table = turn_sheet(table, roster.ids)
    taken = table.find([name for name in headings if table.has_header and table.has(name)])
    column, family = find_key(table, roster, asked, taken)
    ids = {column, *([] if family is None else [family])}
    if table.has_header:
        ids.update(j for j in headed_columns(table) if j not in taken)
        if table.names[column : column + 2][1:] == ["SID"]:  # PLINK 2's third part of a name
            ids.add(column + 1)
    else:
        names = iter(unnamed)
        table.rename(["" if j in ids else next(names) for j in range(len(table.names))])
    given, families = table.texts(column), None if family is None else table.texts(family)
    if given == list(roster.ids) and len(set(given)) < len(given) and roster.families is None:
        return Sheet(table, np.arange(len(given)), ids)  # scans, with a row for each on both sides
    named = np.flatnonzero([bool(name) for name in given])
    families = families and [families[i] for i in named]
    rows = _locate(table, roster, *_as_exported(table, roster, [given[i] for i in named], families))
    rows = np.where(rows >= 0, named[rows], -1)
    return Sheet(table, rows, ids, len(table) - len(set(rows[rows >= 0])))


def _is_nameless(table: Table, roster: Roster) -> bool:
    """As GEMMA has them: a row of numbers for each sample, whose first could not be IDs."""
    if table.has_header or len(table) != len(roster.ids):
        return False
    lead = table.values.read(np.arange(min(2, len(table.names) - 1)))
    if np.isinf(lead).any():
        return False
    keys = (lead[:, :k] for k in range(1, lead.shape[1] + 1))
    return not any(
        2 * len(np.unique(key[(key == key.round()).all(axis=1)], axis=0)) > len(table)
        for key in keys
    )


def _as_exported(
    table: Table, roster: Roster, given: list[str], families: list[str] | None
) -> tuple[list[str], list[str] | None]:
    """PLINK names the samples of a VCF as FID_IID."""
    if families is None or roster.families is not None or set(given) & set(roster.ids):
        return given, families
    pasted = list(map("{}_{}".format, families, given))
    if set(pasted).isdisjoint(roster.ids):
        return given, families
    warnings.warn(f"The samples of {table.path} are joined as FID_IID.", stacklevel=1)
    return pasted, None


def _locate(
    table: Table, roster: Roster, given: list[str], families: list[str] | None
) -> np.ndarray:
    spelling = common_spelling(roster.ids, given)
    if spelling is not cells.composed:
        theirs = {spelling(name): name for name in given}
        pairs = ((name, theirs.get(spelling(name), name)) for name in roster.ids)
        one, other = next(pair for pair in pairs if pair[0] != pair[1])
        warnings.warn(
            f"{table.path} spells the samples' names another way: its {other!r} is taken as "
            f"{one!r}, and so on.",
            stacklevel=1,
        )
        roster = replace(roster, ids=list(map(spelling, roster.ids)))
    return locate(
        list(map(cells.composed, roster.ids)),
        list(map(spelling, given)),
        str(table.path),
        wanted_families=roster.families,
        given_families=families,
        owner=roster.owner,
        repeats=True,
    )


def numbered_names(prefix: str, table: Table, start: int = 1) -> list[str]:
    """PLINK's names for columns that have none: PHENO1, PHENO2."""
    return [f"{prefix}{k}" for k in range(start, start + len(table.names))]


def stands_in(sheet: Sheet, name: str) -> bool:
    """Whether this is a file without a header, whose one trait may go by any name."""
    if sheet.table.has_header or len(sheet.traits) != 1:
        return False
    if cells.fold(name)[:5] == "pheno" and name[5:].isdecimal():
        return False
    message = f"{sheet.table.path} has no header: its one phenotype is taken as {name!r}."
    warnings.warn(message, stacklevel=1)
    return True
