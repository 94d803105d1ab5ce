"""A slow reader of a VCF's text, which skips the fields that it does not use."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.conversion.convert import convert
from tarp_gpu.readers.genotypes.conversion.sites import NO_COPY, UNKNOWN, Site, unknown_calls
from tarp_gpu.readers.genotypes.file import GenotypeFile
from tarp_gpu.readers.genotypes.formats import vcf_fields
from tarp_gpu.readers.genotypes.formats.vcf_fields import HEADINGS
from tarp_gpu.readers.text import open_text

_INFO_COLUMN = HEADINGS.index("INFO")
_FORMAT_COLUMN = HEADINGS.index("FORMAT")

# Alleles with / or | between them. Four digits at most, so that each fits in an int16.
_CALL = re.compile(r"[/|]?(\d{1,4}|\.)([/|](\d{1,4}|\.))*", re.ASCII)
_ALLELE = re.compile(r"\d+|\.")
_END = re.compile(r"(?:^|;)END=([^;]+)")
_SHOWN_CHARACTERS = 20  # of a bad call, in an error


def read(path: Path, haploid_dots: bool) -> GenotypeFile:
    with open_text(path) as text:
        lines = _content_lines(text)
        _, header = next(lines, (0, ""))
        samples = _read_samples(path, header)
        sites = _sites(path, lines, len(HEADINGS) + len(samples))
        return convert(path, samples, sites, haploid_dots)


def _content_lines(text: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor "##" comments, each with its number."""
    for number, line in enumerate(text, 1):
        if line.strip() and not line.startswith("##"):
            yield number, line.rstrip()


def _read_samples(path: Path, header: str) -> list[str]:
    is_tabbed = header.startswith("\t".join(HEADINGS))  # then a sample's name may hold spaces
    headings = header.split("\t") if is_tabbed else header.split()
    samples = headings[len(HEADINGS) :]

    has_fixed_headings = headings[:_FORMAT_COLUMN] == HEADINGS[:_FORMAT_COLUMN]
    has_distinct_names = "" not in samples and len(set(samples)) == len(samples)
    if not (has_fixed_headings and has_distinct_names):
        raise ValueError(
            f"The header of {path} cannot be read. It must end in a #CHROM line, with no "
            "sample named twice."
        )
    return samples


def _sites(path: Path, lines: Iterable[tuple[int, str]], width: int) -> Iterator[Site]:
    has_sites = False
    has_genotypes = False
    for number, line in lines:
        try:
            fields = _split(line, width)
            keys = fields[_FORMAT_COLUMN].split(":")
            site = _site(fields, keys)
        except ValueError as error:
            raise ValueError(f"Line {number} of {path} cannot be read: {error}.") from None
        has_sites = True
        has_genotypes |= "GT" in keys or site.dosages is not None
        yield site
    if has_sites and not has_genotypes:
        raise vcf_fields.no_genotypes(path)


def _split(line: str, width: int) -> list[str]:
    """The line's fields, split at tabs or else at any white space."""
    fields = line.split("\t")
    if len(fields) != width:
        fields = line.split()
    if len(fields) != width:
        raise ValueError(f"it has {len(fields)} fields, but the header has {width}")
    return fields


def _site(fields: list[str], keys: list[str]) -> Site:
    chromosome, position, name, reference, alternatives = fields[:5]
    alleles = [reference, *alternatives.split(",")]
    samples = [sample.split(":") for sample in fields[len(HEADINGS) :]]

    if "GT" in keys:
        calls = _parse_calls(_cells(samples, keys.index("GT")))
    else:
        calls = unknown_calls(len(samples))

    def numbers(key: str) -> np.ndarray:
        return vcf_fields.parse_numbers(_cells(samples, keys.index(key)))

    dosages = vcf_fields.read_dosages(chromosome, keys, alleles, calls, numbers)

    reference_call = None
    if not vcf_fields.REFERENCE_ALTS.isdisjoint(alleles[1:]):
        end = _END.search(fields[_INFO_COLUMN])
        reference_call = vcf_fields.find_reference_call(alleles, position, end[1] if end else None)
    if reference_call is not None and len(alleles) == 2:
        calls = vcf_fields.forget_unsequenced(calls, keys, numbers)
    return Site(chromosome, name, position, alleles, calls, dosages, reference_call)


def _cells(samples: list[list[str]], index: int) -> list[str]:
    """Each sample's value for one key. A sample may leave out its last values."""
    return [values[index] if index < len(values) else "." for values in samples]


def _parse_calls(cells: list[str]) -> np.ndarray:
    """The (n, ploidy) int16 calls. Each distinct spelling is parsed once."""
    row_of = {call: row for row, call in enumerate(dict.fromkeys(cells))}
    rows = [_parse_call(call) for call in row_of]
    distinct_calls = np.array(vcf_fields.pad_rows(rows, NO_COPY), dtype=np.int16)
    return distinct_calls[[row_of[cell] for cell in cells]]


def _parse_call(call: str) -> list[int]:
    if not _CALL.fullmatch(call):
        raise ValueError(f"{call[:_SHOWN_CHARACTERS]!r} is not a call such as 0/1")
    return [UNKNOWN if allele == "." else int(allele) for allele in _ALLELE.findall(call)]
