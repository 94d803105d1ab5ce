"""The calls of a .pgen, read in place through pgenlib.

The file has a record for each site, and a site gives a variant for each of its ALT alleles.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.stores import Pinned
from tarp_gpu.readers.genotypes.variants.listing import Listing
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import MISSING_INT8, Columns, split

_BLOCK_CALLS = 1 << 18  # bounds what is decoded at once, before the wanted samples are picked

# The header's parts.
_HEADER_BYTES = 12
_MAGIC = b"\x6c\x1b"
_MODE_BYTE = 2
_N_SITES_BYTES = slice(3, 7)
_N_SAMPLES_BYTES = slice(7, 11)
_CONTROL_BYTE = 11

# The storage modes.
_TWO_BIT_MODES = (0x00, 0x01, 0x02)  # only hard calls, of two alleles, as in a .bed
_STANDARD_MODES = (0x10, 0x11)  # each record has a type of its own
_MODES_WITH_SIZES = range(0x02, 0x20)  # the others' headers give no sizes

# The control byte's low half says how the records' types are stored. Below this value they take
# four bits, which leaves none to mark a dosage.
_RECORD_FORMAT_MASK = 0x0F
_FIRST_FORMAT_WITH_DOSAGES = 4


def import_pgenlib() -> Any:
    return need("pgenlib", "plink", "Reading a .pgen")


class Sizes(NamedTuple):
    n_samples: int
    n_sites: int


class _Header(NamedTuple):
    is_two_bit: bool
    may_have_dosages: bool
    sizes: Sizes | None


def _read_header(store: Pinned) -> _Header:
    with store.reading() as file:
        head = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
    if not head.startswith(_MAGIC):
        raise ValueError(f"{store.path} is not a PLINK 2 .pgen file.")

    mode = head[_MODE_BYTE]
    is_two_bit = mode in _TWO_BIT_MODES
    if mode in _STANDARD_MODES:
        record_format = head[_CONTROL_BYTE] & _RECORD_FORMAT_MASK
        may_have_dosages = record_format >= _FIRST_FORMAT_WITH_DOSAGES
    else:
        may_have_dosages = not is_two_bit

    sizes = None
    if mode in _MODES_WITH_SIZES:
        sizes = Sizes(
            n_samples=int.from_bytes(head[_N_SAMPLES_BYTES], "little"),
            n_sites=int.from_bytes(head[_N_SITES_BYTES], "little"),
        )
    return _Header(is_two_bit=is_two_bit, may_have_dosages=may_have_dosages, sizes=sizes)


class _Request(NamedTuple):
    """What one call of pgenlib reads: the counts of the same allele at several sites."""

    sites: np.ndarray
    allele: int  # 1 is the first ALT
    targets: Columns  # which of the wanted variants these are


class _SharedReader(NamedTuple):
    """A pgenlib reader has a position in its file, so threads take turns with it."""

    reader: Any
    lock: threading.Lock


class PgenCalls:
    """Hard calls as int8 if the file can hold nothing else, and otherwise float32 dosages."""

    def __init__(self, store: Pinned, n_samples: int, listing: Listing) -> None:
        self.store = store
        self.n_samples = n_samples
        self.n_sites = listing.count
        # Where each site's variants end, or None if each site is one variant.
        self._site_ends: np.ndarray | None = None
        variants_per_site = listing.variants_per_line()
        if variants_per_site is not None:
            self.n_sites = len(variants_per_site)
            self._site_ends = np.cumsum(variants_per_site)

        header = _read_header(store)
        if header.is_two_bit and self.n_sites != listing.count:  # pgenlib would crash
            raise ValueError(
                f"{listing.name} has sites with several ALT alleles, which {store.path.name} "
                "cannot hold. They are not of one fileset."
            )
        self.dtype = np.dtype(np.float32) if header.may_have_dosages else np.dtype(np.int8)
        self.declared_sizes = header.sizes
        self._reader_of_process: dict[int, _SharedReader] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reader_of_process": {}}

    def count_multiallelic_sites(self) -> int:
        if self._site_ends is None:
            return 0
        variants_per_site = np.diff(self._site_ends, prepend=0)
        return int(np.count_nonzero(variants_per_site > 1))

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        if isinstance(variants, slice):
            variants = np.arange(variants.start, variants.stop)
        self.store.check()
        try:
            return self._decode(variants, rows)
        except RuntimeError as error:
            raise ValueError(
                f"{self.store.path} is truncated or damaged, or has other samples or variants "
                f"than its companions list. pgenlib says: {_one_line_message(error)}"
            ) from error
        finally:
            self.store.check()

    def _decode(self, variants: np.ndarray, rows: np.ndarray) -> np.ndarray:
        reader, lock = self._shared_reader()
        is_hard = self.dtype == np.int8
        fill = reader.read_list if is_hard else reader.read_dosages_list
        missing = MISSING_INT8 if is_hard else np.nan
        wants_everyone = np.array_equal(rows, np.arange(self.n_samples))

        calls = np.empty((len(variants), len(rows)), dtype=self.dtype)
        for request in self._requests(variants):
            block = np.empty((len(request.sites), self.n_samples), dtype=self.dtype)
            with lock:
                fill(request.sites.astype(np.uint32), block, request.allele)
            if not wants_everyone:
                block = block.take(rows, axis=1)
            block[block < 0] = missing  # pgenlib gives -9
            calls[request.targets] = block
        return calls

    def _requests(self, variants: np.ndarray) -> Iterator[_Request]:
        for span in split(len(variants), _BLOCK_CALLS // self.n_samples):
            wanted = variants[span]
            if self._site_ends is None:
                yield _Request(sites=wanted, allele=1, targets=span)
                continue
            sites = np.searchsorted(self._site_ends, wanted, side="right")
            site_starts = np.where(sites > 0, self._site_ends[sites - 1], 0)
            alleles = wanted - site_starts + 1
            for allele in np.unique(alleles).tolist():
                chosen = np.flatnonzero(alleles == allele)
                yield _Request(sites=sites[chosen], allele=allele, targets=span.start + chosen)

    def _shared_reader(self) -> _SharedReader:
        """This process's reader. A forked process must not move its parent's file position."""
        pid = os.getpid()
        if pid not in self._reader_of_process:
            reader = import_pgenlib().PgenReader(
                os.fsencode(self.store.path),
                raw_sample_ct=self.n_samples,
                variant_ct=self.n_sites,
                allele_idx_offsets=self._allele_offsets(),
            )
            # If two threads get here together, both use the reader that is stored first.
            self._reader_of_process.setdefault(pid, _SharedReader(reader, threading.Lock()))
        return self._reader_of_process[pid]

    def _allele_offsets(self) -> np.ndarray | None:
        """How many alleles, REF included, come before each site and then in all."""
        if self._site_ends is None:
            return None
        # Each site has one REF beside its variants.
        offsets = np.append(0, self._site_ends) + np.arange(self.n_sites + 1)
        return offsets.astype(np.uintp)


def _one_line_message(error: RuntimeError) -> str:
    reason = error.args[0]
    message = reason.decode() if isinstance(reason, bytes) else str(error)
    return " ".join(message.split())
