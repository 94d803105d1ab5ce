"""Step 3: a Bayesian regression of y on each replicate's Z, for every cell that shares it.

The algebra is in `conjugate.py` for a Gaussian response, and in `laplace.py` for the others.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates import conjugate, laplace
from tarp_gpu.method.replicates.averaging import Forecast
from tarp_gpu.method.replicates.projection import (
    OF_COLUMNS,
    RANDOM,
    Projected,
    apply_basis,
    with_fixed,
)
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.sources.base import Array


class Posterior(Protocol):
    """The posteriors of a batch of B replicates, for C settings that share their designs."""

    @property
    def cells(self) -> np.ndarray:
        """(C,): the settings' numbers, which are their places in the model's stack."""

    def __getitem__(self, replicates: slice) -> Posterior: ...

    def trimmed(self) -> Posterior:
        """Without the padding that other replicates needed. It must be on the host."""

    def without_factor(self) -> Posterior:
        """Without its Cholesky factors, which are most of its size."""

    def theta(self, backend: Backend, shares: np.ndarray) -> Array:
        """(B, T, M): the settings' coefficients, summed with the weights `shares` (B, C)."""

    def predict(self, backend: Backend, design: Array, rows: np.ndarray | None) -> Forecast:
        """For these rows of X (B, h), or for all that the design has."""


def solve(
    backend: Backend,
    problem: Problem,
    folds: Folds,
    settings: Mapping[int, Setting],
    projected: Projected,
    number: int,
    may_rotate: bool,
) -> tuple[Array, Array, list[Posterior]]:
    """The basis, the design and the posteriors of one of the projected batches.

    `may_rotate` allows any basis of the principal components where a cell uses them all.
    """
    batch, features, family = projected.batches[number], projected.features[number], problem.family
    dims = {cell: _dims(problem, folds, settings[cell], batch) for cell in projected.cells}
    whole = may_rotate and projected.projection is not RANDOM
    if whole := whole and all(_uses_all(problem, folds, settings[cell]) for cell in dims):
        rows = np.count_nonzero(folds.weights, axis=1)
        of_columns = projected.projection is OF_COLUMNS
        dims = dict.fromkeys(dims, np.maximum(batch.sizes, 1) if of_columns else rows[batch.folds])
    basis = projected.projection.basis(backend, features, batch, folds.weights, whole)
    design = with_fixed(backend, folds.fixed, batch.folds, apply_basis(features, basis))
    if family is None:
        return basis, design, []

    posteriors: list[Posterior] = []
    for cells in group_by(
        dims, lambda cell: cell if family.intercept else settings[cell].prior_scale
    ):
        cuts = folds.fixed.shape[1] + np.stack([dims[cell] for cell in cells], axis=1)
        scale = settings[cells[0]].prior_scale
        numbers = np.array(cells)
        if isinstance(family, Gaussian):
            posteriors.append(
                conjugate.fit(backend, family, design, batch, folds, numbers, cuts, scale)
            )
        else:
            assert isinstance(family, ExponentialFamily)
            posteriors.append(
                laplace.fit(backend, family, design, batch, folds, numbers, cuts, scale)
            )
    return basis, design, posteriors


def _uses_all(problem: Problem, folds: Folds, setting: Setting) -> bool:
    """Whether every m reaches the rank that centred columns can have."""
    rows, p = np.count_nonzero(folds.weights, axis=1), problem.source.shape[1]
    return bool((setting.dimension_range(folds.sizes, p)[0] >= np.minimum(rows - 1, p)).all())


def _dims(problem: Problem, folds: Folds, setting: Setting, batch: Replicates) -> np.ndarray:
    numbers = batch.slots - folds.first_slots[batch.folds]
    return setting.dims(problem.seed, numbers, folds.sizes[batch.folds], problem.source.shape[1])
