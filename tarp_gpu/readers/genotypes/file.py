"""What the reader of each format must supply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from tarp_gpu.readers.genotypes.variants.listing import Listing
from tarp_gpu.readers.genotypes.variants.reference_calls import ReferenceCalls
from tarp_gpu.sources.base import Columns

NO_FAMILY = "0"  # the FID that PLINK gives a sample that has none


class Calls(Protocol):
    """One file's counts of an allele, for any of its variants and samples."""

    @property
    def dtype(self) -> np.dtype:
        """int8 for hard calls, or float32 for dosages."""

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        """A new (k, n) array, for k variants and the n samples at `rows`.

        A slice of variants has a start, a stop and no step.
        """


@dataclass(frozen=True)
class GenotypeFile:
    """The samples, variants and calls of one file, or of one PLINK fileset."""

    path: Path
    family_ids: Sequence[str] | None
    sample_ids: Sequence[str]
    listing: Listing
    calls: Calls
    sample_file: Path | None = None  # a .fam or .psam, which may hold traits
    reference_calls: ReferenceCalls | None = None
