"""A table about samples, once it is lined up with X: its columns as numbers or as labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.formats.plink import PEDIGREE
from tarp_gpu.readers.headings import fold
from tarp_gpu.readers.samples import Records
from tarp_gpu.readers.table import PLINK_MISSING, Table

_SHOWN_TRAITS = 10  # in a message


@dataclass(frozen=True, eq=False)
class Sheet:
    """A sample sheet, a phenotype or covariate file, a .fam or a .psam.

    Its columns come as (n,) arrays in the order of X, with NaN for a sample that is absent or has
    no value. Numbers are floats, and labels are objects. Where DATA has several records for a
    sample, they have an entry for each record instead.
    """

    table: Table
    rows: np.ndarray  # (n,): each sample's row in the table, or -1
    name_columns: Collection[int] = ()  # those that say which sample a row is about
    n_other_rows: int = 0  # those that belong to no sample of X
    records: Records | None = None  # If it repeats samples, `rows` has an entry for each of these.
    key_column: int | None = None  # the one by which it was joined

    @classmethod
    def in_order(cls, table: Table, name_columns: Collection[int] = ()) -> Sheet:
        """For a table whose rows are the samples of X, in its order."""
        return cls(table, np.arange(len(table)), name_columns)

    # Which column

    @property
    def traits(self) -> list[int]:
        """The columns that have a heading, and do not name samples."""
        names = self.table.names
        return [j for j, name in enumerate(names) if name and j not in self.name_columns]

    def list_traits(self) -> str:
        """Their headings, for a message."""
        return examples((self.table.names[j] for j in self.traits), _SHOWN_TRAITS) or "none"

    def only_trait(self) -> int:
        if len(self.traits) != 1:
            raise ValueError(
                f"Name the column to predict with --target: {self.table.path} has "
                f"{self.list_traits()}."
            )
        return self.traits[0]

    def default_trait(self) -> int:
        """The only trait, or the sixth column of a .fam, which is all that PLINK reads."""
        is_fam = not self.table.has_header and self.table.names[: len(PEDIGREE)] == PEDIGREE
        if is_fam and len(self.traits) > 1:
            warn(
                f"{self.table.path} has {len(self.traits)} traits, and the first is used. For "
                "another, name PHENO2 and so on, as --target or name=."
            )
            return self.traits[0]
        return self.only_trait()

    def unheaded_trait(self, name: str) -> int | None:
        """The one trait of a file without a header, which goes by any name but another PHENOk."""
        if self.table.has_header or len(self.traits) != 1:
            return None
        if fold(name).startswith("pheno") and name[len("pheno") :].isdecimal():
            return None
        warn(f"{self.table.path} has no header: its one phenotype is taken as {name!r}.")
        return self.traits[0]

    # Its values

    def numbers(self, column: int, if_text: str = "") -> np.ndarray:
        """A word is an error, which ends with the advice `if_text`."""
        return self._spread(self.table.numbers(column, self._used_rows, if_text))

    def labels(self, column: int) -> np.ndarray:
        labels = self.table.labels(column, self._used_rows)
        self._note_similar_labels(column, labels)
        return self._spread(labels)

    def has_words(self, column: int) -> bool:
        return bool(np.isinf(self._unchecked_numbers(column)).any())

    def values(self, column: int, if_text: str = "", lenient: bool = False) -> np.ndarray:
        """Labels if most cells are words, or with `lenient` if any is, and otherwise numbers."""
        words, with_digits = self.table.count_cells(column, self._used_rows)
        if 2 * words > with_digits:
            return self.labels(column)
        if lenient and (words or self.has_words(column)):
            return self.labels(column)
        if words and self._has_plink_classes(column):  # as in 1, 2 and unknown
            return self.labels(column)
        return self.numbers(column, if_text)

    def trait(self, column: int, lenient: bool = False) -> np.ndarray:
        """The `values` of a column that is to be predicted."""
        values = self.values(column, "Mend it, or for classes give --task classification.", lenient)
        are_plink_numbers = self.table.follows_plink and values.dtype != object
        if are_plink_numbers and set(values[~np.isnan(values)]) == {0, 1, 2}:
            warn(
                f"{self.table.path} has only 0, 1 and 2. If 0 is PLINK's code for missing, "
                "replace it by NA."
            )
        return values

    @property
    def _used_rows(self) -> np.ndarray:
        return self.rows[self.rows >= 0]

    def _unchecked_numbers(self, column: int) -> np.ndarray:
        return self.table.values.take(self._used_rows).column(column)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each sample that the table has, to one for each sample of X."""
        spread = np.full(len(self.rows), np.nan, dtype=values.dtype)
        spread[self.rows >= 0] = values
        return spread

    def _has_plink_classes(self, column: int) -> bool:
        """Whether the numbers in a column of a PLINK file are at most two codes."""
        if not self.table.follows_plink:
            return False
        numbers = self._unchecked_numbers(column)
        codes = set(numbers[np.isfinite(numbers)]) - {PLINK_MISSING}
        return len(codes) <= 2

    def _note_similar_labels(self, column: int, labels: np.ndarray) -> None:
        """Of the first two that differ only as `Male` and `male.` do."""
        first_spelling_of: dict[str, str] = {}
        for label in dict.fromkeys(labels):
            if not isinstance(label, str):
                continue
            plain = fold(unicodedata.normalize("NFKC", label)).rstrip(".")
            first_spelling = first_spelling_of.setdefault(plain, label)
            if first_spelling != label:
                warn(
                    f"In {self.table.path}, {self.table.column_name(column)} has "
                    f"{first_spelling!r} and {label!r}, which are kept apart. If they are one, "
                    "spell them alike."
                )
                return


def has_value(values: np.ndarray) -> np.ndarray:
    """Which entries of a sheet's column, whether numbers or labels, are not NaN."""
    return values == values
