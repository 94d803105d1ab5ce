"""What a VCF's fields mean, for both of its readers.

A record's `keys` are those of its FORMAT, such as GT and DS, and its `alleles` are REF and ALT.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

# The columns before the samples. A file with no samples may leave out the last.
HEADINGS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]


def dosage_key(keys: Sequence[str], alleles: Sequence[str]) -> str | None:
    """The key that holds the record's dosages, if there is one."""
    if "DS" in keys:
        return "DS"
    if "HDS" in keys and len(alleles) == 2:  # Minimac may give only a dosage for each haplotype
        return "HDS"
    return None


def to_dosages(
    numbers: np.ndarray, key: str, keys: Sequence[str], alleles: Sequence[str]
) -> np.ndarray:
    """The (n, alleles - 1) dosages, from each sample's row of numbers for `dosage_key`."""
    if key == "HDS":
        return _sum_haplotypes(numbers, has_calls="GT" in keys)
    n_alternatives = len(alleles) - 1
    if numbers.shape[1] != n_alternatives and not np.isnan(numbers).all():
        raise ValueError("DS must have one value for each ALT allele")
    return numbers[:, :n_alternatives]


def _sum_haplotypes(numbers: np.ndarray, has_calls: bool) -> np.ndarray:
    is_given = ~np.isnan(numbers)
    n_haplotypes = is_given.sum(axis=1, keepdims=True)
    totals = np.where(is_given, numbers, 0).sum(axis=1, keepdims=True)
    totals = np.where(n_haplotypes > 0, totals, np.nan)
    if has_calls:
        return totals
    # Without a call, the sample will be taken as diploid. Its dosage is scaled to suit.
    return 2 * totals / np.maximum(n_haplotypes, 1)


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
