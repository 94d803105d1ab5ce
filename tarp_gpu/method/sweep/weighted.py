"""Fitting the kinds that give each shortlisted column a prior variance: the "weighted" kinds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.sweep.kinds.base import ShortlistFits, WeightedKind
from tarp_gpu.method.sweep.regressions import FoldBatch, over_folds
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.sweep.weighted_columns import FoldLists
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


class _BatchFits(NamedTuple):
    """One kind's cells on a batch of folds."""

    fitted: Array  # (B, C T, n)
    # These are of the batch's first fold. In the first batch, that is the fit on all rows.
    positions: np.ndarray  # (k,)
    coef: Array  # (1, C T, k)
    variances: Array  # (k,)


def fit_weighted(
    backend: Backend,
    trait: Trait,
    kinds: Sequence[WeightedKind],
    shortlists: Shortlists,
    x: Array,  # (K, n): the standardised columns that are on any list
) -> list[ShortlistFits]:
    def fit_batch(folds: FoldBatch, which: slice) -> list[_BatchFits]:
        lists = FoldLists(folds, which, shortlists, x, trait.size)
        return [_fit_kind(kind, lists) for kind in kinds]

    list_bytes = 8 * shortlists.joint.positions.shape[1] * x.shape[1]
    with stage("solve"):
        batches = to_host(backend, over_folds(backend, trait.targets, list_bytes, fit_batch))

    fits = []
    for number, kind in enumerate(kinds):
        on_all_rows = batches[0][number]
        fits.append(
            ShortlistFits(
                kind=kind,
                fitted=trait.targets.by_cell([batch[number].fitted for batch in batches]),
                columns=shortlists.columns[on_all_rows.positions],
                coef=trait.targets.by_cell([on_all_rows.coef])[0],
                inclusion=on_all_rows.variances / max(on_all_rows.variances.max(), _TINY),
            )
        )
    return fits


def _fit_kind(kind: WeightedKind, lists: FoldLists) -> _BatchFits:
    columns = kind.prior(lists)
    coef, variances = columns.fit(kind.cells.penalties)
    return _BatchFits(
        fitted=coef @ columns.values,
        positions=columns.positions[0],
        coef=coef[:1],
        variances=variances[0],
    )
