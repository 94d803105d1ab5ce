"""Fitting the kinds that do not screen. Their equations' matrices do not depend on y.

So traits with the same rows and folds are solved together, as more responses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.fold_batch import FoldBatch, over_folds
from tarp_gpu.method.sweep.kinds.base import DenseKind, Kinds
from tarp_gpu.method.sweep.race import Race
from tarp_gpu.method.sweep.solvers.choosing import Solved, solve
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.transfer import to_host


@dataclass(frozen=True)
class DenseFits:
    """The C cells of all the dense kinds."""

    kinds: Sequence[DenseKind]
    fitted: np.ndarray  # (F, C, T, n): X's part of the fitted values of every row
    is_dropped: np.ndarray  # (C,)
    # (F, C, T, n): times the standardised X, they give the coefficients. If X is tall, they are
    # the coefficients (F, C, T, p).
    solutions: np.ndarray

    def solutions_of(self, kind_name: str, penalty: float) -> np.ndarray:
        """(F, T, n or p): those of one cell."""
        cells = [(kind.cells.name, value) for kind in self.kinds for value in kind.cells.penalties]
        return self.solutions[:, cells.index((kind_name, penalty))]


def fit_dense(survey: Survey, traits: Sequence[Trait], meter: Meter) -> list[DenseFits]:
    """For traits whose targets differ only in y."""
    kinds = Kinds.of_grid().dense
    backend = survey.backend
    targets = Targets.as_responses([trait.targets for trait in traits])
    columns = survey.dense_columns(survey.row_sets[traits[0]])

    def fit_batch(folds: FoldBatch, which: slice) -> list[Solved]:
        design = columns.design(folds)
        return [
            solve(kind.prior(design), kind.cells.penalties, race(kind).is_over) for kind in kinds
        ]

    def race(kind: DenseKind) -> Race:
        if kind.cells.name == constants.RANKING_KIND:
            return Race(backend, traits, needed=constants.JOINT_RANKING_PENALTY)
        return Race(backend, traits)

    iterates = columns.should_iterate(traits[0].measured_rows, targets.y.shape[1])
    with stage("solve"):
        batches = over_folds(backend, targets, meter, iterates, columns.nbytes, fit_batch)
        batches = to_host(backend, batches)

    fitted = targets.by_cell([np.hstack([kind.fitted for kind in batch]) for batch in batches])
    coef = targets.by_cell([np.hstack([kind.coef for kind in batch]) for batch in batches])
    is_dropped = np.concatenate([kind.is_dropped for kind in batches[0]])
    return [
        DenseFits(kinds, trait_fitted, is_dropped, trait_coef * columns.solution_scale)
        for trait_fitted, trait_coef in zip(
            np.split(fitted, len(traits), axis=2), np.split(coef, len(traits), axis=2), strict=True
        )
    ]
