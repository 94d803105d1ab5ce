"""HapMap text, as TASSEL and GAPIT use it. The second of a site's listed alleles is counted."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.conversion import Site, convert
from tarp_gpu.readers.genotypes.source import GenotypeFile
from tarp_gpu.readers.text import open_text

Lines = Iterator[tuple[int, str]]  # each with its number

HEADER = re.compile(
    r'[\t ,;]?[^\t ,;]*([\t ,;])[ "]*\w*alleles?\W+chr\w*\W+pos\w*\W+strand\b', re.IGNORECASE
)
_LEADING = 11  # columns before the samples
_BASES = "ACGT"
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_MISSING = "NX?./0+-"  # unless the site lists it as an allele
_TWO_LETTERS = re.compile(r"(.)[/|:]?(.)")


def read_hapmap(path: Path) -> GenotypeFile:
    with open_text(path) as file:
        lines: Lines = (
            (number, line.rstrip("\r\n").replace('"', ""))
            for number, line in enumerate(file, 1)
            if line.strip(" \t\r\n,;") and not line.startswith("##")
        )
        _, header = next(lines, (0, ""))
        if not (found := HEADER.match(header)):
            raise ValueError(f"{path} lacks HapMap's header: rs#, alleles, chrom, pos, strand, ...")
        gap = found[1]
        headings = [heading.strip() for heading in _split(header.strip(gap + " "), gap)]
        lines = _without_row_numbers(lines, gap, len(headings))
        ends = [i + 1 for i, name in enumerate(headings[:_LEADING]) if name.upper()[:2] == "QC"]
        leading = ends[0] if ends else _LEADING
        samples = headings[leading:]
        return convert(path, samples, _sites(path, lines, gap, leading, len(samples)))


def _without_row_numbers(lines: Lines, gap: str, width: int) -> Lines:
    """R puts one before each row, which moves the alleles to the third field."""
    first = list(islice(lines, 1))
    fields = _split(first[0][1], gap) if first else []
    is_numbered = len(fields) == width + 1 and fields[0].isdecimal() and "/" in fields[2]
    for number, line in chain(first, lines):
        yield number, line.partition(gap)[2] if is_numbered else line


def _split(line: str, gap: str, most: int = -1) -> list[str]:
    return line.split(None if gap == " " else gap, most)


def _sites(path: Path, lines: Lines, gap: str, leading: int, n: int) -> Iterator[Site]:
    for number, line in lines:
        try:
            fields = _split(line, gap, leading)
            if len(fields) <= leading:
                raise ValueError(f"it has {len(fields)} fields, but the header has {leading + n}")
            name, listed, chromosome, position = fields[:4]
            alleles, calls = _genotypes(_listed(listed), *_distinct(fields[leading], gap, n))
        except ValueError as error:
            raise ValueError(f"Line {number} of {path} cannot be read: {error}.") from None
        yield Site(chromosome, name, position.strip(), alleles, calls)


@lru_cache(maxsize=256)
def _listed(text: str) -> tuple[str, ...]:
    alleles = re.split(r"[/|,>]", text.strip().upper())
    return tuple(dict.fromkeys(a for a in alleles if a not in ("", "N", "NA", ".", "?", "0")))


def _distinct(text: str, gap: str, n: int) -> tuple[tuple[str, ...], np.ndarray]:
    """A line's distinct calls, and which of them each sample has."""
    width = (len(text) + 1) // n - 1
    usual = width in (1, 2) and len(text) + 1 == n * (width + 1) and text.isascii()
    if usual and text[width :: width + 1] == gap * (n - 1) and text.count(gap) == n - 1:
        codes = np.ndarray(n, f"<u{width}", text.encode(), strides=(width + 1,))
        kinds = np.flatnonzero(np.bincount(codes))
        calls = tuple(code.to_bytes(width, "little").decode() for code in kinds.tolist())
        return calls, np.searchsorted(kinds, codes)
    cells = _split(text, gap)
    if len(cells) < n or "".join(cells[n:]).strip():
        raise ValueError(f"it has {len(cells)} calls, but the header has {n} samples")
    numbers = {call: i for i, call in enumerate(dict.fromkeys(cells[:n]))}
    return tuple(numbers), np.array([numbers[cell] for cell in cells[:n]])


def _genotypes(
    listed: tuple[str, ...], distinct: tuple[str, ...], which: np.ndarray
) -> tuple[list[str], np.ndarray]:
    alleles, table = _interpret(listed, distinct)
    return alleles, table.take(which, axis=0)


@lru_cache(maxsize=1 << 12)
def _interpret(listed: tuple[str, ...], calls: tuple[str, ...]) -> tuple[list[str], np.ndarray]:
    """The site's alleles, and each call's two positions among them.

    The list is often stale or absent, so the calls have the last word.
    """
    pairs = [_pair(call.strip().upper(), listed) for call in calls]
    seen = {allele for pair in pairs for allele in pair if allele}
    alleles = [*listed, *sorted(seen - set(listed))]
    for allele in reversed(listed):
        if len(alleles) > 2 and allele not in seen:
            alleles.remove(allele)
    table = [[alleles.index(allele) if allele else -1 for allele in pair] for pair in pairs]
    return [*alleles, ".", "."][: max(2, len(alleles))], np.array(table, dtype=np.int16)


def _pair(call: str, listed: tuple[str, ...]) -> list[str | None]:
    if call in ("", "NA", "NAN", "N/A"):
        return [None, None]
    letters: Iterable[str]
    if call in listed and call[:1] * 2 != call:
        letters = call, call
    elif call == "0" and {"+", "-"} & set(listed):
        letters = "+-"  # TASSEL's heterozygous indel
    elif len(call) == 1:
        letters = "NN" if call in "BDHV" else _IUPAC.get(call, call * 2)
    elif found := _TWO_LETTERS.fullmatch(call):
        letters = found.groups()
    else:
        letters = call.split("/") if call.count("/") == 1 else ["", ""]
    known = {*listed, *_BASES, "D", "I"}
    if not set(letters) <= {*known, *_MISSING}:
        raise ValueError(f"{call[:20]!r} is not a call of the alleles {'/'.join(listed) or 'N'}")
    return [letter if letter in known else None for letter in letters]
