"""PLINK 2: a .pgen, through pgenlib, with its .pvar and .psam. ALT is counted, by dosage if any."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.readers.genotypes.listing import Listing, tidy_line
from tarp_gpu.readers.genotypes.source import GenotypeFile
from tarp_gpu.readers.genotypes.spool import Spool
from tarp_gpu.readers.genotypes.stores import Pinned, Store
from tarp_gpu.readers.tables import read_samples
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import MISSING_INT8, Columns, split

_BLOCK_CALLS = 1 << 18


def open_pgen(prefix: str) -> GenotypeFile:
    pgen = _companion(prefix, ".pgen")
    pvar = _companion(prefix, ".pvar", ".pvar.zst", ".bim")
    psam = _companion(prefix, ".psam", ".fam")
    samples = read_samples(psam)
    store = _decompress(pvar) if pvar.suffix == ".zst" else Pinned(pvar)
    listing = Listing(store, str(pvar), several=True)
    calls = _PgenCalls(Pinned(pgen), len(samples), listing)
    if calls.sizes not in (None, (len(samples), calls.n_sites)):
        raise ValueError(
            "{} has {} samples and {} variants, but".format(pgen, *calls.sizes or ())
            + f" {psam.name} lists {len(samples)} and {pvar.name} {calls.n_sites}."
        )
    # The last variant shows whether the file is whole.
    calls.read(np.arange(listing.count)[-1:], np.arange(1))
    if calls.ends is not None and (several := np.count_nonzero(np.diff(calls.ends, prepend=0) > 1)):
        warnings.warn(
            f"In {pgen.name}, {several:,} site(s) with more than two alleles give a column for "
            "each allele but the first.",
            stacklevel=2,
        )
    families, names = [fid for fid, _ in samples], [iid for _, iid in samples]
    known = psam.suffix == ".fam" or set(families) != {"0"}
    return GenotypeFile(pgen, families if known else None, names, listing, calls, psam)


def _companion(prefix: str, *endings: str) -> Path:
    for ending in endings:
        if (path := Path(prefix + ending).absolute()).is_file():
            return path
    raise FileNotFoundError(
        f"{prefix}{endings[0]} does not exist. PLINK 2 needs .pgen, .pvar and .psam."
    )


def _pgenlib() -> Any:
    return need("pgenlib", "plink", "Reading a .pgen")


def _decompress(pvar: Path) -> Store:
    spool = Spool()
    try:
        with _pgenlib().PvarReader(os.fsencode(pvar)) as reader:
            for i in range(reader.get_variant_ct()):
                ref, *alts = (reader.get_allele_code(i, a) for a in range(reader.get_allele_ct(i)))
                place = reader.get_variant_chrom(i), b"%d" % reader.get_variant_pos(i)
                spool.write(
                    tidy_line(place[0], reader.get_variant_id(i), place[1], b",".join(alts), ref)
                )
    except (AttributeError, RuntimeError) as error:  # an older pgenlib gives no positions
        raise ValueError(
            f"{pvar} cannot be read as it is. Decompress it: "
            f"plink2 --zst-decompress {pvar} {pvar.with_suffix('')}"
        ) from error
    return spool.finish()


class _PgenCalls:
    def __init__(self, store: Pinned, n_samples: int, listing: Listing) -> None:
        counts = listing.alternatives()
        self.store, self.n_samples = store, n_samples
        self.ends = None if counts is None else np.cumsum(counts)  # of each site's columns
        self.n_sites = listing.count if counts is None else len(counts)
        with store.reading() as file:
            head = file.read(12).ljust(12, b"\0")
        if head[:2] != b"\x6c\x1b":
            raise ValueError(f"{store.path} is not a PLINK 2 .pgen file.")
        # Modes 1 and 2 have hard calls alone, as has a file whose record types fit in four bits.
        mode = head[2]
        if mode <= 2 and self.n_sites != listing.count:  # pgenlib would crash
            raise ValueError(
                f"{listing.name} has sites with several ALT alleles, which {store.path.name} "
                "cannot hold. They are not of one fileset."
            )
        hard = mode <= 2 or (mode in (0x10, 0x11) and head[11] & 15 < 4)
        self.dtype = np.dtype(np.int8 if hard else np.float32)
        sizes = int.from_bytes(head[7:11], "little"), int.from_bytes(head[3:7], "little")
        self.sizes = sizes if 2 <= mode < 0x20 else None
        self._readers: dict[int, tuple[threading.Lock, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_readers": {}}

    def _reader(self) -> tuple[threading.Lock, Any]:
        """One for each process. It has a position in the file, so threads take turns."""
        if os.getpid() not in self._readers:
            offsets = None
            if self.ends is not None:
                offsets = np.append(0, self.ends) + np.arange(self.n_sites + 1)
            reader = _pgenlib().PgenReader(
                os.fsencode(self.store.path),
                raw_sample_ct=self.n_samples,
                variant_ct=self.n_sites,
                allele_idx_offsets=None if offsets is None else offsets.astype(np.uintp),
            )
            self._readers.setdefault(os.getpid(), (threading.Lock(), reader))
        return self._readers[os.getpid()]

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        if isinstance(variants, slice):
            variants = np.arange(variants.start, variants.stop)
        values = np.empty((len(variants), len(rows)), dtype=self.dtype)
        hard, everyone = self.dtype == np.int8, np.array_equal(rows, np.arange(self.n_samples))
        self.store.check()
        try:
            lock, reader = self._reader()
            fill = reader.read_list if hard else reader.read_dosages_list
            for places, sites, allele in self._blocks(variants):
                block = np.empty((len(sites), self.n_samples), dtype=self.dtype)
                with lock:
                    fill(sites.astype(np.uint32), block, allele)
                block = block if everyone else block.take(rows, axis=1)
                block[block < 0] = MISSING_INT8 if hard else np.nan
                values[places] = block
        except RuntimeError as error:
            detail = error.args[0].decode() if isinstance(error.args[0], bytes) else str(error)
            raise ValueError(
                f"{self.store.path} is truncated or damaged, or has other samples or variants "
                f"than its companions list. pgenlib says: {' '.join(detail.split())}"
            ) from error
        finally:
            self.store.check()
        return values

    def _blocks(self, variants: np.ndarray) -> Iterator[tuple[Columns, np.ndarray, int]]:
        """Places among the variants, their sites in the file, and the allele that they count."""
        for span in split(len(variants), _BLOCK_CALLS // self.n_samples):
            if self.ends is None:
                yield span, variants[span], 1
                continue
            sites = np.searchsorted(self.ends, variants[span], side="right")
            alleles = variants[span] + 1 - np.where(sites > 0, self.ends[sites - 1], 0)
            for allele in np.unique(alleles).tolist():
                own = np.flatnonzero(alleles == allele)
                yield span.start + own, sites[own], allele
