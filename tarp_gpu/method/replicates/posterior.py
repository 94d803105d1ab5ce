"""Step 3: a Bayesian regression of y on each replicate's Z, for every setting that shares it.

The algebra is in `conjugate.py` for a Gaussian response, and in `laplace.py` for the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.replicates import conjugate, laplace
from tarp_gpu.method.replicates.averaging import Forecast
from tarp_gpu.method.replicates.projection import OF_COLUMNS, RANDOM, design_of
from tarp_gpu.method.replicates.run import Run
from tarp_gpu.method.replicates.waves import Level
from tarp_gpu.sources.base import Array


class Posterior(Protocol):
    """The posteriors of a batch of B replicates, for C settings that share their designs."""

    @property
    def cells(self) -> np.ndarray:
        """(C,): the settings' numbers, which are their places in the model's stack."""

    @property
    def cuts(self) -> np.ndarray:
        """(B, C): how many rows of the design each setting uses."""

    def __getitem__(self, replicates: slice) -> Posterior: ...

    def trimmed(self) -> Posterior:
        """Without the padding that other replicates needed. It must be on the host."""

    def theta(self, backend: Backend, shares: np.ndarray) -> Array:
        """(B, T, M): the settings' coefficients, summed with the weights `shares` (B, C)."""

    def predict(self, backend: Backend, design: Array, rows: np.ndarray | None) -> Forecast:
        """For these rows of X (B, h), or for all that the design has."""


@dataclass(frozen=True)
class Solved:
    """A batch of replicates, for the settings of one level."""

    replicates: Replicates
    basis: Array  # see `Projection.basis`
    design: Array  # (B, c + M, n)
    posteriors: list[Posterior]  # none if the problem has no family

    def __getitem__(self, replicates: slice) -> Solved:
        return Solved(
            replicates=self.replicates[replicates],
            basis=None if self.basis is None else self.basis[replicates],
            design=self.design[replicates],
            posteriors=[posterior[replicates] for posterior in self.posteriors],
        )


def solve(run: Run, level: Level, batch: Replicates, features: Array) -> Solved:
    folds = run.folds
    # A grid's replicates are never shown, so any rotation of all the components serves.
    whole = run.is_grid and level.projection is not RANDOM and _uses_all_components(run, level)
    basis = level.projection.basis(run.backend, features, batch, folds.weights, whole)
    design = design_of(run.backend, folds.fixed, batch, features, basis)

    n_fixed = folds.fixed.shape[1]
    cuts = {}
    for number in level.settings:
        dims = _whole_dims(run, level, batch) if whole else _drawn_dims(run, number, batch)
        cuts[number] = n_fixed + dims
    posteriors = _posteriors(run, batch, design, cuts)
    return Solved(replicates=batch, basis=basis, design=design, posteriors=posteriors)


def _posteriors(
    run: Run, batch: Replicates, design: Array, cuts: dict[int, np.ndarray]
) -> list[Posterior]:
    """`cuts` gives, by a setting's number, how many rows (B,) of the designs it uses."""
    family = run.problem.family
    if family is None:
        return []
    if isinstance(family, Gaussian):
        groups = group_by(cuts, lambda number: run.settings[number].prior_scale)
    else:
        groups = [[number] for number in cuts]  # a mode depends on m, so none is shared

    posteriors: list[Posterior] = []
    for numbers in groups:
        cells = np.array(numbers)
        group_cuts = np.stack([cuts[number] for number in numbers], axis=1)
        tau = run.settings[numbers[0]].prior_scale
        if isinstance(family, Gaussian):
            posteriors.append(
                conjugate.fit(run.backend, family, design, batch, run.folds, cells, group_cuts, tau)
            )
        else:
            assert isinstance(family, ExponentialFamily)
            posteriors.append(
                laplace.fit(run.backend, family, design, batch, run.folds, cells, group_cuts, tau)
            )
    return posteriors


def _uses_all_components(run: Run, level: Level) -> bool:
    """Whether every m of these settings reaches the rank that centred columns can have."""
    rows = np.count_nonzero(run.folds.weights, axis=1)
    highest_rank = np.minimum(rows - 1, run.p)
    for number in level.settings:
        lowest_m, _ = run.settings[number].dimension_range(run.folds.sizes, run.p)
        if (lowest_m < highest_rank).any():
            return False
    return True


def _whole_dims(run: Run, level: Level, batch: Replicates) -> np.ndarray:
    """(B,): the rows of a whole basis, which has one for each kept column or each training row."""
    if level.projection is OF_COLUMNS:
        return np.maximum(batch.sizes, 1)
    return np.count_nonzero(run.folds.weights, axis=1)[batch.folds]


def _drawn_dims(run: Run, number: int, batch: Replicates) -> np.ndarray:
    """(B,): the replicates' m under the setting with this number."""
    replicate_numbers = batch.slots - run.folds.first_slots[batch.folds]
    fold_sizes = run.folds.sizes[batch.folds]
    return run.settings[number].dims(run.problem.seed, replicate_numbers, fold_sizes, run.p)
