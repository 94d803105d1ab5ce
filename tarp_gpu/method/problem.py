"""The data of a fit, its folds, and what a family of responses must supply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.sources.base import Array, Source

WIDE_PRECISION = 1e-4  # of the prior on the intercept and on standardised covariates


@dataclass(frozen=True)
class Prior:
    """Which rows of a design each of C cells uses, and how far their coefficients may go."""

    fixed: int  # the leading rows: intercept and covariates
    cuts: np.ndarray  # (B, C): fixed + m
    scale: float  # tau


class Posterior(Protocol):
    """The posteriors of a batch of B replicates, for C cells that share their designs."""

    def theta(self, backend: Backend, weights: np.ndarray) -> Array:
        """(B, T, M): the cells' coefficients, summed with these (C,) weights."""

    def predict(self, backend: Backend, design: Array) -> tuple[Array, Array]:
        """Locations (B, C, T, n) and variances (B, C, n) for new rows (B, M, n)."""


class Family(Protocol):
    """A likelihood with its prior."""

    # The Gaussian one standardises y instead of fitting an intercept, and one fit serves every m.
    gaussian: ClassVar[bool]

    def fit(self, backend: Backend, design: Array, y: Array, prior: Prior) -> Posterior:
        """Posteriors for designs (B, M, n) and responses (T, n)."""


@dataclass(frozen=True)
class Problem:
    source: Source
    y: np.ndarray  # (T, n)
    covariates: np.ndarray  # (c, n), where c may be 0
    family: Family
    seed: int


@dataclass(frozen=True)
class Fold:
    train: np.ndarray
    test: np.ndarray
    n_replicates: int


@dataclass(frozen=True)
class Units:
    """How one training set standardises y and the covariates."""

    y_mean: float
    y_scale: float
    covariate_mean: np.ndarray
    covariate_weight: np.ndarray  # 1 / sd, or 0 for a constant one
    intercept: bool

    @classmethod
    def of(cls, problem: Problem, train: np.ndarray) -> Units:
        y_mean, y_scale = 0.0, 1.0
        if problem.family.gaussian:
            y_mean, y_scale = (float(v[0]) for v in mean_and_scale(problem.y[:, train]))
            # A fold whose y is constant still needs a scale on which to be wrong.
            y_scale = y_scale or float(mean_and_scale(problem.y)[1][0])
        mean, scale = mean_and_scale(problem.covariates[:, train])
        weight = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        return cls(y_mean, y_scale, mean, weight, not problem.family.gaussian)

    def response(self, y: np.ndarray) -> np.ndarray:
        return (y - self.y_mean) / (self.y_scale or 1.0)

    def fixed(self, covariates: np.ndarray) -> np.ndarray:
        """The rows that lead every replicate's design."""
        standard = (covariates - self.covariate_mean[:, None]) * self.covariate_weight[:, None]
        return np.concatenate([np.ones((int(self.intercept), covariates.shape[1])), standard])


def mean_and_scale(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each row. A constant row gets exactly its value and 0."""
    shifted = rows - rows[:, :1]
    return rows[:, 0] + shifted.mean(axis=1), shifted.std(axis=1, ddof=1)


def with_fixed(backend: Backend, fixed: Array, z: Array) -> Array:
    """Designs (B, f + M, n) from fixed rows (f, n) and projections (B, M, n)."""
    if fixed.shape[0] == 0:
        return z
    xp = backend.xp
    return xp.concatenate([xp.broadcast_to(fixed, (z.shape[0], *fixed.shape)), z], axis=1)
