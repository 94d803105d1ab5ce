"""PLINK's .traw: text with a line of allele counts for each variant. COUNTED is counted."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.conversion.convert import convert
from tarp_gpu.readers.genotypes.conversion.sites import Site, SiteDosages, unknown_calls
from tarp_gpu.readers.genotypes.file import NO_FAMILY, GenotypeFile
from tarp_gpu.readers.text import open_text

HEADER = re.compile(r"CHR\s+SNP\s+\(C\)M\s+POS\s+COUNTED\s+ALT\s")
_LEADING_COLUMNS = 6  # those of HEADER, which come before the samples

# The forms of FID_IID that leave no doubt where the FID ends, though either ID may hold a "_".
_FID_IID = re.compile(
    r"(.+)_(\1)"  # the two are the same
    r"|(0)_(.+)"  # there is no family
    r"|([^_]+)_([^_]+)"  # there is only one "_"
)


def read_traw(path: Path) -> GenotypeFile:
    with open_text(path) as text:
        lines = _split_lines(text)
        _, header = next(lines)
        headings = header[_LEADING_COLUMNS:]
        file = convert(path, headings, _sites(path, lines, len(headings)))
    return _with_split_ids(file)


def _split_lines(text: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    """The number and the fields of each line that is not blank."""
    for number, line in enumerate(text, 1):
        fields = line.split()
        if fields:
            yield number, fields


def _sites(path: Path, lines: Iterable[tuple[int, list[str]]], n: int) -> Iterator[Site]:
    """The counts are given as dosages, since they need not be whole numbers."""
    no_calls = unknown_calls(n)
    for number, fields in lines:
        try:
            chromosome, name, _, position, counted, other = fields[:_LEADING_COLUMNS]
            dosages = _numbers(fields[_LEADING_COLUMNS:]).reshape(n, 1)
        except ValueError:
            raise ValueError(
                f"Line {number} of {path} must have {_LEADING_COLUMNS} fields and then {n} "
                "numbers or NA."
            ) from None
        alleles = [other, counted]
        yield Site(chromosome, name, position, alleles, no_calls, SiteDosages(dosages))


def _numbers(cells: list[str]) -> np.ndarray:
    return np.array([np.nan if cell == "NA" else float(cell) for cell in cells])


def _with_split_ids(file: GenotypeFile) -> GenotypeFile:
    """The samples are headed FID_IID. These are split only if every one leaves no doubt."""
    families = []
    names = []
    for heading in file.sample_ids:
        match = _FID_IID.fullmatch(heading)
        if match is None:
            return file
        family, name = filter(None, match.groups())  # the groups of the form that matched
        families.append(family)
        names.append(name)
    if set(families) == {NO_FAMILY}:
        return replace(file, sample_ids=names)
    return replace(file, family_ids=families, sample_ids=names)
