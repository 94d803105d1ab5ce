"""PLINK's .raw, which is read as a table. The allele in a column's heading is counted."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.file import GenotypeFile
from tarp_gpu.readers.genotypes.source import Genotypes
from tarp_gpu.readers.genotypes.stores import Held
from tarp_gpu.readers.genotypes.variants.listing import Listing
from tarp_gpu.readers.genotypes.variants.tidy import UNKNOWN_POSITION, tidy_line
from tarp_gpu.sources.base import Columns, Source

_HEADING = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")  # rs1_A, or rs1_A(/G)
_HETEROZYGOTES = "HET"  # rs1_HET marks the heterozygous samples, and counts no allele
_UNKNOWN_CHROMOSOME = b"0"
_UNKNOWN_ALLELE = "."


def raw_genotypes(
    path: Path, headings: Sequence[str], samples: Sequence[str], values: Source
) -> Genotypes | None:
    """The (n, p) `values` as variants, so that a swapped allele is seen.

    None unless each of the p headings names a variant and an allele.
    """
    lines = []
    for heading in headings:
        match = _HEADING.fullmatch(heading)
        if match is None:
            return None
        name, counted, other = match.groups(default=_UNKNOWN_ALLELE)
        if counted == _HETEROZYGOTES:
            return None
        line = tidy_line(
            chromosome=_UNKNOWN_CHROMOSOME,
            name=name.encode(),
            position=UNKNOWN_POSITION,
            counted=counted.encode(),
            other=other.encode(),
        )
        lines.append(line)

    file = GenotypeFile(
        path=path,
        family_ids=None,
        sample_ids=samples,
        listing=Listing(Held(b"".join(lines)), str(path)),
        calls=_TableCalls(values),
    )
    return Genotypes([file])


@dataclass(frozen=True)
class _TableCalls:
    """A table's columns, read as dosages."""

    values: Source
    dtype = np.dtype(np.float32)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        block = self.values.read(variants)[rows]
        return block.T.astype(self.dtype, order="C")
