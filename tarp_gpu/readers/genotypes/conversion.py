"""Formats that can only be read from start to end, converted once into one that has columns."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.listing import Listing, tidy_line
from tarp_gpu.readers.genotypes.packed import HardCalls, pack
from tarp_gpu.readers.genotypes.source import Calls, GenotypeFile, as_dosages
from tarp_gpu.readers.genotypes.spool import Spool
from tarp_gpu.readers.genotypes.stores import Store, read_records
from tarp_gpu.sources.base import Columns, split

UNKNOWN, NO_COPY = -1, -2  # in a call: an allele that is missing, and one beyond its ploidy
_BATCH_CALLS = 1 << 17
_ROUNDING = 0.01  # how far a written dosage may stray outside its range

_SEVERAL = "site(s) with more than two alleles give a column for each allele but the first"
_HALF = "half-missing call(s) count as missing"
_HAPLOID = "haploid call(s) count as homozygous"
_POLYPLOID = "polyploid call(s) are scaled to lie from 0 to 2"


class Site(NamedTuple):
    chromosome: str
    name: str
    position: str
    alleles: Sequence[str]  # the reference first, which alone is not counted
    calls: np.ndarray  # (n, ploidy) positions in `alleles`, or UNKNOWN or NO_COPY
    dosages: np.ndarray | None = None  # (n, alleles - 1). Where one is NaN, the call stands

    def __str__(self) -> str:
        return f"{self.chromosome}:{self.position}"


@dataclass(frozen=True)
class Dosages:
    """float32 variants, one after another."""

    store: Store
    n_samples: int
    dtype = np.dtype(np.float32)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        if isinstance(variants, slice):
            variants = np.arange(variants.start, variants.stop)
        values = np.empty((len(variants), len(rows)), dtype=np.float32)
        for span in split(len(variants), (1 << 20) // self.n_samples):
            records = read_records(self.store, 0, 4 * self.n_samples, variants[span])
            records.view(np.float32).take(rows, axis=1, out=values[span], mode="clip")
        return values


def convert(path: Path, samples: Sequence[str], sites: Iterable[Site]) -> GenotypeFile:
    if not samples:
        raise ValueError(f"{path} has no samples.")
    names, calls = Spool(), _CallWriter(len(samples))
    notes: Counter[str] = Counter()
    for batch in _batches(sites, _BATCH_CALLS // len(samples) + 1):
        names.write(b"".join(line for site in batch for line in _lines(site)))
        calls.write(_values(path, batch, notes))
    if not calls.count:
        raise ValueError(f"{path} has no variants.")
    if found := [f"{count:,} {what}" for what, count in notes.items() if count]:
        warnings.warn(f"In {path.name}, {'; '.join(found)}.", stacklevel=2)
    return GenotypeFile(path, None, samples, Listing(names.finish(), str(path)), calls.finish())


def _batches(sites: Iterable[Site], size: int) -> Iterator[list[Site]]:
    """NumPy's cost for each call is spread over many sites."""
    for _, alike in groupby(sites, lambda site: site.calls.shape):
        while batch := list(islice(alike, size)):
            yield batch


def _lines(site: Site) -> Iterator[bytes]:
    lead = site.chromosome.encode(), site.name.encode(), site.position.encode()
    for allele in site.alleles[1:]:
        yield tidy_line(*lead, allele.encode(), site.alleles[0].encode())


def _values(path: Path, sites: list[Site], notes: Counter[str]) -> np.ndarray:
    """(k, n) float32: each counted allele's share of a sample's copies, times two."""
    copies = np.array([site.calls.T for site in sites])  # (sites, ploidy, n)
    counted = np.array([len(site.alleles) - 1 for site in sites])
    if len(wrong := np.flatnonzero(copies.max(axis=(1, 2)) > counted)):
        raise ValueError(f"{path} calls an allele that it does not list, at {sites[wrong[0]]}.")
    ploidy = (copies != NO_COPY).sum(axis=1, dtype=np.int16)
    known = (copies >= 0).sum(axis=1, dtype=np.int16)
    whole = (known == ploidy) & (known > 0)
    haploid = whole & (ploidy == 1)
    notes[_SEVERAL] += int(np.count_nonzero(counted > 1))
    notes[_HALF] += int(np.count_nonzero(known) - np.count_nonzero(whole))
    notes[_HAPLOID] += int(np.count_nonzero(haploid))
    notes[_POLYPLOID] += int(np.count_nonzero(whole & (ploidy > 2)))
    # A lone "." says nothing of ploidy, unless there are haploid calls beside it.
    ploidy[(ploidy < 2) & ~haploid.any(axis=1, keepdims=True)] = 2

    owners, firsts = np.repeat(np.arange(len(sites)), counted), np.cumsum(counted) - counted
    alleles = (np.arange(len(owners)) - firsts[owners] + 1).astype(copies.dtype)
    values = (copies[owners] == alleles[:, None, None]).sum(axis=1, dtype=np.int16).astype("f4")
    values[~whole[owners]] = np.nan
    for site, first in zip(sites, firsts, strict=True):
        if site.dosages is not None:
            given = site.dosages.T
            np.copyto(values[first : first + len(given)], given, where=given == given)
    values *= 2
    values /= np.maximum(ploidy, 1)[owners]
    if len(wrong := np.flatnonzero((np.abs(values - 1) > 1 + _ROUNDING).any(axis=1))):
        raise ValueError(
            f"{path} has a dosage below 0 or above the sample's ploidy, at "
            f"{sites[owners[wrong[0]]]}. Without a GT, a sample is taken to be diploid."
        )
    return values.clip(0, 2, out=values)


class _CallWriter:
    """Two bits a call, until a value needs more."""

    def __init__(self, n_samples: int) -> None:
        self.n_samples, self.count = n_samples, 0
        self._spool, self._hard = Spool(), True

    def write(self, values: np.ndarray) -> None:
        if self._hard and (np.floor(values) < values).any():
            earlier, rows = self.finish(), np.arange(self.n_samples)
            self._spool, self._hard = Spool(), False
            for span in split(self.count, _BATCH_CALLS // self.n_samples):
                self._spool.write(as_dosages(earlier.read(span, rows)))
        self._spool.write(pack(values) if self._hard else np.ascontiguousarray(values))
        self.count += len(values)

    def finish(self) -> Calls:
        store = self._spool.finish()
        return HardCalls(store, 0, self.n_samples) if self._hard else Dosages(store, self.n_samples)
