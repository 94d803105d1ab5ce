"""PLINK 1 genotypes on disk, decoded by bed-reader a block at a time."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.sources.base import MISSING_INT8, Array, Columns, Source
from tarp_gpu.sources.samples import examples, read_fam, read_phenotypes
from tarp_gpu.sources.variants import Variants, count_variants

_MAGIC = b"\x6c\x1b\x01"
_SUFFIXES = (".bed", ".bim", ".fam")


@dataclass
class _Fileset:
    bed: Path
    bim: Path
    fam: Path
    samples: list[tuple[str, str]]  # family and individual IDs
    n_variants: int

    @classmethod
    def open(cls, prefix: str) -> _Fileset:
        if prefix.endswith(_SUFFIXES) and not Path(prefix + ".bed").exists():
            prefix = prefix[:-4]
        bed, bim, fam = paths = [Path(prefix + suffix).absolute() for suffix in _SUFFIXES]
        for path in paths:
            if not path.is_file():
                raise FileNotFoundError(f"{path} does not exist. PLINK needs .bed, .bim and .fam.")
        samples, p = [(row[0], row[1]) for row in read_fam(fam)], count_variants(bim)
        expected, actual = len(_MAGIC) + p * ((len(samples) + 3) // 4), bed.stat().st_size
        if actual != expected:
            raise ValueError(
                f"{bed} has {actual} bytes, but {len(samples)} samples in {fam.name} and {p} "
                f"variants in {bim.name} need {expected}. It is truncated, or not theirs."
            )
        with bed.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise ValueError(f"{bed} is not a variant-major PLINK 1 .bed file.")
        return cls(bed, bim, fam, samples, p)

    @cached_property
    def reader(self) -> Any:
        from bed_reader import open_bed

        return open_bed(self.bed, iid_count=len(self.samples), sid_count=self.n_variants)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "reader"}


class Genotypes(Source):
    """Counts of each variant's first .bim allele, usable as X. See `open_plink`."""

    gaps = True
    in_memory = False
    ndim = 2

    def __init__(self, files: Sequence[_Fileset]) -> None:
        self._files = list(files)
        self._rows = [_row_order(files[0], other) for other in files]
        self._edges = np.cumsum([0, *(file.n_variants for file in files)])
        self.shape, self.dtype = (len(self._rows[0]), int(self._edges[-1])), np.dtype(np.int8)

    @property
    def sample_ids(self) -> np.ndarray:
        """The individual IDs, as text."""
        return np.array([name for _, name in self._files[0].samples])[self._rows[0]]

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
        view._rows = [np.atleast_1d(order[rows]) for order in self._rows]
        view.shape = (len(view._rows[0]), self.shape[1])
        return view

    def phenotypes(
        self, path: str | os.PathLike[str] | None = None, name: str | None = None
    ) -> np.ndarray:
        """One value for each sample, from a PLINK phenotype file or else from the .fam.

        A sample that is absent, or has -9 or NA, gets NaN; `fit` leaves those out.
        """
        file = self._files[0]
        samples = [file.samples[row] for row in self._rows[0]]
        return read_phenotypes(file.fam if path is None else Path(path), samples, name)

    def rows(self, rows: slice) -> Source:
        return self[rows]

    def read(self, columns: Columns) -> Array:
        wanted = (
            np.arange(*columns.indices(self.shape[1])) if isinstance(columns, slice) else columns
        )
        owners = np.searchsorted(self._edges, wanted, side="right") - 1
        block = np.empty((len(wanted), self.shape[0]), dtype=np.int8)
        for i in np.flatnonzero(np.bincount(owners)):
            own = owners == i
            index = (self._rows[i], wanted[own] - self._edges[i])
            block[own] = self._files[i].reader.read(index, dtype="int8", num_threads=1).T
        return block.T


def remember_variants(genotypes: Genotypes, columns: np.ndarray) -> Variants:
    return Variants.read([file.bim for file in genotypes._files], columns)


def match_variants(genotypes: Genotypes, variants: Variants, p: int) -> Source:
    """New genotypes, laid out like the p training columns."""
    found, swapped = variants.find_in([file.bim for file in genotypes._files])
    absent = int((found < 0).sum())
    if absent and absent == len(found):
        raise ValueError(f"None of the {absent} variants that the model uses is in these files.")
    if absent:
        warnings.warn(
            f"{absent} of the {len(found)} variants that the model uses are absent, or have "
            "other alleles. Their training means stand in for them.",
            stacklevel=2,
        )
    where, flips = np.full(p, -1), np.zeros(p, dtype=bool)
    where[variants.columns], flips[variants.columns] = found, swapped
    return _Matched(genotypes, where, flips)


class _Matched(Source):
    gaps = True
    in_memory = False

    def __init__(self, genotypes: Source, where: np.ndarray, swapped: np.ndarray) -> None:
        self.genotypes, self.where, self.swapped = genotypes, where, swapped
        self.shape, self.dtype = (genotypes.shape[0], len(where)), genotypes.dtype

    def read(self, columns: Columns) -> Array:
        where = self.where[columns]
        block = np.full((len(where), self.shape[0]), MISSING_INT8, dtype=np.int8)
        block[where >= 0] = self.genotypes.read(where[where >= 0]).T
        np.subtract(2, block, out=block, where=self.swapped[columns, None] & (block >= 0))
        return block.T

    def rows(self, rows: slice) -> Source:
        return _Matched(self.genotypes.rows(rows), self.where, self.swapped)


def _row_order(first: _Fileset, other: _Fileset) -> np.ndarray:
    """Where each of the first file's samples is in another."""
    if other.samples == first.samples:
        return np.arange(len(first.samples))
    position = {sample: i for i, sample in enumerate(other.samples)}
    if sorted(other.samples) != sorted(first.samples) or len(position) < len(other.samples):
        odd = set(first.samples) ^ set(other.samples)
        raise ValueError(
            f"{first.fam} ({len(first.samples)} samples) and {other.fam} ({len(other.samples)}) "
            f"must list the same samples once each. In only one: {examples(i for _, i in odd)}."
        )
    return np.array([position[sample] for sample in first.samples])


def open_plink(
    prefix_or_list: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
) -> Genotypes:
    """Open one PLINK 1 fileset, or one for each chromosome, as an X that stays on disk.

    The result has `shape`, `sample_ids`, `phenotypes()`, and `g[rows]` for a lazy subset of the
    samples. Missing calls take the training mean.
    """
    try:
        import bed_reader  # noqa: F401
    except ImportError as error:
        raise ImportError("PLINK files need bed-reader: install the `plink` extra.") from error
    given = [prefix_or_list] if isinstance(prefix_or_list, str | os.PathLike) else prefix_or_list
    files = [_Fileset.open(os.fspath(prefix)) for prefix in given]
    if not files:
        raise ValueError("open_plink needs at least one prefix.")
    return Genotypes(files)
