"""Where a gVCF says that samples have no allele but those that it lists.

It has a column for "any other allele" at each site, and one for each block of sites at which it
lists only the reference.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from tarp_gpu.readers.genotypes.variants.fields import plain_chromosome

ANY_OTHER = frozenset({"<NON_REF>", "<*>", "<X>"})  # from GATK, the specification, and samtools

SPAN = np.dtype(
    [
        ("start", np.int64),
        ("end", np.int64),  # the last position
        ("column", np.int64),
        ("is_alone", np.int64),  # the site lists no allele but the reference
    ]
)


class ReferenceCalls:
    """One file's columns that count any other allele, and the positions that each one covers."""

    def __init__(self) -> None:
        self._spans: dict[str, array[int]] = defaultdict(_no_spans)

    def add(self, chromosome: str, start: int, end: int, column: int, is_alone: bool) -> None:
        self._spans[chromosome].extend((start, end, column, is_alone))

    def by_chromosome(self, first_column: int) -> Iterator[tuple[bytes, np.ndarray]]:
        """Each chromosome's plain name and its SPANs, in an X where the file starts there."""
        for chromosome, numbers in self._spans.items():
            spans = np.frombuffer(numbers, dtype=SPAN).copy()
            spans["column"] += first_column
            yield plain_chromosome(chromosome.encode()), spans


def _no_spans() -> array[int]:
    return array("q")
