"""Fitting the kinds that give each shortlisted column a prior variance: the "weighted" kinds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.sweep.fold_batch import FoldBatch, over_folds
from tarp_gpu.method.sweep.kinds.base import Kinds, LinearFits, Prior, WeightedKind
from tarp_gpu.method.sweep.race import Race
from tarp_gpu.method.sweep.shortlists import Shortlists, as_folds
from tarp_gpu.method.sweep.solvers.choosing import should_iterate, solve
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.sweep.weighted_columns import FoldLists
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.tiles import narrowed
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


class _BatchFits(NamedTuple):
    """One kind's cells on a batch of folds."""

    fitted: Array  # (B, C T, n)
    is_dropped: np.ndarray  # (C,)
    positions: Array  # (B or 1, k)
    variances: Array  # (B, k)
    coef: Array  # (G, C T, k): of its first fold, for each of G traits. The very first has all rows


def fit_weighted(
    backend: Backend,
    traits: Sequence[Trait],  # whose targets differ only in y
    by_trait: Sequence[Shortlists],
    x: Tile,  # which has every listed column
    meter: Meter,
) -> list[list[LinearFits]]:
    """For each trait, each kind's cells."""
    kinds = Kinds.of_grid().weighted
    first = traits[0]
    count = len(traits)
    targets = Targets.as_folds([trait.targets for trait in traits])
    shortlists = as_folds(by_trait)
    length = shortlists.joint.columns.shape[1]
    iterates = should_iterate(backend, first.measured_rows, length, len(first.y))
    if iterates:
        x = narrowed(backend, x, shortlists.columns)

    def fit_kind(kind: WeightedKind, lists: FoldLists) -> _BatchFits:
        design = kind.prior(lists)
        solved = solve(design, kind.cells.penalties, Race(backend, traits, as_folds=True).is_over)
        return _BatchFits(
            fitted=solved.fitted,
            is_dropped=solved.is_dropped,
            positions=design.columns.positions,
            coef=solved.coef[:count],
            variances=design.variances,
        )

    def fit_batch(folds: FoldBatch, which: slice) -> list[_BatchFits]:
        lists = FoldLists(folds, which, shortlists, x, first.size)
        return [fit_kind(kind, lists) for kind in kinds]

    list_bytes = 8 * length * len(first.weights)
    with stage("weighted"):
        batches = over_folds(backend, targets, meter, iterates, list_bytes, fit_batch, count)
        batches = to_host(backend, batches)

    fits: list[list[LinearFits]] = [[] for _ in traits]
    for kind, of_kind in zip(kinds, zip(*batches, strict=True), strict=True):
        on_all_rows = of_kind[0]
        fitted = targets.by_cell([batch.fitted for batch in of_kind])
        coef = targets.by_cell([on_all_rows.coef])
        positions = [np.broadcast_to(batch.positions, batch.variances.shape) for batch in of_kind]
        columns = x.columns[np.concatenate(positions)]
        variances = np.concatenate([batch.variances for batch in of_kind])
        for number in range(count):
            fits[number].append(
                LinearFits(
                    kind=kind,
                    fitted=fitted[number::count],
                    is_dropped=on_all_rows.is_dropped,
                    columns=columns[number],
                    coef=coef[number],
                    inclusion=variances[number] / max(variances[number].max(), _TINY),
                    prior=Prior(columns[number::count], variances[number::count]),
                )
            )
    return fits
