"""Step 3: a Bayesian regression of y on each replicate's Z, for every cell that shares it.

The algebra is each family's: the paper's conjugate posterior is in `families/gaussian.py`.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.method.families import Posterior
from tarp_gpu.method.problem import Folds, Problem
from tarp_gpu.method.replicates.projection import (
    OF_COLUMNS,
    RANDOM,
    Projected,
    apply_basis,
    with_fixed,
)
from tarp_gpu.method.replicates.settings import Setting, group_by
from tarp_gpu.sources.base import Array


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

    posteriors = []
    for cells in group_by(
        dims, lambda cell: cell if family.intercept else settings[cell].prior_scale
    ):
        cuts = folds.fixed.shape[1] + np.stack([dims[cell] for cell in cells], axis=1)
        scale = settings[cells[0]].prior_scale
        posteriors.append(family.fit(backend, design, batch, folds, np.array(cells), cuts, scale))
    return basis, design, posteriors


def _uses_all(problem: Problem, folds: Folds, setting: Setting) -> bool:
    """Whether every m reaches the rank that centred columns can have."""
    rows, p = np.count_nonzero(folds.weights, axis=1), problem.source.shape[1]
    return bool((setting.dimension_range(folds.sizes, p)[0] >= np.minimum(rows - 1, p)).all())


def _dims(problem: Problem, folds: Folds, setting: Setting, batch: Replicates) -> np.ndarray:
    numbers = batch.slots - folds.first_slots[batch.folds]
    return setting.dims(problem.seed, numbers, folds.sizes[batch.folds], problem.source.shape[1])
