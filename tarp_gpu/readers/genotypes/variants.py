"""What a model remembers of its variants: enough to find them in any file, without the first."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tarp_gpu.readers.genotypes import fields
from tarp_gpu.readers.genotypes.listing import Catalogue, Listing, Map
from tarp_gpu.readers.genotypes.source import Genotypes
from tarp_gpu.readers.genotypes.stores import Held

_HEADINGS = {
    "ID": fields.ID,
    "counted_allele": fields.COUNTED,
    "other_allele": fields.OTHER,
    "chromosome": fields.CHROMOSOME,
    "position": fields.POSITION,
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
        lines = len(variants.columns) + (0 if variants.rivals is None else len(variants.rivals))
        if (
            variants.text.dtype != np.uint8
            or np.count_nonzero(variants.text == ord("\n")) != lines
            or (np.diff(variants.columns) <= 0).any()
            or (variants.rivals is None) != (variants.unique is None)
            or (variants.unique is not None and variants.unique.shape != (lines,))
        ):
            raise ValueError("The variants' lines do not agree with their columns.")
        return variants

    def to_document(self) -> dict[str, Any]:
        """Arrays by name. These names are part of the saved format."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def catalogue(self) -> Catalogue:
        """The columns' variants, and then the rivals."""
        return Catalogue([Listing(Held(self.text.tobytes()), "The model's list of variants")])

    def own_lines(self) -> np.ndarray:
        """The tidy lines of the columns alone."""
        if self.rivals is None:
            return self.catalogue().select(np.arange(len(self.columns)))
        if not len(self.rivals):
            return self.text
        return self.text[: np.flatnonzero(self.text == ord("\n"))[len(self.columns) - 1] + 1]

    def blocks(self) -> Iterator[dict[str, list[str]]]:
        """Each variant's ID, alleles and place, in the order of `columns`, thousands at a time."""
        left = len(self.columns)
        for block in self.catalogue().fields():
            cells = block.tidy().tobytes().decode(errors="replace").replace("\n", "\t").split("\t")
            count, left = min(left, len(block)), max(0, left - len(block))
            yield {heading: cells[field : 5 * count : 5] for heading, field in _HEADINGS.items()}


def remember_variants(genotypes: Genotypes, columns: np.ndarray, each: Map = map) -> Variants:
    ids, places = genotypes.catalogue.keys(each)
    known = places[columns][places[columns] != fields.NO_PLACE]
    rivals = np.setdiff1d(fields.among(places, known), columns, assume_unique=True)
    names = ids[np.concatenate([columns, rivals])]
    unique = fields.occurrences(names, ids[fields.among(ids, names)]) == 1
    text = np.concatenate([genotypes.catalogue.select(part, each) for part in (columns, rivals)])
    return Variants(columns, text, rivals, unique)
