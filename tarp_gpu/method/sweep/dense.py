"""Fitting the kinds that use every column, from X's Gram matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.sweep.kinds.base import DenseKind
from tarp_gpu.method.sweep.regressions import FoldBatch, Regressions, over_folds
from tarp_gpu.method.sweep.solver import Equations
from tarp_gpu.method.sweep.survey import Standardised, Survey
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class DenseFits:
    """The C cells of all the dense kinds."""

    kinds: Sequence[DenseKind]
    fitted: np.ndarray  # (F, C, T, n): X's part of the fitted values of every row
    # (F, C, T, n): times the standardised X, they give the coefficients. If X is tall, they are
    # the coefficients (F, C, T, p).
    solutions: np.ndarray

    def solutions_of(self, kind_name: str, penalty: float) -> np.ndarray:
        """(F, T, n or p): those of one cell."""
        cells = [(kind.cells.name, value) for kind in self.kinds for value in kind.cells.penalties]
        return self.solutions[:, cells.index((kind_name, penalty))]


def fit_dense(
    survey: Survey, units: Standardised, trait: Trait, kinds: Sequence[DenseKind]
) -> DenseFits:
    backend = survey.backend
    # This scale gives each varying column the same prior variance, and those a sum of 1.
    scale = float(np.count_nonzero(units.varies))
    if survey.is_tall:
        scale **= 0.5
        matrix = survey.read(units, survey.x.indices) / scale
    else:
        matrix = units.gram / scale

    def fit_batch(folds: FoldBatch, which: slice) -> tuple[Array, Array]:
        if survey.is_tall:
            system = Regressions(folds, matrix[None]).system()
        else:
            system = folds.of_gram(matrix)
        by_kind = [_solve_kind(kind, folds, system.equations) for kind in kinds]
        solutions = system.coefficients(backend.xp.concatenate(by_kind, axis=1))
        return solutions, solutions @ matrix

    with stage("solve"):
        batches = to_host(backend, over_folds(backend, trait.targets, matrix.nbytes, fit_batch))
    solutions, fitted = zip(*batches, strict=True)
    return DenseFits(
        kinds=kinds,
        fitted=trait.targets.by_cell(fitted),
        solutions=trait.targets.by_cell(solutions) / scale,
    )


def _solve_kind(kind: DenseKind, folds: FoldBatch, equations: Equations) -> Array:
    """With the prior P, (G + penalty / P)^-1 = P (P G + penalty)^-1, which needs no inverse."""
    prior = kind.prior(folds, equations.matrices)
    if prior is None:
        return folds.solve(equations, kind.cells.penalties)
    with_prior = Equations(prior @ equations.matrices, equations.sides)
    return folds.solve(with_prior, kind.cells.penalties) @ prior
