"""What the method asks of a backend.

Letters for shapes: n rows, p columns, K kept columns, F folds, T responses, G groups of 32
replicates, B replicates in a batch, and M the largest dimension m in it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from tarp_gpu.backends.stream import GROUP
from tarp_gpu.sources.base import Array, Source

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Options:
    """How to compute. Each Dask worker builds its own backend from these."""

    backend: str = "auto"
    precision: str = "auto"
    n_jobs: int | None = None
    host_budget: int = 1 << 30  # bytes


@dataclass(frozen=True)
class ScanRequest:
    """What one pass over X measures for every fold. The arrays are on the host."""

    weights: np.ndarray  # (F, n): how often each row is in the fold's training set
    targets: np.ndarray  # (F, T, n): centred and orthonormal on those rows, and zero elsewhere
    deltas: np.ndarray  # (F,): the smallest delta that will screen by correlation
    keys: np.ndarray  # (G,): the screening keys; empty if nothing screens by correlation


@dataclass(frozen=True)
class Scan:
    """Column statistics on each fold's training rows, each (F, p)."""

    mean: Array
    scale: Array  # exactly 0 for a constant column, and not finite if the column is not
    correlation: Array  # absolute; with several targets, the multiple correlation
    candidates: Array  # (F, G, p) bits that contain the final draws; G = 0 if none were made


@dataclass(frozen=True)
class Batch:
    """Replicates that are solved together, as (B,) arrays on the host."""

    replicates: np.ndarray
    dims: np.ndarray  # rows of R
    keys: np.ndarray
    thresholds: np.ndarray  # see stream.signs
    gains: np.ndarray  # the size of R's non-zero entries

    def __len__(self) -> int:
        return len(self.replicates)

    def __getitem__(self, which: Any) -> Batch:
        return Batch(*(values[which] for values in vars(self).values()))

    @property
    def order(self) -> int:
        """M."""
        return int(self.dims.max())


class Backend(Protocol):
    """Batched primitives. Arrays are the backend's own unless said to be on the host.

    A `tile` is (K, n): standardised columns, each contiguous. `columns` (K,) are their indices
    in X, and bit l % 32 of `bits[l // 32]` (G, K) says whether replicate l keeps each of them.
    """

    name: str
    options: Options
    xp: Any  # the array module
    dtype: np.dtype  # of the projection products
    budget: int  # bytes of working memory

    def run(self, work: Callable[[], Result]) -> Result:
        """Do one whole job. It may be started again with a smaller budget."""

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in order, perhaps computed concurrently."""

    def spans(self, count: int, nbytes: int) -> list[slice]:
        """Split `count` items of `nbytes` each into pieces of a good size for `map`."""

    def batch_size(self, count: int, nbytes: int) -> int:
        """How many of `count` replicates to solve together when each has a design of `nbytes`."""

    def asarray(self, array: Array) -> Array: ...

    def to_host(self, array: Array) -> np.ndarray: ...

    def should_hold(self, source: Source) -> bool:
        """Whether to copy the whole source to the backend's memory before reading it."""

    def read(self, source: Source, span: slice) -> Array:
        """(n, k) columns in their own dtype."""

    def scan(
        self, source: Source, first: int, request: ScanRequest, tick: Callable[[int], object]
    ) -> Scan:
        """One pass over a source whose column 0 is column `first` of X."""

    def draw(
        self, q: Array, first: int, keys: np.ndarray, count: int, candidates: Array | None
    ) -> Array:
        """(G, p) inclusion bits of `count` replicates. `candidates` may spare some work."""

    def project(
        self, tile: Array, columns: Array, bits: Array, batches: Sequence[Batch]
    ) -> list[Array]:
        """Z' = R X_gamma' as (B, M, n) float64 for each batch, with zeros past each m."""

    def back_project(
        self, columns: Array, bits: Array, batches: Sequence[Batch], thetas: Sequence[Array]
    ) -> Array:
        """(T, K): the sum of R' theta over all replicates, for thetas of (B, T, M)."""

    def gram(self, left: Array, right: Array, bits: Array, batches: Sequence[Batch]) -> list[Array]:
        """(B, n_left, n_right) products of two tiles over each replicate's columns."""

    def cholesky(self, matrices: Array) -> Array:
        """Lower factors of a stack. Raises `numpy.linalg.LinAlgError` if one fails."""

    def solve_triangular(self, factors: Array, sides: Array, transpose: bool = False) -> Array:
        """L^-1 b, or L'^-1 b, for factors (B, M, M) and sides (B, M, k)."""

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Increasing eigenvalues (B, n) and eigenvectors, as columns, of a stack."""


def unpack(xp: Any, bits: Array, replicates: np.ndarray) -> Array:
    """(B, K) booleans: which columns each of these replicates keeps."""
    masks = xp.asarray((1 << (replicates % GROUP)).astype(np.uint32))
    return (bits[xp.asarray(replicates // GROUP)] & masks[:, None]) != 0


def members(xp: Any, mask: Array) -> tuple[Array, Array, Array]:
    """Row, position and rank within the row of each true entry of a (B, K) mask."""
    row, position = xp.nonzero(mask)
    counts = mask.sum(axis=1)
    return row, position, xp.arange(row.shape[0]) - (xp.cumsum(counts) - counts)[row]


def stack_members(xp: Any, tile: Array, entries: Sequence[Array], shape: tuple[int, int]) -> Array:
    """Each replicate's columns of a tile, from `members`, padded with zeros to (*shape, n)."""
    row, position, rank = entries
    stacked = xp.zeros((*shape, tile.shape[1]), dtype=tile.dtype)
    stacked[row, rank] = tile[position]
    return stacked
