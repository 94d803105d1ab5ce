"""Racing, which spares a big job the cells that cannot earn weight.

A kind's penalties are solved from the largest down. The held-out error falls and then rises, so
once it is rising and far above its least, no smaller penalty is worth solving. A kind that fits
itself is first tried on one fold, against all the cells before it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.stack import log_likelihoods
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


class Race:
    """For traits that are solved together. It goes on while any of them is in it."""

    def __init__(
        self, backend: Backend, traits: Sequence[Trait], as_folds: bool, needed: float = np.inf
    ) -> None:
        self._as_folds = as_folds  # whether they are `Targets.as_folds`, or else `as_responses`
        self._backend = backend
        self._traits = traits
        self._needed = needed  # a penalty that must be solved, however badly it does
        self._likelihoods: list[np.ndarray] = []  # for each penalty so far, those of the traits

    def is_over(self, penalty: float, fitted: Array) -> bool:
        """Takes the next penalty's fitted values (F, T, n), of all the traits."""
        count = len(self._traits)
        one_cell = to_host(self._backend, fitted)[:, None]
        if self._as_folds:
            by_trait = [one_cell[number::count] for number in range(count)]
        else:
            by_trait = np.split(one_cell, count, axis=2)
        latest = np.concatenate(list(map(log_likelihoods, self._traits, by_trait)))
        earlier = list(self._likelihoods)
        self._likelihoods.append(latest)
        if not earlier or penalty > self._needed:
            return False
        is_falling_behind = latest < earlier[-1]
        is_far_behind = latest < np.max(earlier, axis=0) - constants.RACE_MARGIN
        return bool((is_falling_behind & is_far_behind).all())


class Trial:
    """A kind's first held-out fold, against the cells that are already fitted."""

    def __init__(self, trait: Trait, rivals: Sequence[np.ndarray]) -> None:
        self._trait = trait
        self._rivals = rivals  # their fitted values (F, C, T, n)

    @property
    def is_held(self) -> bool:
        """With few rows, one fold could tell nothing."""
        return self._trait.measured_rows >= constants.FEWEST_ROWS_FOR_A_TRIAL

    def is_lost(self, fitted: np.ndarray) -> bool:
        """Takes the kind's fitted values (F, C, T, n), of which only that fold's matter."""
        cells = np.concatenate([fitted, *self._rivals], axis=1)
        likelihoods = log_likelihoods(self._trait, cells, first_fold=True)
        return bool(
            likelihoods[: fitted.shape[1]].max() < likelihoods.max() - constants.RACE_MARGIN
        )
