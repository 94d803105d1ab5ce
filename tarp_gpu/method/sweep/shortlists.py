"""Each fold's shortlists: the columns of largest marginal and of largest joint utility."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends.base import Ranked, Tile
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.solvers.designs import Design, on_lists
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.runtime.tiles import narrowed
from tarp_gpu.sources.base import union

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


class Shortlists(NamedTuple):
    """What the kinds that come after screening start from."""

    survey: Any  # the `Survey`, unless the fits have windows
    tile: Tile  # which has every listed column
    # Each list's `labels` (B, F, k) are its columns in X's order, and its `values` their utilities.
    marginal: Ranked
    joint: Ranked
    on_marginal: Design  # those lists, which still need `with_variances`
    on_joint: Design  # with their `tapered` utilities for variances
    varying: np.ndarray  # (B or 1, 1): how many columns the lists were chosen from


def read_shortlists(batch: Batch, survey: Survey, ranked: Ranked) -> Shortlists:
    """From lists (B, 2, F, k)."""
    backend = batch.backend
    marginal, joint = (Ranked(*(array[:, which] for array in ranked)) for which in range(2))
    columns = union([ranked.labels])
    tile = survey.x.read(survey.row_set, columns)
    length = joint.labels.shape[2]
    iterates = should_iterate(backend, batch.measured_rows, length, batch.y.shape[2])
    x = narrowed(backend, tile, columns) if iterates else tile
    on_marginal = on_lists(iterates, x, marginal.labels)
    on_joint = on_marginal if on_marginal.has_every_column else on_lists(iterates, x, joint.labels)
    on_joint = on_joint.with_variances(backend, tapered(joint, power=1)).kept()
    return Shortlists(
        survey,
        tile,
        marginal,
        joint,
        on_marginal,
        on_joint,
        np.array([[np.count_nonzero(survey.inverse_sd)]]),
    )


def tapered(lists: Ranked, power: float) -> np.ndarray:
    """(B, F, k): shares of the largest utility, to a power, less the first that was left out.

    They fall to 0 at the cut, so no tie between columns there is broken by rounding.
    """
    peak = np.maximum(lists.values.max(axis=2, keepdims=True), _TINY)
    at_cut = np.where(lists.threshold > 0, (lists.threshold / peak) ** power, 0.0)
    return (lists.values / peak) ** power - at_cut


def shortlist_length(n: float, is_big: bool) -> int:
    if is_big:  # its mixture has the small effects that a longer list would add
        return constants.SHORTEST_SHORTLIST
    wanted = constants.SHORTLIST_COLUMNS_PER_ROW * round(n)
    return min(max(wanted, constants.SHORTEST_SHORTLIST), constants.LONGEST_SHORTLIST)
