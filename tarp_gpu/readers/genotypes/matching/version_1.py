"""How a model of format version 1 finds its variants. Its answers must never change.

It therefore shares no rule with `pairing`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from tarp_gpu.readers.genotypes.matching.remembered import ABSENT, Variants
from tarp_gpu.readers.genotypes.variants.catalogue import Catalogue

# Plain tuples, as one of each is made for every line of the new files.
Alleles = tuple[bytes, bytes]  # the counted allele and the other, in upper case
Record = tuple[bytes, bytes, Alleles]  # the ID, the locus as chromosome:position, and the alleles

_NO_ID = b"."
_ANY_LOCUS = b""
_UNKNOWN_ALLELES = (b"0", b".")


def find(variants: Variants, catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
    """Each variant's column in new files (or ABSENT), and whether its alleles are swapped.

    Variants match by ID. Those whose ID is "." or repeated must also agree in position. A variant
    keeps its first match, unless that is at another locus and a later one is at its own.
    """
    lines = variants.column_lines()
    swapped = np.zeros(len(variants.columns), dtype=bool)
    if np.array_equal(catalogue.select(variants.columns), lines):
        return variants.columns, swapped

    ours = list(_records(lines))
    seekers = _index(ours)
    new_columns = np.full(len(ours), ABSENT)
    matched_at_locus = np.zeros(len(ours), dtype=bool)

    theirs = (record for fields in catalogue.fields() for record in _records(fields.tidy()))
    for column, (name, locus, alleles) in enumerate(theirs):
        candidates = seekers.get((name, _ANY_LOCUS)) or seekers.get((name, locus), [])
        for variant in candidates:
            _, our_locus, our_alleles = ours[variant]
            same_locus = locus == our_locus
            is_first = new_columns[variant] == ABSENT
            is_better = same_locus and not matched_at_locus[variant]
            if not (is_first or is_better):
                continue
            agree_as_is = _agree(our_alleles, alleles)
            if agree_as_is or _agree(our_alleles, alleles[::-1]):
                new_columns[variant] = column
                swapped[variant] = not agree_as_is
                matched_at_locus[variant] = same_locus
                break
    return new_columns, swapped


def _records(tidy_lines: np.ndarray) -> Iterator[Record]:
    for line in tidy_lines.tobytes().splitlines():
        chromosome, name, position, counted, other = line.split()
        locus = chromosome + b":" + position
        alleles = (counted.upper(), other.upper())
        yield name, locus, alleles


def _index(ours: list[Record]) -> dict[tuple[bytes, bytes], list[int]]:
    """Which of our variants seek each ID and locus. An ID that is enough alone has _ANY_LOCUS."""
    uses = Counter(name for name, _, _ in ours)
    seekers: dict[tuple[bytes, bytes], list[int]] = {}
    for variant, (name, locus, _) in enumerate(ours):
        is_ambiguous = name == _NO_ID or uses[name] > 1
        sought_locus = locus if is_ambiguous else _ANY_LOCUS
        seekers.setdefault((name, sought_locus), []).append(variant)
    return seekers


def _agree(our_alleles: Alleles, their_alleles: Alleles) -> bool:
    """Whether the alleles are the same, in this order. An unknown one fits any."""
    return all(
        ours == theirs or ours in _UNKNOWN_ALLELES or theirs in _UNKNOWN_ALLELES
        for ours, theirs in zip(our_alleles, their_alleles, strict=True)
    )
