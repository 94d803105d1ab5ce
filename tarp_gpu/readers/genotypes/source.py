"""One class for the genotypes of every format."""

from __future__ import annotations

import copy
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes.dosages import as_dosages
from tarp_gpu.readers.genotypes.file import NO_FAMILY, GenotypeFile
from tarp_gpu.readers.genotypes.packed import HardCalls
from tarp_gpu.readers.genotypes.variants.catalogue import Catalogue
from tarp_gpu.readers.genotypes.variants.tidy import ID
from tarp_gpu.readers.sample_files import read_phenotypes
from tarp_gpu.sources.base import Array, Columns, Source
from tarp_gpu.sources.packed import PackedCalls


class _Share(NamedTuple):
    """The part of a block of columns that one file holds."""

    file: GenotypeFile
    rows: np.ndarray  # the block's samples, as the file numbers them
    variants: Columns  # the part's columns, as the file numbers them
    targets: Columns  # the same columns, as the block numbers them


class Genotypes(Source):
    """Counts of one allele of each variant, usable as X. See `open_plink` and `open_vcf`."""

    gaps = True
    in_memory = False
    ndim = 2

    def __init__(self, files: Sequence[GenotypeFile]) -> None:
        self._files = list(files)
        # For each file, where each row's sample is in it.
        self._rows = [_row_order(files[0], other) for other in files]
        # Each file's first column, and then p.
        self._edges = np.cumsum([0] + [file.listing.count for file in files])

        self.shape = (len(self._rows[0]), int(self._edges[-1]))
        dtypes = {file.calls.dtype for file in files}
        self.dtype = np.result_type(*dtypes)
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
        families = self._files[0].family_ids
        if families is None:
            return None
        return np.array(families)[self._rows[0]]

    @property
    def samples(self) -> list[tuple[str, str]]:
        """Each sample's FID and IID. As in PLINK, the FID is "0" where there is none."""
        names = self.sample_ids.tolist()
        families = self.family_ids
        if families is None:
            return [(NO_FAMILY, name) for name in names]
        return list(zip(families.tolist(), names, strict=True))

    @property
    def variant_ids(self) -> np.ndarray:
        """The variants' IDs as text, in the order of `coef_`. Each use reads them again."""
        names = []
        for fields in self.catalogue.fields():
            names.extend(fields.strings(ID))
        # One long ID would set the width of them all in an array of fixed-width text.
        return np.array(names, dtype=object)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        n, p = self.shape
        return f"<Genotypes: {n:,} samples x {p:,} variants>"

    def __getitem__(self, rows: Any) -> Genotypes:
        """A lazy subset of the samples, by positions, a slice or a mask."""
        if isinstance(rows, tuple):
            if not all(_selects_everything(index) for index in rows[1:]):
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

    def reference_spans(self) -> dict[bytes, np.ndarray]:
        """For each chromosome, the spans of any gVCFs' `ReferenceCalls`, by their starts."""
        parts = defaultdict(list)
        for file, first_column in zip(self._files, self._edges, strict=False):
            if file.reference_calls is not None:
                for chromosome, spans in file.reference_calls.by_chromosome(first_column):
                    parts[chromosome].append(spans)
        ordered = {}
        for chromosome, arrays in parts.items():
            spans = np.concatenate(arrays)
            ordered[chromosome] = spans[np.argsort(spans["start"], kind="stable")]
        return ordered

    def rows(self, rows: slice) -> Source:
        return self[rows]

    def take(self, rows: np.ndarray) -> Source:
        return self[rows]

    def read(self, columns: Columns) -> Array:
        shares = list(self._divide(columns))
        parts = [share.file.calls.read(share.variants, share.rows) for share in shares]
        if len(parts) == 1 and parts[0].dtype == self.dtype:
            return parts[0].T

        k = sum(len(part) for part in parts)
        block = np.empty((k, len(self)), dtype=self.dtype)
        for share, part in zip(shares, parts, strict=True):
            if part.dtype == self.dtype:
                block[share.targets] = part
            else:
                block[share.targets] = as_dosages(part)
        return block.T

    def read_packed(self, columns: Columns) -> list[PackedCalls]:
        """Increasing columns, undecoded, in a run for each file. Only where `packed` is true."""
        runs = []
        for share in self._divide(columns):
            calls = share.file.calls
            if not isinstance(calls, HardCalls):
                raise TypeError(f"The calls of {share.file.path} are not packed.")
            runs.append(calls.read_packed(share.variants, share.rows))
        return runs

    def _divide(self, columns: Columns) -> Iterator[_Share]:
        """A share for each file that holds some of the columns."""
        if isinstance(columns, slice):
            start, stop, step = columns.indices(self.shape[1])
            if step == 1:
                return self._divide_range(start, max(start, stop))
            columns = np.arange(start, stop, step)
        return self._divide_positions(np.asarray(columns, dtype=np.int64))

    def _divide_range(self, start: int, stop: int) -> Iterator[_Share]:
        cuts = np.clip(self._edges, start, stop).tolist()
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            low = cuts[number]
            high = cuts[number + 1]
            file_start = int(self._edges[number])
            yield _Share(
                file=self._files[number],
                rows=self._rows[number],
                variants=slice(low - file_start, high - file_start),
                targets=slice(low - start, high - start),
            )

    def _divide_positions(self, columns: np.ndarray) -> Iterator[_Share]:
        file_numbers = np.searchsorted(self._edges, columns, side="right") - 1
        if ((file_numbers < 0) | (file_numbers == len(self._files))).any():
            raise IndexError(f"The columns must lie from 0 to {self.shape[1] - 1}.")
        for number in np.flatnonzero(np.bincount(file_numbers)).tolist():
            targets = np.flatnonzero(file_numbers == number)
            yield _Share(
                file=self._files[number],
                rows=self._rows[number],
                variants=columns[targets] - self._edges[number],
                targets=targets,
            )


def _selects_everything(index: object) -> bool:
    """Whether an index is `...` or `:`."""
    return index is ... or (isinstance(index, slice) and index == slice(None))


def _row_order(first: GenotypeFile, other: GenotypeFile) -> np.ndarray:
    """Where each of the first file's samples is in another."""
    if first.family_ids is None or other.family_ids is None:
        ours = list(first.sample_ids)
        theirs = list(other.sample_ids)
    else:
        ours = _with_families(first.family_ids, first.sample_ids)
        theirs = _with_families(other.family_ids, other.sample_ids)
    if ours == theirs:
        return np.arange(len(ours), dtype=np.int64)

    row_of = {sample: row for row, sample in enumerate(theirs)}
    has_repeats = len(row_of) < len(theirs)
    if has_repeats or sorted(ours) != sorted(theirs):
        in_only_one = sorted(set(ours) ^ set(theirs))
        raise ValueError(
            f"{first.sample_file or first.path} ({len(ours)} samples) and "
            f"{other.sample_file or other.path} ({len(theirs)}) must list the same samples once "
            f"each. In only one: {examples(in_only_one) or 'none'}."
        )
    return np.array([row_of[sample] for sample in ours], dtype=np.int64)


def _with_families(families: Sequence[str], names: Sequence[str]) -> list[str]:
    return [f"{family} {name}" for family, name in zip(families, names, strict=True)]
