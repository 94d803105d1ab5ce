"""What a kind of cell must say. It subclasses one of three, by where its columns come from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import Design
from tarp_gpu.method.sweep.race import Trial
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.sweep.weighted_columns import FoldLists, WeightedColumns


@dataclass(frozen=True)
class Kind:
    cells: constants.Cells

    # Of the single setting that is most like this kind, which `cv_results_` names. A kind that
    # screens should set them.
    nearest_screening: ClassVar[str] = "correlation"
    nearest_delta: ClassVar[float | None] = 0

    def nearest_dimension(self, n: int) -> int:
        """Ridge regression is "pcr" with every component."""
        return n

    def nearest_settings(self, trait: Trait, kept_columns: float) -> list[Setting]:
        """For each cell, given about how many columns the kind keeps."""
        dimension = self.nearest_dimension(math.ceil(trait.size))
        return [
            Setting(
                projection="pcr",
                delta=self.nearest_delta,
                screening=self.nearest_screening,
                dimension=(dimension, dimension),
                psi=trait.psi,
                prior_scale=trait.link.prior_scale(penalty, kept_columns),
            )
            for penalty in self.cells.penalties
        ]


class DenseKind(Kind, ABC):
    """Does not screen the columns. `dense.py` fits it."""

    @abstractmethod
    def prior(self, ridge: Design) -> Design:
        """This kind's design, from the one in which all columns have the same prior variance."""


class WeightedKind(Kind, ABC):
    """Gives each column of a fold's shortlist a prior variance. `weighted.py` fits it."""

    @abstractmethod
    def prior(self, lists: FoldLists) -> WeightedColumns:
        """Start from `lists.marginal` or `lists.joint`, and end with `columns.with_variances(v)`.

        v (B, k) must be finite and not negative, or the Cholesky factorisation fails. Only ratios
        matter. Compute with `lists.folds.backend.xp`, so that it runs on a GPU too. A statistic of
        the columns should use each fold's own `lists.folds.row_weights`, and allow for a constant
        column, which is all 0.
        """


@dataclass(frozen=True)
class ShortlistFits:
    """The C cells of a kind that uses shortlisted columns."""

    kind: Kind
    fitted: np.ndarray  # (F, C, T, n): X's part of the fitted values of every row
    is_dropped: np.ndarray  # (C,)
    # These are of the fit on all rows.
    columns: np.ndarray  # (k,): in X
    coef: np.ndarray  # (C, T, k): for the standardised columns
    inclusion: np.ndarray  # (k,): from 0 to 1, for `inclusion_probabilities_`


class SelfFittingKind(Kind, ABC):
    """Uses the shortlists, but is not one ridge regression on their columns."""

    @abstractmethod
    def fit(
        self, backend: Backend, trait: Trait, shortlists: Shortlists, x: Tile, trial: Trial
    ) -> ShortlistFits:
        """x has every listed column. If it loses the trial, it stops, and drops its cells."""


@dataclass(frozen=True)
class Kinds:
    """The kinds of a sweep. Its cells are in this order."""

    dense: list[DenseKind]
    weighted: list[WeightedKind]
    self_fitting: list[SelfFittingKind]

    @classmethod
    def of_grid(cls) -> Kinds:
        kinds = []
        for cells in constants.GRID:
            kind = import_module(f"{__package__}.{cells.name}").KIND(cells)
            if not isinstance(kind, DenseKind | WeightedKind | SelfFittingKind):
                raise TypeError(
                    f"The kind {cells.name!r} must be a DenseKind, WeightedKind or SelfFittingKind."
                )
            kinds.append(kind)
        return cls(
            dense=[kind for kind in kinds if isinstance(kind, DenseKind)],
            weighted=[kind for kind in kinds if isinstance(kind, WeightedKind)],
            self_fitting=[kind for kind in kinds if isinstance(kind, SelfFittingKind)],
        )
