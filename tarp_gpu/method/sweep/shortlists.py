"""Each fold's shortlists: the columns of largest marginal and of largest joint utility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.base import Ranked
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.targets import interleaved
from tarp_gpu.sources.base import union

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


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
    def of(cls, ranked: Ranked) -> Shortlists:
        """From 2 F lists on the host: each fold's marginal one, and then each fold's joint one."""
        marginal, joint = map(Shortlist, *(np.split(array, 2) for array in ranked))
        return cls(marginal, joint, union(list(ranked.labels)))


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
