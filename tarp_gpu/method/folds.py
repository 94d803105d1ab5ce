"""Folds: the sets of weighted rows on which models are trained."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.method.standardising import Units


@dataclass(frozen=True, eq=False)
class Folds:
    """The F folds of a run of consecutive traits. `Problem.folds` makes them.

    The first `len(traits)` are the final fits: fold t trains on all rows of the run's trait t, and
    gives its model. The folds that hold rows out follow, trait by trait.
    """

    traits: range
    owners: np.ndarray  # (F,): each fold's trait, counted from the first of the run
    counts: np.ndarray  # (F, n): how often each row is in the fold, times the fold's own scale
    weights: np.ndarray  # (F, n): `counts` times the problem's row weights
    tests: list[np.ndarray]  # the rows that each fold holds out
    n_replicates: np.ndarray  # (F,)
    units: Units
    y: np.ndarray  # (F, T, n), in those units
    fixed: np.ndarray  # (F, c, n): the rows that lead every design, the intercept and covariates

    def __len__(self) -> int:
        return len(self.owners)

    @cached_property
    def sizes(self) -> np.ndarray:
        """(F,): each fold's n, which is the sum of its weights."""
        return self.weights.sum(axis=1)

    @cached_property
    def first_response(self) -> np.ndarray:
        """(F, n). It is always the same array, so that a device uploads it only once."""
        return np.ascontiguousarray(self.y[:, 0])

    @cached_property
    def first_slots(self) -> np.ndarray:
        """(F + 1,): where each fold's replicates start among a screen's bits."""
        return stream.GROUP * np.cumsum([0, *stream.groups(self.n_replicates)])

    @cached_property
    def padded_tests(self) -> np.ndarray:
        """(F, h): each fold's held-out rows, followed by row 0 as often as needed."""
        longest = max(len(test) for test in self.tests)
        padded = np.zeros((len(self), longest), dtype=np.int64)
        for fold, test in enumerate(self.tests):
            padded[fold, : len(test)] = test
        return padded
