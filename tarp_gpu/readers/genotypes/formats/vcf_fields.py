"""What a VCF's fields mean, for both of its readers.

A record's `keys` are those of its FORMAT, such as GT and DS, and its `alleles` are REF and ALT.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.conversion.sites import UNKNOWN, ReferenceCall, SiteDosages
from tarp_gpu.readers.genotypes.variants.reference_calls import ANY_OTHER

# The columns before the samples. A file with no samples may leave out the last.
HEADINGS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]

_AUTOSOMES = frozenset(f"{prefix}{number}" for prefix in ("", "chr") for number in range(1, 23))

# Beside a single HDS value, a haploid DS is that value and a diploid one is twice it.
_MOST_HAPLOID_RATIO = 1.5

# The ALTs that a reference call may have. Some gVCFs write a block as "." with an END.
REFERENCE_ALTS = ANY_OTHER | {"."}
_LAST_POSITION = 2**63 - 1

Numbers = Callable[[str], np.ndarray]  # for a key, a row for each sample, with NaN where missing


def read_dosages(
    chromosome: str,
    keys: Sequence[str],
    alleles: Sequence[str],
    calls: np.ndarray,
    numbers: Numbers,
) -> SiteDosages | None:
    """The record's dosages, if it has any that can be used."""
    n_alternatives = len(alleles) - 1
    totals = None
    if "DS" in keys:
        totals = _one_for_each_allele(numbers("DS"), n_alternatives, has_calls="GT" in keys)
    if "HDS" in keys and n_alternatives == 1:
        # HDS is slow to read, and beside DS it adds only the ploidy.
        is_ploidy_known = chromosome in _AUTOSOMES and calls.min() >= 0
        if totals is None or not is_ploidy_known:
            return _with_haplotypes(totals, numbers("HDS"))
    if totals is None:
        return None
    return SiteDosages(totals)


def _one_for_each_allele(
    totals: np.ndarray, n_alternatives: int, has_calls: bool
) -> np.ndarray | None:
    width = totals.shape[1]
    if width == n_alternatives or np.isnan(totals).all():
        return totals[:, :n_alternatives]
    if width == 1 and has_calls:  # With Number=1, nothing says which allele is meant.
        return None
    raise ValueError("DS must have one value for each ALT allele")


def _with_haplotypes(totals: np.ndarray | None, haplotypes: np.ndarray) -> SiteDosages:
    """HDS has a value for each of a sample's copies. Minimac may give it without DS."""
    width = haplotypes.shape[1]
    is_gap = np.isnan(haplotypes)
    if totals is not None and width > 1 and not is_gap.any():  # the usual case, made quick
        return SiteDosages(totals, ploidy=width)

    ploidy = width - is_gap.sum(axis=1)
    sums = np.where(is_gap, 0, haplotypes).sum(axis=1)
    sums = np.where(ploidy > 0, sums, np.nan)
    if totals is not None:
        given = totals[:, 0]
        # plink2 writes a male's heterozygous call on X with a DS of 1 and an HDS of 0.5.
        ploidy[(ploidy == 1) & (given > _MOST_HAPLOID_RATIO * sums)] = 2
        sums = np.where(np.isnan(given), sums, given)
    return SiteDosages(sums[:, None], ploidy)


def find_reference_call(
    alleles: Sequence[str], position: int | str, end: int | str | None
) -> ReferenceCall | None:
    """`end` is the END in the record's INFO. If it or POS is flawed, nothing is covered."""
    try:
        start = int(position)
        last = start if end is None else int(end)
    except (TypeError, ValueError):
        return None
    if not 0 <= start <= last <= _LAST_POSITION:
        return None
    if len(alleles) == 2:
        is_call = alleles[1] in ANY_OTHER or end is not None
        return ReferenceCall(allele=1, start=start, end=last) if is_call else None
    for number, allele in enumerate(alleles[1:], 1):
        if allele in ANY_OTHER:
            return ReferenceCall(allele=number, start=start, end=start)
    return None


def forget_unsequenced(calls: np.ndarray, keys: Sequence[str], numbers: Numbers) -> np.ndarray:
    """The calls of a reference block, in which GATK writes 0/0 even for a sample with no reads."""
    if "DP" not in keys:
        return calls
    try:
        depths = numbers("DP")
    except ValueError:
        return calls
    if np.count_nonzero(depths) == depths.size:
        return calls
    return np.where((depths[:, :1] == 0) & (calls >= 0), UNKNOWN, calls)


def parse_numbers(cells: Sequence[str]) -> np.ndarray:
    """A row for each cell of numbers with commas between them. NaN fills what is missing."""
    rows = []
    for cell in cells:
        entries = cell.split(",")
        rows.append([np.nan if entry in (".", "") else float(entry) for entry in entries])
    return np.array(pad_rows(rows, np.nan))


def pad_rows(rows: list[list], filler: float) -> list[list]:
    """The rows, each made as long as the longest."""
    width = max(map(len, rows))
    return [row + [filler] * (width - len(row)) for row in rows]


def no_genotypes(path: Path) -> ValueError:
    return ValueError(
        f"{path} has neither GT nor DS. If it has GP, convert it: "
        f"plink2 --vcf {path} dosage=GP --make-pgen --out converted"
    )
