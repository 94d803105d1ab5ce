"""What a model remembers of its variants: enough to find them again without its training files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tarp_gpu.readers.genotypes.source import Genotypes
from tarp_gpu.readers.genotypes.stores import Held
from tarp_gpu.readers.genotypes.variants import tidy
from tarp_gpu.readers.genotypes.variants.catalogue import Catalogue, Map
from tarp_gpu.readers.genotypes.variants.fields import NEWLINE, NO_PLACE
from tarp_gpu.readers.genotypes.variants.hashing import among, occurrences
from tarp_gpu.readers.genotypes.variants.listing import Listing

ABSENT = -1  # in place of the match of a variant that has none

_FIELD_OF_HEADING = {
    "ID": tidy.ID,
    "counted_allele": tidy.COUNTED,
    "other_allele": tidy.OTHER,
    "chromosome": tidy.CHROMOSOME,
    "position": tidy.POSITION,
}


@dataclass(frozen=True)
class Variants:
    """The variants of some columns. Millions of them cost no more than their text.

    A rival is another training variant at the place of one of these. It is remembered so that it
    can claim its own match in a new file. Format version 1 has neither `rivals` nor `unique`,
    and its text is that of the .bim.
    """

    columns: np.ndarray  # increasing
    text: np.ndarray  # uint8: a tidy line for each column, and then one for each rival
    rivals: np.ndarray | None = None  # their columns, increasing
    unique: np.ndarray | None = None  # for each line: no other training variant has its ID

    @classmethod
    def from_version_1(cls, columns: np.ndarray, text: np.ndarray) -> Variants:
        return cls.from_document({"columns": columns, "text": text})

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Variants:
        variants = cls(**document)
        if not variants._is_consistent():
            raise ValueError("The variants' lines do not agree with their columns.")
        return variants

    def _is_consistent(self) -> bool:
        n_lines = len(self.columns)
        if self.rivals is not None:
            n_lines += len(self.rivals)
        if self.text.dtype != np.uint8 or np.count_nonzero(self.text == NEWLINE) != n_lines:
            return False
        if (np.diff(self.columns) <= 0).any():
            return False
        if self.rivals is None:
            return self.unique is None
        return self.unique is not None and self.unique.shape == (n_lines,)

    def to_document(self) -> dict[str, Any]:
        """Arrays by name. These names are part of the saved format."""
        arrays = {
            "columns": self.columns,
            "text": self.text,
            "rivals": self.rivals,
            "unique": self.unique,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def catalogue(self) -> Catalogue:
        """The columns' variants, and then the rivals."""
        listing = Listing(Held(self.text.tobytes()), "The model's list of variants")
        return Catalogue([listing])

    def column_lines(self) -> np.ndarray:
        """The tidy lines of the columns, without those of the rivals."""
        n_columns = len(self.columns)
        if self.rivals is None:  # format version 1, whose text is not tidy
            return self.catalogue().select(np.arange(n_columns))
        if not len(self.rivals):
            return self.text
        last_newline = np.flatnonzero(self.text == NEWLINE)[n_columns - 1]
        return self.text[: last_newline + 1]

    def blocks(self) -> Iterator[dict[str, list[str]]]:
        """Each variant's ID, alleles and place, in the order of `columns`, thousands at a time."""
        remaining = len(self.columns)
        for fields in self.catalogue().fields():
            count = min(remaining, len(fields))  # any further lines are the rivals'
            remaining -= count
            yield {
                heading: fields.strings(field)[:count]
                for heading, field in _FIELD_OF_HEADING.items()
            }


def remember_variants(genotypes: Genotypes, columns: np.ndarray, each: Map = map) -> Variants:
    """The variants of these increasing columns, and their rivals. `each` runs the parsing."""
    catalogue = genotypes.catalogue
    ids, places = catalogue.identities(each)

    used_places = places[columns]
    used_places = used_places[used_places != NO_PLACE]
    rivals = np.setdiff1d(among(places, used_places), columns, assume_unique=True)

    remembered_ids = ids[np.concatenate([columns, rivals])]
    # Narrowing the pool first spares a sort of every ID.
    unique = occurrences(remembered_ids, ids[among(ids, remembered_ids)]) == 1

    text = np.concatenate([catalogue.select(columns, each), catalogue.select(rivals, each)])
    return Variants(columns=columns, text=text, rivals=rivals, unique=unique)
