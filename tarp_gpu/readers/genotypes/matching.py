"""New genotypes laid out like the training columns, with a report of whatever is in doubt."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes import fields, version_1
from tarp_gpu.readers.genotypes.listing import Catalogue
from tarp_gpu.readers.genotypes.pairing import Keys, Pairing
from tarp_gpu.readers.genotypes.source import Genotypes
from tarp_gpu.readers.genotypes.variants import Variants
from tarp_gpu.sources.base import MISSING_INT8, Array, Columns, Source


def match_variants(genotypes: Genotypes, variants: Variants, p: int) -> Source:
    """A source of p columns, in which only those of `variants` may be relied on."""
    catalogue, count = genotypes.catalogue, len(variants.columns)
    if genotypes.shape[1] == p and np.array_equal(
        catalogue.select(variants.columns), variants.own_lines()
    ):
        return genotypes

    doubts: list[str] = []
    if variants.rivals is None:
        (found, swapped), flipped = version_1.find(variants, catalogue), 0
    else:
        pairing, columns = _pair(variants, catalogue)
        found, swapped = np.append(columns, -1)[pairing.found[:count]], pairing.swapped[:count]
        flipped, doubts = pairing.flipped(np.flatnonzero(found < 0)), _doubts(pairing, count)

    absent = int((found < 0).sum())
    strand = f" {flipped} seem to be on the other strand, which is never flipped." * bool(flipped)
    if absent and absent == count:
        raise ValueError(
            f"None of the {count} variants that the model uses is in these files. It has "
            f"{_sample(variants.own_lines())}; they have "
            f"{_sample(catalogue.select(np.arange(3)))}.{strand}"
        )
    if absent:
        warnings.warn(
            f"{absent} of the {count} variants that the model uses are absent, or have other "
            f"alleles. Their training means stand in for them.{strand}",
            stacklevel=2,
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    there = found >= 0
    return _Matched(genotypes, variants.columns[there], found[there], swapped[there], p)


def _pair(variants: Variants, catalogue: Catalogue) -> tuple[Pairing, np.ndarray]:
    """Only the new variants that share an ID or a place with ours take part: these columns."""
    assert variants.unique is not None
    ours, theirs = Keys.of(variants.catalogue()), Keys.of(catalogue)
    near = np.zeros(len(theirs), dtype=bool)
    near[fields.among(theirs.names, ours.names[variants.unique])] = True
    near[fields.among(theirs.places, ours.places[ours.places != fields.NO_PLACE])] = True
    theirs = theirs[near]
    order = np.argsort(np.concatenate([variants.columns, variants.rivals]))
    return Pairing(ours, theirs, variants.unique, order), np.flatnonzero(near)


def _doubts(pairing: Pairing, count: int) -> list[str]:
    there, palindromes = pairing.found >= 0, pairing.ours.are_palindromes()
    turned = np.count_nonzero((palindromes & pairing.swapped)[:count])
    kinds = [
        (
            palindromes,
            f"are strand-ambiguous (A/T or C/G), {turned} of them with swapped alleles. They are "
            "taken to be on the same strand as in training.",
        ),
        (
            pairing.moved,
            "are matched by ID but lie at other positions. That is right if only the genome "
            "build differs.",
        ),
        (pairing.renamed, "have other IDs here, and are matched by position and alleles."),
        (
            pairing.guessed,
            "share their position and both alleles with another variant, and have no ID that "
            "tells them apart. They are matched by allele order, then by line order.",
        ),
    ]
    return [
        f"{used} of the {count} variants that the model uses {doubt}"
        for members, doubt in kinds
        if (used := np.count_nonzero((members & there)[:count]))
    ]


def _sample(lines: np.ndarray) -> str:
    first = lines[:4096].tobytes().decode(errors="replace").split("\n")[:-1][:3]
    return examples("{1} at {0}:{2} {3}/{4}".format(*line.split("\t")) for line in first)


@dataclass(eq=False)
class _Matched(Source):
    genotypes: Source
    columns: np.ndarray  # of the training data, increasing
    found: np.ndarray  # the same variants' columns in `genotypes`
    swapped: np.ndarray
    p: int

    gaps = True
    in_memory = False

    def __post_init__(self) -> None:
        self.shape, self.dtype = (self.genotypes.shape[0], self.p), self.genotypes.dtype

    def read(self, columns: Columns) -> Array:
        wanted = np.arange(*columns.indices(self.p)) if isinstance(columns, slice) else columns
        at = np.searchsorted(self.columns, wanted).clip(max=len(self.columns) - 1)
        there = self.columns[at] == wanted
        calls, swapped = self.genotypes.read(self.found[at[there]]).T, self.swapped[at[there]]
        calls[swapped] = np.where(calls[swapped] >= 0, 2 - calls[swapped], calls[swapped])
        if there.all():
            return calls.T
        gap = MISSING_INT8 if self.dtype == np.int8 else np.nan
        block = np.full((len(wanted), self.shape[0]), gap, dtype=self.dtype)
        block[there] = calls
        return block.T

    def rows(self, rows: slice) -> Source:
        return replace(self, genotypes=self.genotypes.rows(rows))
