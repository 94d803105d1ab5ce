"""What both engines need from a likelihood. The likelihoods themselves are in `families/`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from tarp_gpu.method.constants import Trust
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
        """(B, C, h): each cell's loss on each held-out row.

        With `calibrated`, a family may first give each cell a calibration of its own.
        """

    def calibrate(
        self, models: Sequence[Model[EnsembleT]], held_out: HeldOut
    ) -> list[Model[EnsembleT]]:
        """The finished models of B fits, given the out-of-fold predictions of each as one cell."""


class Link(NamedTuple):
    """How the default sweep's least-squares scores stand for a family's linear predictor.

    eta = slope x score + shift.
    """

    y: np.ndarray  # (B, F or 1, T, n): what the scores are fitted to
    slope: np.ndarray  # (B,)
    shift: np.ndarray  # (B, T)
    trust: Trust
    information: float = 1.0  # about eta in one row
    noise: float = 1.0  # multiplies every penalty on X


class SweptFamily(Family, Protocol):
    """One that the default sweep can fit."""

    def link(self, y: np.ndarray, weights: np.ndarray) -> Link:
        """For y (B, T, n), on folds with these weights (F, n). The first fold has all rows."""
