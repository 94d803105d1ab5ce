"""What both engines need from a likelihood. The likelihoods themselves are in `families/`."""

from __future__ import annotations

from typing import ClassVar, Protocol

import numpy as np

from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import EnsembleT, Model
from tarp_gpu.method.predictive import HeldOut

# Of the prior on the intercept and on standardised covariates: an sd of 100 hardly shrinks them.
WIDE_PRECISION = 1e-4


class Family(Protocol):
    # Whether an intercept is fitted. A family without one has its y standardised instead.
    intercept: ClassVar[bool]

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        """(F, c): the precision of the prior on the coefficient of each row of `folds.fixed`."""

    def df(self, n: float) -> float | None:
        """The degrees of freedom of a prediction from n rows, or None if it has no t law."""

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """(C, h): each cell's loss on each held-out row.

        With `calibrated`, a family may first give each cell a calibration of its own.
        """

    def calibrate(self, model: Model[EnsembleT], held_out: HeldOut | None) -> Model[EnsembleT]:
        """The finished model, given its out-of-fold predictions as one cell, if it has any."""
