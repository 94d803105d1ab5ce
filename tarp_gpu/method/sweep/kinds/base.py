"""What a kind of cell must say. It subclasses one of four, by what it regresses on."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar, NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import Design
from tarp_gpu.method.sweep.race import Trial
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.sketches import Sketches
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
                psi=trait.options.psi,
                prior_scale=trait.link.prior_scale(penalty, kept_columns),
            )
            for penalty in self.cells.penalties
        ]


@dataclass(frozen=True, kw_only=True)
class Fits:
    """The C cells of one kind."""

    kind: Kind
    fitted: np.ndarray  # (F, C, T, n): X's part of the fitted values of every row
    is_dropped: np.ndarray  # (C,)
    has_one_fold: bool = False  # whether it lost its trial, so that only that fold was fitted


class Prior(NamedTuple):
    """Each fold's list of columns, with their prior variances."""

    columns: np.ndarray  # (F, k), increasing: in X
    variances: np.ndarray  # (F, k)


@dataclass(frozen=True, kw_only=True)
class LinearFits(Fits):
    # These are of the fit on all rows.
    columns: np.ndarray  # (k,): in X
    coef: np.ndarray  # (C, T, k) for the standardised columns, or (1, T, k) for the cells' stack
    inclusion: np.ndarray  # (k,): from 0 to 1, for `inclusion_probabilities_`
    prior: Prior | None = None  # of a weighted kind


@dataclass(frozen=True, kw_only=True)
class KernelFits(Fits):
    kind: KernelKind
    # These are of the fit on all rows.
    columns: np.ndarray  # (k,): in X
    variances: np.ndarray  # (k,): their shares of a squared distance
    sketch: np.ndarray  # (1, m, n)
    anchors: np.ndarray  # (a,): rows
    coef: np.ndarray  # (C, T, a)


class DenseKind(Kind, ABC):
    """Does not screen the columns. `dense.py` fits it."""

    is_damped: ClassVar[bool] = False  # see `damping.py`

    @abstractmethod
    def prior(self, ridge: Design) -> Design:
        """This kind's design, from the one whose prior variances are equal, or are the damping."""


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


class SelfFittingKind(Kind, ABC):
    """Uses the shortlists, but is not one ridge regression on their columns."""

    @abstractmethod
    def fit(
        self,
        backend: Backend,
        traits: Sequence[Trait],  # whose targets differ only in y
        shortlists: Sequence[Shortlists],
        x: Tile,  # which has every listed column
        trials: Sequence[Trial],
    ) -> list[LinearFits]:
        """For each trait. Where it loses the trial, it stops, and drops its cells."""


@dataclass(frozen=True)
class KernelSources:
    """What kernels can measure distances on, for traits in the order of `Targets.as_folds`."""

    backend: Backend
    trait: Trait  # the first
    dense: Sketches  # of the dense kinds' columns, damped
    priors: Mapping[str, Prior]  # of each weighted kind, by its name
    x: Tile  # which has their columns


@dataclass(frozen=True)
class KernelKind(Kind, ABC):
    """Is not linear in the columns. `kernel_cells.py` fits it."""

    cells: constants.KernelCells

    @abstractmethod
    def sketches(self, sources: KernelSources) -> Sketches:
        """A fold's must not depend on the y of the rows that it holds out."""


@dataclass(frozen=True)
class Kinds:
    """The kinds of a sweep. Its cells are in this order."""

    dense: list[DenseKind]
    weighted: list[WeightedKind]
    self_fitting: list[SelfFittingKind]
    kernels: list[KernelKind]  # which only `nonlinear=True` fits

    @classmethod
    def of_grid(cls) -> Kinds:
        kinds = []
        for cells in (*constants.GRID, *constants.KERNEL_GRID):
            kind = import_module(f"{__package__}.{cells.name}").KIND(cells)
            if not isinstance(kind, DenseKind | WeightedKind | SelfFittingKind | KernelKind):
                raise TypeError(f"The kind {cells.name!r} must extend a subclass of Kind.")
            kinds.append(kind)
        return cls(
            dense=[kind for kind in kinds if isinstance(kind, DenseKind)],
            weighted=[kind for kind in kinds if isinstance(kind, WeightedKind)],
            self_fitting=[kind for kind in kinds if isinstance(kind, SelfFittingKind)],
            kernels=[kind for kind in kinds if isinstance(kind, KernelKind)],
        )
