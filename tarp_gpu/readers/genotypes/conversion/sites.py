"""A site as a parser gives it, and the counting of its alleles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

# What a call may hold in place of an allele. cyvcf2 uses the same two values.
UNKNOWN = -1  # the allele is missing
NO_COPY = -2  # padding: the sample has fewer copies than another at this site

_DIPLOID = 2  # counts are scaled to this ploidy, so they lie from 0 to 2
_ROUNDING = 0.01  # how far a written dosage may stray outside its range


class SiteDosages(NamedTuple):
    """Expected copies of each allele but the reference, from 0 to the sample's ploidy."""

    values: np.ndarray  # (n, alleles - 1). Where one is NaN, the call is used
    ploidy: np.ndarray | int | None = None  # (n,) or one for all, if they show it. 0 where not


class ReferenceCall(NamedTuple):
    """A site's allele that stands for any that it does not list."""

    allele: int  # its position among the site's alleles
    start: int
    end: int  # the last position for which it does


class Site(NamedTuple):
    """One line of a file. Each allele but the reference becomes a variant, and so a column."""

    chromosome: str
    name: str
    position: str
    alleles: Sequence[str]  # the reference first
    calls: np.ndarray  # (n, ploidy) positions in `alleles`, or UNKNOWN or NO_COPY
    dosages: SiteDosages | None = None
    reference_call: ReferenceCall | None = None  # only in a gVCF

    def __str__(self) -> str:
        return f"{self.chromosome}:{self.position}"


def unknown_calls(n: int) -> np.ndarray:
    """The calls of n diploid samples, at a site that gives none."""
    return np.full((n, _DIPLOID), UNKNOWN, dtype=np.int16)


@dataclass
class Oddities:
    """A running count of what is not a plain diploid call of one of two alleles."""

    multiallelic_sites: int = 0
    half_missing_calls: int = 0
    haploid_calls: int = 0
    haploid_dosages: int = 0  # those that have no call
    polyploid_calls: int = 0

    def describe(self) -> str:
        """How the kinds that occur are read, or "" if none occurs."""
        notes = []
        if self.multiallelic_sites:
            notes.append(
                f"{self.multiallelic_sites:,} site(s) with more than two alleles give a column "
                "for each allele but the first"
            )
        if self.half_missing_calls:
            notes.append(f"{self.half_missing_calls:,} half-missing call(s) count as missing")
        if self.haploid_calls:
            notes.append(f"{self.haploid_calls:,} haploid call(s) count as homozygous")
        if self.haploid_dosages:
            notes.append(f"{self.haploid_dosages:,} haploid dosage(s) without a call are doubled")
        if self.polyploid_calls:
            notes.append(
                f"{self.polyploid_calls:,} polyploid call(s) are scaled to lie from 0 to 2"
            )
        return "; ".join(notes)


class DiploidDotsError(Exception):
    """Dosages were doubled that should not have been, so the file must be read again."""


@dataclass
class LoneDots:
    """What one file means by a dosage beside the call ".".

    To VCF and plink2 that call is haploid. Some programs write it for any missing call, which
    shows only when one of its dosages is above 1.
    """

    are_haploid: bool = True
    n_doubled: int = 0

    def find_diploid(self, is_lone: np.ndarray, dosages: np.ndarray) -> np.ndarray:
        """Which of the lone dots are diploid. All three arrays have one shape."""
        if self.are_haploid and (dosages[is_lone] > 1 + _ROUNDING).any():
            if self.n_doubled:
                raise DiploidDotsError
            self.are_haploid = False
        if not self.are_haploid:
            return is_lone
        self.n_doubled += int(np.count_nonzero(is_lone))
        return np.zeros_like(is_lone)


def count_alleles(
    path: Path, sites: list[Site], oddities: Oddities, lone_dots: LoneDots
) -> np.ndarray:
    """(k, n) float32: each counted allele's share of a sample's copies, times two.

    The sites' calls must all have one shape. What is odd in them is added to `oddities`.
    """
    copies = np.array([site.calls.T for site in sites])  # (sites, ploidy, n)
    n_variants = np.array([len(site.alleles) - 1 for site in sites])
    unlisted = np.flatnonzero(copies.max(axis=(1, 2)) > n_variants)
    if len(unlisted):
        raise ValueError(f"{path} calls an allele that it does not list, at {sites[unlisted[0]]}.")
    for row in np.flatnonzero(n_variants > 1).tolist():
        is_plain_in_gvcf = n_variants[row] == 2 and sites[row].reference_call is not None
        if not is_plain_in_gvcf:
            oddities.multiallelic_sites += 1
    ploidy, is_complete = _find_ploidy(copies, oddities)

    first_variants = np.cumsum(n_variants) - n_variants  # of each site
    site_of_variant = np.repeat(np.arange(len(sites)), n_variants)
    allele_of_variant = np.arange(len(site_of_variant)) - first_variants[site_of_variant] + 1

    counts = _count_copies(copies, site_of_variant, allele_of_variant)
    counts[~is_complete[site_of_variant]] = np.nan
    if any(site.dosages is not None for site in sites):
        _prefer_dosages(counts, sites, first_variants)
        highest = counts
        if len(counts) > len(sites):
            highest = np.fmax.reduceat(counts, first_variants)
        _settle_ploidy(ploidy, is_complete, sites, highest, lone_dots)
        is_uncalled_haploid = (ploidy == 1) & ~is_complete & ~np.isnan(highest)
        oddities.haploid_dosages += int(np.count_nonzero(is_uncalled_haploid))
    counts *= _DIPLOID
    counts /= np.maximum(ploidy, 1)[site_of_variant]

    # A count from 0 to 2 is at most 1 from 1.
    out_of_range = np.flatnonzero((np.abs(counts - 1) > 1 + _ROUNDING).any(axis=1))
    if len(out_of_range):
        site = sites[site_of_variant[out_of_range[0]]]
        raise ValueError(
            f"{path} has a dosage below 0 or above the sample's ploidy, at "
            f"{site}. Without a GT, a sample is taken to be diploid."
        )
    return counts.clip(0, _DIPLOID, out=counts)


def _find_ploidy(copies: np.ndarray, oddities: Oddities) -> tuple[np.ndarray, np.ndarray]:
    """Each call's ploidy, and whether all its alleles are known. Both are (sites, n)."""
    ploidy = (copies != NO_COPY).sum(axis=1, dtype=np.int16)
    n_known = (copies >= 0).sum(axis=1, dtype=np.int16)
    is_complete = (n_known == ploidy) & (n_known > 0)

    oddities.half_missing_calls += int(np.count_nonzero(n_known) - np.count_nonzero(is_complete))
    oddities.haploid_calls += int(np.count_nonzero(is_complete & (ploidy == 1)))
    oddities.polyploid_calls += int(np.count_nonzero(is_complete & (ploidy > _DIPLOID)))
    return ploidy, is_complete


def _settle_ploidy(
    ploidy: np.ndarray,
    is_complete: np.ndarray,
    sites: list[Site],
    highest: np.ndarray,  # each sample's highest dosage at each site
    lone_dots: LoneDots,
) -> None:
    """Change the calls' `ploidy` to that of the dosages. All the arrays are (sites, n)."""
    shown = np.zeros_like(ploidy)
    for row, site in enumerate(sites):
        if site.dosages is not None and site.dosages.ploidy is not None:
            shown[row] = site.dosages.ploidy

    is_single = ploidy < _DIPLOID
    if is_single.any():
        is_lone = is_single & ~is_complete & (shown == 0) & ~np.isnan(highest)
        # Beside haploid calls, a lone dot is haploid in any file.
        is_lone &= ~(is_single & is_complete).any(axis=1, keepdims=True)
        ploidy[lone_dots.find_diploid(is_lone, highest)] = _DIPLOID
    if shown.any():
        # A haploid call is often rewritten as homozygous, while its dosage is left as it was.
        np.copyto(ploidy, shown, where=(shown == 1) | ((shown > 0) & ~is_complete))


def _count_copies(
    copies: np.ndarray, site_of_variant: np.ndarray, allele_of_variant: np.ndarray
) -> np.ndarray:
    """(k, n) float32: how many of a sample's copies are the variant's allele."""
    alleles = allele_of_variant.astype(copies.dtype)[:, None, None]
    counts = (copies[site_of_variant] == alleles).sum(axis=1, dtype=np.int16)
    return counts.astype(np.float32)


def _prefer_dosages(counts: np.ndarray, sites: list[Site], first_variants: np.ndarray) -> None:
    """Overwrite a count wherever the file gives a dosage."""
    dosages = np.full_like(counts, np.nan)
    for site, first in zip(sites, first_variants.tolist(), strict=True):
        if site.dosages is not None:
            values = site.dosages.values
            dosages[first : first + values.shape[1]] = values.T
    np.copyto(counts, dosages, where=~np.isnan(dosages))
