"""A stream of sites, written out as a list of variants and their calls."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from tarp_gpu.messages import warn
from tarp_gpu.readers.genotypes.conversion.sites import LoneDots, Oddities, Site, count_alleles
from tarp_gpu.readers.genotypes.conversion.spool import Spool
from tarp_gpu.readers.genotypes.dosages import Dosages, as_dosages
from tarp_gpu.readers.genotypes.file import Calls, GenotypeFile
from tarp_gpu.readers.genotypes.packed import HardCalls
from tarp_gpu.readers.genotypes.variants.listing import Listing
from tarp_gpu.readers.genotypes.variants.reference_calls import ReferenceCalls
from tarp_gpu.readers.genotypes.variants.tidy import tidy_lines
from tarp_gpu.sources.base import split
from tarp_gpu.sources.packed import pack

_BATCH_CALLS = 1 << 17  # handled together, to spread the cost of each NumPy operation
_BATCH_SITES = 256  # holding more of their small objects keeps the garbage collector busy


def convert(
    path: Path, samples: Sequence[str], sites: Iterable[Site], haploid_dots: bool = True
) -> GenotypeFile:
    """Read every site of the file at `path` into a copy whose variants can be read in any order.

    `haploid_dots` is what `LoneDots` assumes at the start.
    """
    if not samples:
        raise ValueError(f"{path} has no samples.")
    lines = Spool()
    calls = _CallWriter(len(samples))
    reference_calls = ReferenceCalls()
    oddities = Oddities()
    lone_dots = LoneDots(are_haploid=haploid_dots)
    batch_size = min(_BATCH_CALLS // len(samples) + 1, _BATCH_SITES)
    for batch in _batches(sites, batch_size):
        lines.write(tidy_lines(_variants(batch)))
        _add_reference_calls(reference_calls, batch, first_column=calls.n_variants)
        calls.write(count_alleles(path, batch, oddities, lone_dots))
    if not calls.n_variants:
        raise ValueError(f"{path} has no variants.")

    notes = oddities.describe()
    if notes:
        warn(f"In {path.name}, {notes}.")
    return GenotypeFile(
        path=path,
        family_ids=None,
        sample_ids=samples,
        listing=Listing(lines.finish(), str(path)),
        calls=calls.finish(),
        reference_calls=reference_calls,
    )


def _batches(sites: Iterable[Site], size: int) -> Iterator[list[Site]]:
    """Runs of at most `size` sites whose calls have one shape, so that they stack."""
    for _, alike in groupby(sites, lambda site: site.calls.shape):
        while batch := list(islice(alike, size)):
            yield batch


def _variants(sites: list[Site]) -> list[tuple[str, ...]]:
    """The fields of a tidy line for each counted allele."""
    return [
        (site.chromosome, site.name, site.position, allele, site.alleles[0])
        for site in sites
        for allele in site.alleles[1:]
    ]


def _add_reference_calls(calls: ReferenceCalls, sites: list[Site], first_column: int) -> None:
    for site in sites:
        n_columns = len(site.alleles) - 1
        if site.reference_call is not None:
            allele, start, end = site.reference_call
            column = first_column + allele - 1
            calls.add(site.chromosome, start, end, column, is_alone=n_columns == 1)
        first_column += n_columns


class _CallWriter:
    """Writes two bits a call until one is not a whole number, and then four bytes for them all."""

    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples
        self.n_variants = 0
        self._spool = Spool()
        self._is_packed = True

    def write(self, counts: np.ndarray) -> None:
        """Append (k, n) float32 counts."""
        if self._is_packed and (np.floor(counts) < counts).any():
            self._rewrite_as_dosages()
        if self._is_packed:
            self._spool.write(pack(counts))
        else:
            self._spool.write(np.ascontiguousarray(counts))
        self.n_variants += len(counts)

    def _rewrite_as_dosages(self) -> None:
        hard_calls = self.finish()
        self._spool = Spool()
        self._is_packed = False
        everyone = np.arange(self.n_samples)
        for span in split(self.n_variants, _BATCH_CALLS // self.n_samples):
            self._spool.write(as_dosages(hard_calls.read(span, everyone)))

    def finish(self) -> Calls:
        store = self._spool.finish()
        if self._is_packed:
            return HardCalls(store, offset=0, n_samples=self.n_samples)
        return Dosages(store, self.n_samples)
