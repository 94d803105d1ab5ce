"""The columns of the dense kinds, with their prior variances, in the form that suits X's shape."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.method.standardising import reciprocal
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import Design, KnownGram, StreamedColumns
from tarp_gpu.method.sweep.fold_batch import FoldBatch
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.weighted_columns import ListedColumns
from tarp_gpu.runtime.tiles import Columns, narrowed
from tarp_gpu.sources.base import Array


def has_gram(n: int, p: int) -> bool:
    """Whether X's products between rows are formed: if they are smaller than X, and not huge."""
    return n <= min(p, constants.LARGEST_GRAM)


def drawn_count(n: int, p: int) -> int:
    """About how many columns the dense kinds use."""
    wanted = max(constants.DRAWN_COLUMNS_PER_ROW * n, constants.FEWEST_DRAWN_COLUMNS)
    return wanted if p > constants.LEAST_SAVING_OF_A_DRAW * wanted else p


def draw_columns(n: int, p: int, seed: int) -> np.ndarray:
    """Those columns, in increasing order. Each run of neighbours is kept with the same chance."""
    if drawn_count(n, p) == p:
        return np.arange(p)
    run = constants.DRAWN_RUN
    uniforms = stream.uniform(stream.keys(seed, stream.Purpose.DENSE, -(-p // run)))
    kept_runs = np.flatnonzero(uniforms < drawn_count(n, p) / p)
    columns = (run * kept_runs[:, None] + np.arange(run)).ravel()
    return columns[columns < p]


@dataclass(frozen=True, eq=False)
class DenseColumns(ABC):
    """In the units of one set of rows."""

    variances: np.ndarray  # (columns,): relative to a usual column's, and 0 for a constant one

    @abstractmethod
    def design(self, folds: FoldBatch) -> Design: ...

    @abstractmethod
    def should_iterate(self, backend: Backend, rows: int, responses: int) -> bool: ...

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """Of the largest array that a fold holds, if it is factorised."""

    def solutions(self, coef: np.ndarray) -> np.ndarray:
        """`DenseFits.solutions`, from the design's `Fit.coef`."""
        return coef / self.variances.sum()


@dataclass(frozen=True, eq=False)
class ByGram(DenseColumns):
    """For a wide X."""

    gram: Array  # (n, n): the mean of the columns' products between rows, weighted by those

    def design(self, folds: FoldBatch) -> Design:
        return KnownGram(folds, self.gram[None])

    def should_iterate(self, backend: Backend, rows: int, responses: int) -> bool:
        return should_iterate(backend, rows, len(self.gram), responses)

    @property
    def nbytes(self) -> int:
        return self.gram.nbytes


@dataclass(frozen=True, eq=False)
class ByPasses(DenseColumns):
    """For a wide X with too many rows for a Gram matrix."""

    x: Columns
    row_set: int

    def design(self, folds: FoldBatch) -> Design:
        return StreamedColumns(folds, self.x, self.row_set, self.variances / self.variances.sum())

    def should_iterate(self, backend: Backend, rows: int, responses: int) -> bool:
        return True

    @property
    def nbytes(self) -> int:
        return self.x.source.nbytes


@dataclass(frozen=True, eq=False)
class Held(DenseColumns):
    """For a tall X, which is smaller than its Gram matrix."""

    x: Tile

    def design(self, folds: FoldBatch) -> Design:
        x = narrowed(folds.backend, self.x, self.x.columns) if folds.iterates else self.x
        columns = ListedColumns(folds, x, np.arange(len(x.columns))[None])
        return columns.with_variances(np.tile(self.variances, (len(folds), 1)))

    def should_iterate(self, backend: Backend, rows: int, responses: int) -> bool:
        return should_iterate(backend, rows, len(self.x.columns), responses)

    @property
    def nbytes(self) -> int:
        return 8 * self.x.values.size

    def solutions(self, coef: np.ndarray) -> np.ndarray:
        return coef * reciprocal(self.variances)
