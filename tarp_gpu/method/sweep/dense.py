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
from tarp_gpu.method.sweep.kinds.base import DenseKind, Fits, Kinds
from tarp_gpu.method.sweep.race import Race
from tarp_gpu.method.sweep.solvers.choosing import Solved, solve
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import split


@dataclass(frozen=True, kw_only=True)
class DenseFits(Fits):
    kind: DenseKind
    # (F, C, T, n): times the standardised X and the columns' relative variances, they give the
    # coefficients. If X is tall, they are (F, C, T, p), and need only the variances.
    solutions: np.ndarray

    def solutions_of(self, penalty: float) -> np.ndarray:
        """(F, T, n or p): those of one cell."""
        return self.solutions[:, self.kind.cells.penalties.index(penalty)]


def fit_dense(survey: Survey, traits: Sequence[Trait], meter: Meter) -> list[dict[str, DenseFits]]:
    """For traits whose targets differ only in y: each kind's cells, by its name."""
    backend = survey.backend
    row_set = survey.row_sets[traits[0]]
    targets = Targets.as_responses([trait.targets for trait in traits])
    columns = survey.dense_columns(row_set)
    every_kind = Kinds.of_grid().dense
    kinds = [kind for kind in every_kind if kind.is_damped in columns]

    def fit_batch(folds: FoldBatch, which: slice) -> list[Solved]:
        designs = {is_damped: columns[is_damped].design(folds) for is_damped in columns}
        return [
            solve(kind.prior(designs[kind.is_damped]), kind.cells.penalties, race(kind).is_over)
            for kind in kinds
        ]

    def race(kind: DenseKind) -> Race:
        if kind.cells.name == constants.RANKING_KIND:
            return Race(backend, traits, as_folds=False, needed=constants.JOINT_RANKING_PENALTY)
        return Race(backend, traits, as_folds=False)

    plain = columns[False]
    iterates = plain.should_iterate(backend, traits[0].measured_rows, targets.y.shape[1])
    with stage("dense"):
        batches = over_folds(backend, targets, meter, iterates, plain.nbytes, fit_batch)
        batches = to_host(backend, batches)

    by_trait: list[dict[str, DenseFits]] = [{} for _ in traits]
    for kind, of_kind in zip(kinds, zip(*batches, strict=True), strict=True):
        fitted = targets.by_cell([batch.fitted for batch in of_kind])
        coef = targets.by_cell([batch.coef for batch in of_kind])
        solutions = columns[kind.is_damped].solutions(coef)
        for fits, responses in zip(by_trait, split(fitted.shape[2], len(traits[0].y)), strict=True):
            fits[kind.cells.name] = DenseFits(
                kind=kind,
                fitted=fitted[:, :, responses],
                is_dropped=of_kind[0].is_dropped,
                solutions=solutions[:, :, responses],
            )
    return [
        {kind.cells.name: fits.get(kind.cells.name) or _skipped(kind, fits) for kind in every_kind}
        for fits in by_trait
    ]


def _skipped(kind: DenseKind, others: dict[str, DenseFits]) -> DenseFits:
    """A damped kind with little to damp. Its cells are dropped, and have the ridge's fits."""
    ridge = others[constants.RANKING_KIND]
    cells = [ridge.kind.cells.penalties.index(penalty) for penalty in kind.cells.penalties]
    return DenseFits(
        kind=kind,
        fitted=ridge.fitted[:, cells],
        is_dropped=np.ones(len(cells), dtype=bool),
        solutions=np.empty(0),
    )
