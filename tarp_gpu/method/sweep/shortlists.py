"""Each fold's shortlists: the columns of largest marginal and of largest joint utility."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.sweep import constants

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


class Ranked(NamedTuple):
    places: np.ndarray  # (..., k): of the largest values, in increasing order of place
    threshold: np.ndarray  # (..., 1): the largest value that was left out, or 0


@dataclass(frozen=True)
class Shortlist:
    """The k columns of largest utility in each of F folds."""

    columns: np.ndarray  # (F, k): in X
    positions: np.ndarray  # (F, k): among the columns that are on any list
    utilities: np.ndarray  # (F, k)
    threshold: np.ndarray  # (F, 1): the largest utility that was left out, or 0

    def tapered(self, power: float) -> np.ndarray:
        """(F, k): shares of the largest utility, to a power, less the first that was left out.

        They fall to 0 at the cut, so no tie between columns there is broken by rounding.
        """
        peak = np.maximum(self.utilities.max(axis=1, keepdims=True), _TINY)
        at_cut = np.where(self.threshold > 0, (self.threshold / peak) ** power, 0.0)
        return (self.utilities / peak) ** power - at_cut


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
        on_any_list = np.unique(columns)
        positions = np.searchsorted(on_any_list, columns)
        marginal, joint = map(Shortlist, columns, positions, utilities, thresholds)
        return cls(marginal, joint, on_any_list)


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
