"""How a model of format version 1 finds its variants. It never changes, as its answers must not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from tarp_gpu.readers.genotypes.listing import Catalogue
from tarp_gpu.readers.genotypes.variants import Variants

Alleles = tuple[bytes, ...]  # counted, and other


def _agree(left: Alleles, right: Alleles) -> bool:
    return all(a == b or bool({a, b} & {b"0", b"."}) for a, b in zip(left, right, strict=True))


def _records(lines: np.ndarray) -> Iterator[tuple[bytes, bytes, Alleles]]:
    for line in lines.tobytes().splitlines():
        chromosome, name, position, counted, other = line.split()
        yield name, chromosome + b":" + position, (counted.upper(), other.upper())


def find(variants: Variants, catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
    """Each variant's column in new files (-1 if absent), and whether its alleles are swapped.

    Variants match by ID. Those whose ID is "." or repeated must also agree in position.
    """
    lines, swapped = variants.own_lines(), np.zeros(len(variants.columns), dtype=bool)
    if np.array_equal(catalogue.select(variants.columns), lines):
        return variants.columns, swapped

    ours = list(_records(lines))
    uses = Counter(name for name, _, _ in ours)
    wanted: dict[tuple[bytes, bytes], list[int]] = {}
    for i, (name, locus, _) in enumerate(ours):
        ambiguous = name == b"." or uses[name] > 1
        wanted.setdefault((name, locus if ambiguous else b""), []).append(i)

    found, exact = np.full(len(ours), -1), np.zeros(len(ours), dtype=bool)
    theirs = (record for fields in catalogue.fields() for record in _records(fields.tidy()))
    for column, (name, locus, alleles) in enumerate(theirs):
        for i in wanted.get((name, b"")) or wanted.get((name, locus), []):
            same = _agree(ours[i][2], alleles)
            better = found[i] < 0 or (not exact[i] and locus == ours[i][1])
            if better and (same or _agree(ours[i][2], alleles[::-1])):
                found[i], swapped[i], exact[i] = column, not same, locus == ours[i][1]
                break
    return found, swapped
