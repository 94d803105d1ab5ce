"""Each fold's shortlists: the columns of largest marginal and of largest joint utility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.targets import interleaved
from tarp_gpu.sources.base import union

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


class Ranked(NamedTuple):
    places: np.ndarray  # (..., k): of the largest values, in increasing order of place
    threshold: np.ndarray  # (..., 1): the largest value that was left out, or 0


@dataclass(frozen=True)
class Shortlist:
    """The k columns of largest utility in each of F folds."""

    columns: np.ndarray  # (F, k): in X
    utilities: np.ndarray  # (F, k)
    threshold: np.ndarray  # (F, 1): the largest utility that was left out, or 0

    def tapered(self, power: float, folds: slice = slice(None)) -> np.ndarray:
        """(F, k): shares of the largest utility, to a power, less the first that was left out.

        They fall to 0 at the cut, so no tie between columns there is broken by rounding.
        """
        utilities = self.utilities[folds]
        threshold = self.threshold[folds]
        peak = np.maximum(utilities.max(axis=1, keepdims=True), _TINY)
        at_cut = np.where(threshold > 0, (threshold / peak) ** power, 0.0)
        return (utilities / peak) ** power - at_cut


@dataclass(frozen=True)
class Shortlists:
    marginal: Shortlist
    joint: Shortlist
    columns: np.ndarray  # (K,), increasing: those on any list

    @classmethod
    def of(cls, columns: np.ndarray, utilities: np.ndarray, length: int) -> Shortlists:
        """From candidates (2, F, any number): those for the marginal lists, then the joint."""
        places, thresholds = largest(utilities, length)
        columns = np.take_along_axis(columns, places, -1)
        utilities = np.take_along_axis(utilities, places, -1)
        marginal, joint = map(Shortlist, columns, utilities, thresholds)
        return cls(marginal, joint, union(list(columns.reshape(-1, columns.shape[-1]))))


def as_folds(by_trait: Sequence[Shortlists]) -> Shortlists:
    """Several traits' lists, in the order of `Targets.as_folds`."""

    def joined(lists: list[Shortlist]) -> Shortlist:
        return Shortlist(
            columns=interleaved([shortlist.columns for shortlist in lists]),
            utilities=interleaved([shortlist.utilities for shortlist in lists]),
            threshold=interleaved([shortlist.threshold for shortlist in lists]),
        )

    return Shortlists(
        marginal=joined([shortlists.marginal for shortlists in by_trait]),
        joint=joined([shortlists.joint for shortlists in by_trait]),
        columns=union([shortlists.columns for shortlists in by_trait]),
    )


def shortlist_length(n: float) -> int:
    wanted = constants.SHORTLIST_COLUMNS_PER_ROW * round(n)
    return int(np.clip(wanted, constants.SHORTEST_SHORTLIST, constants.LONGEST_SHORTLIST))


def largest(values: np.ndarray, count: int) -> Ranked:
    """The `count` largest values along the last axis."""
    spare = values.shape[-1] - count
    if spare <= 0:
        every_place = np.broadcast_to(np.arange(values.shape[-1]), values.shape)
        return Ranked(every_place, np.zeros_like(values[..., :1]))
    order = np.argpartition(values, spare - 1, axis=-1)
    threshold = np.take_along_axis(values, order[..., spare - 1 : spare], axis=-1)
    return Ranked(np.sort(order[..., spare:], axis=-1), threshold)
