"""Hard calls in a file, as a PLINK 1 .bed holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.readers.genotypes.stores import Store, read_records
from tarp_gpu.sources.base import Columns
from tarp_gpu.sources.packed import PackedCalls, packed_width


@dataclass(frozen=True)
class HardCalls:
    """Packed variants, one after another, from byte `offset` of a store."""

    store: Store
    offset: int
    n_samples: int
    dtype = np.dtype(np.int8)

    def read_packed(self, variants: Columns, rows: np.ndarray) -> PackedCalls:
        codes = read_records(self.store, self.offset, packed_width(self.n_samples), variants)
        return PackedCalls(codes=codes, rows=rows)

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        return self.read_packed(variants, rows).decode()
