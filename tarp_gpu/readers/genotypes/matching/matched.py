"""New genotypes, read as if they had the training columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.sources.base import MISSING_INT8, Array, Columns, Source, as_positions


@dataclass(eq=False)
class Matched(Source):
    """A source of p columns. Those that have no match hold only missing calls."""

    genotypes: Source
    columns: np.ndarray  # (k,) the training columns that have a match, increasing
    new_columns: np.ndarray  # (k,) the same variants' columns in `genotypes`
    swapped: np.ndarray  # (k,) whether `genotypes` counts the other allele
    by_reference: np.ndarray  # (k,) whether the column counts a gVCF's "any other allele"
    p: int

    gaps = True
    in_memory = False

    def __post_init__(self) -> None:
        self.shape = (self.genotypes.shape[0], self.p)
        self.dtype = self.genotypes.dtype

    def read(self, columns: Columns) -> Array:
        wanted = as_positions(columns, self.p)
        nearest = np.searchsorted(self.columns, wanted).clip(max=len(self.columns) - 1)
        has_match = self.columns[nearest] == wanted
        matches = nearest[has_match]

        calls = self.genotypes.read(self.new_columns[matches]).T
        missing = MISSING_INT8 if self.dtype == np.int8 else np.nan
        by_reference = self.by_reference[matches]
        # An allele that the file does not name may or may not be the model's.
        calls[by_reference] = np.where(calls[by_reference] >= 1, missing, calls[by_reference])
        swapped = self.swapped[matches]
        calls[swapped] = _count_other_allele(calls[swapped])
        if has_match.all():
            return calls.T

        block = np.full((len(wanted), self.shape[0]), missing, dtype=self.dtype)
        block[has_match] = calls
        return block.T

    def rows(self, rows: slice) -> Source:
        return replace(self, genotypes=self.genotypes.rows(rows))


def _count_other_allele(calls: np.ndarray) -> np.ndarray:
    """2 - g. A missing call, which is negative or NaN, stays as it is."""
    return np.where(calls >= 0, 2 - calls, calls)
