"""Calls that need not be whole numbers, at four bytes each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.readers.genotypes.stores import Store, read_records
from tarp_gpu.sources.base import MISSING_INT8, Columns, split

_BLOCK_CALLS = 1 << 20  # bounds what is read at once, before the wanted samples are picked


@dataclass(frozen=True)
class Dosages:
    """float32 variants, one after another, with NaN for a missing call."""

    store: Store
    n_samples: int
    dtype = np.dtype(np.float32)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        if isinstance(variants, slice):
            variants = np.arange(variants.start, variants.stop)
        width = self.dtype.itemsize * self.n_samples
        dosages = np.empty((len(variants), len(rows)), dtype=self.dtype)
        for span in split(len(variants), _BLOCK_CALLS // self.n_samples):
            records = read_records(self.store, offset=0, width=width, wanted=variants[span])
            records.view(self.dtype).take(rows, axis=1, out=dosages[span], mode="clip")
        return dosages


def as_dosages(counts: np.ndarray) -> np.ndarray:
    """int8 hard calls as float32 dosages."""
    return np.where(counts == MISSING_INT8, np.float32(np.nan), counts)
