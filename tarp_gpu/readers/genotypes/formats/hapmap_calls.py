"""What HapMap's many spellings of alleles and calls mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tarp_gpu.readers.genotypes.conversion.sites import UNKNOWN

_ALLELE_SEPARATOR = re.compile(r"[/|,>]")
_NO_ALLELE = ("", "N", "NA", ".", "?", "0")  # in a site's list of alleles
_NO_CALL = ("", "NA", "NAN", "N/A")

_TWO_LETTERS = re.compile(r"(.)[/|:]?(.)")
_IUPAC_PAIRS = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_IUPAC_TRIPLES = "BDHV"  # these allow three bases, so they give no call
_STANDARD_ALLELES = "ACGTDI"  # need not be listed: the bases, a deletion and an insertion
_MISSING_LETTERS = "NX?./0+-"  # unless the site lists one as an allele

_SHOWN_CHARACTERS = 20  # of a bad call, in an error

# Most lines repeat the alleles and the distinct calls of an earlier one. These bound the caches.
_CACHED_LISTS = 256
_CACHED_SITES = 1 << 12


@lru_cache(maxsize=_CACHED_LISTS)
def listed_alleles(text: str) -> tuple[str, ...]:
    """The distinct alleles of a list such as A/C, in its order."""
    entries = _ALLELE_SEPARATOR.split(text.strip().upper())
    alleles = [entry for entry in entries if entry not in _NO_ALLELE]
    return tuple(dict.fromkeys(alleles))


@lru_cache(maxsize=_CACHED_SITES)
def interpret_calls(
    listed: tuple[str, ...], calls: tuple[str, ...]
) -> tuple[list[str], np.ndarray]:
    """The site's alleles, and (calls, 2) int16 positions among them, or UNKNOWN.

    The list is often stale or absent. So an allele that is called is added to it, and one that is
    never called is dropped for as long as there are more than two.
    """
    pairs = [_alleles_of_call(call.strip().upper(), listed) for call in calls]
    called = {allele for pair in pairs for allele in pair if allele is not None}

    alleles = list(listed) + sorted(called - set(listed))
    for allele in reversed(listed):
        if len(alleles) > 2 and allele not in called:
            alleles.remove(allele)

    position_of: dict[str | None, int] = {allele: index for index, allele in enumerate(alleles)}
    position_of[None] = UNKNOWN
    positions = [[position_of[first], position_of[second]] for first, second in pairs]

    while len(alleles) < 2:  # a monomorphic site still gives a column
        alleles.append(".")
    return alleles, np.array(positions, dtype=np.int16)


def _alleles_of_call(call: str, listed: tuple[str, ...]) -> list[str | None]:
    """A call's two alleles, with None for one that is missing."""
    if call in _NO_CALL:
        return [None, None]
    copies = _spell_out(call, listed)
    known = {*listed, *_STANDARD_ALLELES}
    if copies is None or not set(copies) <= known.union(_MISSING_LETTERS):
        shown = call[:_SHOWN_CHARACTERS]
        raise ValueError(f"{shown!r} is not a call of the alleles {'/'.join(listed) or 'N'}")
    return [allele if allele in known else None for allele in copies]


def _spell_out(call: str, listed: tuple[str, ...]) -> Sequence[str] | None:
    """The two copies that a call stands for, or None if it has no known form."""
    is_doubled_letter = len(call) == 2 and call[0] == call[1]
    if call in listed and not is_doubled_letter:  # AA is two copies of A, even if AA is listed
        return [call, call]
    if call == "0" and ("+" in listed or "-" in listed):  # TASSEL's heterozygous indel
        return ["+", "-"]
    if len(call) == 1:
        if call in _IUPAC_TRIPLES:
            return ["N", "N"]
        return _IUPAC_PAIRS.get(call, [call, call])
    match = _TWO_LETTERS.fullmatch(call)
    if match is not None:
        return match.groups()
    if call.count("/") == 1:
        return call.split("/")
    return None
