"""The allele counts that PLINK exports as text: .traw, and the columns of a .raw."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.conversion import UNKNOWN, Site, convert
from tarp_gpu.readers.genotypes.listing import Listing, tidy_line
from tarp_gpu.readers.genotypes.source import GenotypeFile, Genotypes
from tarp_gpu.readers.genotypes.stores import Held
from tarp_gpu.readers.text import open_text
from tarp_gpu.sources.base import Columns, Source

TRAW_HEADER = re.compile(r"CHR\s+SNP\s+\(C\)M\s+POS\s+COUNTED\s+ALT\s")
_RAW_HEADING = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")  # rs1_A, or rs1_A(/G)
_FID_IID = re.compile(r"(.+)_(\1)|(0)_(.+)|([^_]+)_([^_]+)")


def read_traw(path: Path) -> GenotypeFile:
    """Its samples are headed FID_IID, which is split where every heading leaves no doubt."""
    with open_text(path) as text:
        lines = ((number, line.split()) for number, line in enumerate(text, 1) if line.strip())
        samples = next(lines)[1][6:]
        file = convert(path, samples, _sites(path, lines, len(samples)))
    parts = [match for match in map(_FID_IID.fullmatch, samples) if match]
    if len(parts) < len(samples):
        return file
    families, names = zip(*(filter(None, match.groups()) for match in parts), strict=True)
    return replace(file, family_ids=families if set(families) != {"0"} else None, sample_ids=names)


def _sites(path: Path, lines: Iterable[tuple[int, list[str]]], n: int) -> Iterator[Site]:
    uncalled = np.full((n, 2), UNKNOWN, dtype=np.int16)
    for number, fields in lines:
        try:
            chromosome, name, _, position, counted, other, *counts = fields
            dosages = np.array([np.nan if c == "NA" else float(c) for c in counts]).reshape(n, 1)
        except ValueError:
            message = f"Line {number} of {path} must have 6 fields and then {n} numbers or NA."
            raise ValueError(message) from None
        yield Site(chromosome, name, position, [other, counted], uncalled, dosages)


@dataclass(frozen=True)
class _Counts:
    values: Source
    dtype = np.dtype(np.float32)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        return self.values.read(variants)[rows].T.astype(np.float32, order="C")


def raw_genotypes(
    path: Path, headings: Sequence[str], samples: Sequence[str], values: Source
) -> Genotypes | None:
    """Columns of a .raw as variants, so that a swapped allele is seen. None if they are not."""
    found = (_RAW_HEADING.fullmatch(heading) for heading in headings)
    parts = [[part.encode() for part in match.groups(".")] for match in found if match]
    if len(parts) < len(headings) or any(allele == b"HET" for _, allele, _ in parts):
        return None
    lines = b"".join(tidy_line(b"0", name, b"0", *alleles) for name, *alleles in parts)
    listing = Listing(Held(lines), str(path))
    return Genotypes([GenotypeFile(path, None, samples, listing, _Counts(values))])
