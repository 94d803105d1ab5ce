"""Racing, which spares a big job the cells that cannot earn weight.

A kind's penalties are solved from the largest down. The held-out error falls and then rises, so
once it is rising and far above its least, no smaller penalty is worth solving. Nor is one if the
error falls too slowly to catch the mixture's. A costly kind is first
tried on one fold, against all the cells before it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.likelihoods import log_likelihoods


def standing(batch: Batch, fitted: np.ndarray, first_fold: bool = False) -> np.ndarray:
    """(B, C): the stack's log likelihoods of cells with these fitted values (B, F, C, T, n).

    They are of all the held-out rows, or only the first fold's.
    """
    held_out = batch.held_out(fitted)
    judges = (held_out.fold == 0 if first_fold else held_out.fold >= 0)[None]
    return log_likelihoods(batch.errors(held_out), held_out, judges, batch.link.trust)[0][:, 0]


def is_over(standings: Sequence[np.ndarray], leader: np.ndarray | float) -> bool:
    """From the `standing` of each penalty so far, and that of any mixture.

    A race goes on while any fit is in it.
    """
    *earlier, latest = standings
    if not earlier:
        return False
    gain = latest - earlier[-1]
    has_peaked = (gain < 0) & (latest < np.max(earlier, axis=0) - constants.RACE_MARGIN)
    hope = latest + constants.HOPED_GAINS * np.maximum(gain, 0)
    return bool((has_peaked | (hope < leader - constants.RACE_MARGIN)).all())


def loses_trial(
    batch: Batch, fitted: np.ndarray, rivals: Iterable[np.ndarray], margin: float
) -> np.ndarray:
    """(B,), from fitted values (B, F, C, T, n), of which only the first held-out fold's matter."""
    likelihoods = standing(batch, np.concatenate([fitted, *rivals], axis=2), first_fold=True)
    own = likelihoods[:, : fitted.shape[2]]
    return own.max(axis=1) < likelihoods.max(axis=1) - margin
