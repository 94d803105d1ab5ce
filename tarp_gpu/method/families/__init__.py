"""Likelihoods with their priors, and what the method needs from each."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.sources.base import Array

if TYPE_CHECKING:
    from tarp_gpu.method.model import Model
    from tarp_gpu.method.predictive import HeldOut
    from tarp_gpu.method.problem import Folds

WIDE_PRECISION = 1e-4  # of the prior on the intercept and on standardised covariates


class Posterior(Protocol):
    """The posteriors of a batch of B replicates, for C cells that share their designs."""

    @property
    def cells(self) -> np.ndarray:
        """(C,): their numbers."""

    def __getitem__(self, replicates: slice) -> Posterior: ...

    def trimmed(self) -> Posterior:
        """On the host, without the padding that other replicates needed."""

    def theta(self, backend: Backend, shares: np.ndarray) -> Array:
        """(B, T, M): the cells' coefficients, summed with these (B, C) weights."""

    def predict(
        self, backend: Backend, design: Array, rows: np.ndarray | None
    ) -> tuple[Array, Array]:
        """Locations (B, C, T, h) and variances (B, C, h), at the samples (B, h) or at all."""


class Family(Protocol):
    # A family without one standardises y instead, and one factorisation serves every m.
    intercept: ClassVar[bool]

    def fit(
        self,
        backend: Backend,
        design: Array,  # (B, M, n): the fixed rows, then Z'
        batch: Replicates,
        folds: Folds,
        cells: np.ndarray,
        cuts: np.ndarray,  # (B, C): how many rows of the design each cell uses
        scale: float,  # tau
    ) -> Posterior: ...

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        """(F, c): of the prior on the rows that lead every design."""

    def df(self, n: float) -> float | None:
        """Of the predictive laws, where they are Student's."""

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        """(C, h), as each cell stands, or once it has had a calibration of its own."""

    def calibrate(self, model: Model, held_out: HeldOut | None) -> Model:
        """The finished model, from honest predictions of it as one cell, if there are any."""
