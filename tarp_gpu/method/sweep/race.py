"""The race between a kind's penalties, which spares a big job its slowest and worst cells.

Penalties are solved from the largest down. The held-out error falls and then rises, so once it is
rising and far above its least, no smaller penalty could earn weight.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.sweep.constants import RACE_MARGIN
from tarp_gpu.method.sweep.stack import log_likelihoods
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


class Race:
    """For traits that are solved together. It goes on while any of them is in it."""

    def __init__(self, backend: Backend, traits: Sequence[Trait], needed: float = np.inf) -> None:
        self._backend = backend
        self._traits = traits
        self._needed = needed  # a penalty that must be solved, however badly it does
        self._likelihoods: list[np.ndarray] = []  # for each penalty so far, those of the traits

    def is_over(self, penalty: float, fitted: Array) -> bool:
        """Takes the next penalty's fitted values (F, traits x T, n)."""
        by_trait = np.split(to_host(self._backend, fitted)[:, None], len(self._traits), axis=2)
        latest = np.concatenate(list(map(log_likelihoods, self._traits, by_trait)))
        earlier = list(self._likelihoods)
        self._likelihoods.append(latest)
        if not earlier or penalty > self._needed:
            return False
        is_falling_behind = latest < earlier[-1]
        is_far_behind = latest < np.max(earlier, axis=0) - RACE_MARGIN
        return bool((is_falling_behind & is_far_behind).all())
