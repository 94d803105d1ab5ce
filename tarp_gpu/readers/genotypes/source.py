"""One class for the genotypes of every format."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes.fields import ID
from tarp_gpu.readers.genotypes.listing import Catalogue, Listing
from tarp_gpu.readers.genotypes.packed import HardCalls, PackedCalls
from tarp_gpu.readers.tables import read_phenotypes
from tarp_gpu.sources.base import MISSING_INT8, Array, Columns, Source


class Calls(Protocol):
    @property
    def dtype(self) -> np.dtype:
        """int8 for hard calls, or float32 for dosages."""

    def read(self, variants: Columns, rows: np.ndarray) -> np.ndarray:
        """A new (k, n) array. A slice has a start, a stop and no step."""


@dataclass(frozen=True)
class GenotypeFile:
    """What each format supplies."""

    path: Path
    family_ids: Sequence[str] | None
    sample_ids: Sequence[str]
    listing: Listing
    calls: Calls
    sample_file: Path | None = None  # a .fam or .psam, which may hold traits


class Genotypes(Source):
    """Counts of one allele of each variant, usable as X. See `open_plink` and `open_vcf`."""

    gaps = True
    in_memory = False
    ndim = 2

    def __init__(self, files: Sequence[GenotypeFile]) -> None:
        self._files = list(files)
        self._rows = [_row_order(files[0], other) for other in files]
        self._edges = np.cumsum([0, *(file.listing.count for file in files)])
        self.shape = (len(self._rows[0]), int(self._edges[-1]))
        self.dtype = np.result_type(*{file.calls.dtype for file in files})
        self.packed = all(isinstance(file.calls, HardCalls) for file in files)
        self.catalogue = Catalogue([file.listing for file in files])
        self.sample_file = files[0].sample_file

    @property
    def sample_ids(self) -> np.ndarray:
        """The individual IDs, as text."""
        return np.array(self._files[0].sample_ids)[self._rows[0]]

    @property
    def family_ids(self) -> np.ndarray | None:
        """The family IDs, as text, if the files have any."""
        names = self._files[0].family_ids
        return None if names is None else np.array(names)[self._rows[0]]

    @property
    def samples(self) -> list[tuple[str, str]]:
        """Each sample's FID and IID. As in PLINK, the FID is "0" where there is none."""
        families = ["0"] * len(self) if self.family_ids is None else self.family_ids.tolist()
        return list(zip(families, self.sample_ids.tolist(), strict=True))

    @property
    def variant_ids(self) -> np.ndarray:
        """The variants' IDs as text, in the order of `coef_`. Each use reads them again."""
        names = [
            name
            for fields in self.catalogue.fields()
            for name in fields.tidy().tobytes().decode(errors="replace").split("\t")[ID::4]
        ]
        # One long ID would set the width of them all in an array of fixed-width text.
        return np.array(names, dtype=object)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"

    def __getitem__(self, rows: Any) -> Genotypes:
        """A lazy subset of the samples, by positions, a slice or a mask."""
        if isinstance(rows, tuple):
            everything = all(
                k is ... or (isinstance(k, slice) and k == slice(None)) for k in rows[1:]
            )
            if not everything:
                raise IndexError("Genotypes can be indexed by samples only, as g[rows].")
            rows = rows[0]
        view = copy.copy(self)
        view._rows = [np.ascontiguousarray(order[rows]) for order in self._rows]
        view.shape = (len(view._rows[0]), self.shape[1])
        return view

    def phenotypes(
        self, path: str | os.PathLike[str] | None = None, name: str | None = None
    ) -> np.ndarray:
        """One value for each sample, from a phenotype file or else from the .fam or .psam.

        A sample that is absent, or has -9 or NA, gets NaN; `fit` leaves those out.
        """
        file = self.sample_file if path is None else Path(path)
        if file is None:
            raise ValueError(f"{self._files[0].path} holds no phenotypes. Give a file of them.")
        return read_phenotypes(file, self.samples, name)

    def rows(self, rows: slice) -> Source:
        return self[rows]

    def take(self, rows: np.ndarray) -> Source:
        return self[rows]

    def read(self, columns: Columns) -> Array:
        parts = [
            (place, self._files[i].calls.read(variants, self._rows[i]))
            for i, place, variants in self._divide(columns)
        ]
        if len(parts) == 1 and parts[0][1].dtype == self.dtype:
            return parts[0][1].T
        block = np.empty((sum(len(part) for _, part in parts), len(self)), dtype=self.dtype)
        for place, part in parts:
            block[place] = part if part.dtype == self.dtype else as_dosages(part)
        return block.T

    def read_packed(self, columns: Columns) -> list[PackedCalls]:
        """Increasing columns, undecoded, in a run for each file. Only where `packed` is true."""
        runs = []
        for i, _, variants in self._divide(columns):
            calls = self._files[i].calls
            if not isinstance(calls, HardCalls):
                raise TypeError(f"The calls of {self._files[i].path} are not packed.")
            runs.append(calls.read_packed(variants, self._rows[i]))
        return runs

    def _divide(self, columns: Columns) -> Iterator[tuple[int, Columns, Columns]]:
        """Each file that holds some of the columns, their places among them, and its own."""
        if isinstance(columns, slice):
            start, stop, step = columns.indices(self.shape[1])
            if step == 1:
                cuts = np.clip(self._edges, start, max(start, stop)).tolist()
                for i in np.flatnonzero(np.diff(cuts)).tolist():
                    low, high, edge = cuts[i], cuts[i + 1], int(self._edges[i])
                    yield i, slice(low - start, high - start), slice(low - edge, high - edge)
                return
            columns = np.arange(start, stop, step)
        columns = np.asarray(columns, dtype=np.int64)
        owners = np.searchsorted(self._edges, columns, side="right") - 1
        if ((owners < 0) | (owners == len(self._files))).any():
            raise IndexError(f"The columns must lie from 0 to {self.shape[1] - 1}.")
        for i in np.flatnonzero(np.bincount(owners)).tolist():
            own = np.flatnonzero(owners == i)
            yield i, own, columns[own] - self._edges[i]


def as_dosages(counts: np.ndarray) -> np.ndarray:
    return np.where(counts == MISSING_INT8, np.float32(np.nan), counts)


def _row_order(first: GenotypeFile, other: GenotypeFile) -> np.ndarray:
    """Where each of the first file's samples is in another."""
    ours, theirs = list(first.sample_ids), list(other.sample_ids)
    if first.family_ids is not None and other.family_ids is not None:
        ours = list(map(" ".join, zip(first.family_ids, ours, strict=True)))
        theirs = list(map(" ".join, zip(other.family_ids, theirs, strict=True)))
    if ours == theirs:
        return np.arange(len(ours), dtype=np.int64)
    position = {sample: i for i, sample in enumerate(theirs)}
    if sorted(ours) != sorted(theirs) or len(position) < len(theirs):
        odd = sorted(set(ours) ^ set(theirs))
        raise ValueError(
            f"{first.sample_file or first.path} ({len(ours)} samples) and "
            f"{other.sample_file or other.path} ({len(theirs)}) must list the same samples once "
            f"each. In only one: {examples(odd) or 'none'}."
        )
    return np.array([position[sample] for sample in ours], dtype=np.int64)
