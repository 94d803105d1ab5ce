"""A fitted model of one trait. Everything here is on the host."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.method.calibration import Scores
from tarp_gpu.method.families import Posterior
from tarp_gpu.method.replicates.projection import Projection
from tarp_gpu.method.standardising import Units
from tarp_gpu.runtime.products import digest
from tarp_gpu.sources.base import Array, Source


@dataclass(frozen=True)
class Linear:
    """The mean of the replicates' linear predictors, in the user's units."""

    coef: np.ndarray  # (T, p)
    intercept: np.ndarray  # (T,)
    covariate_coef: np.ndarray  # (T, c)
    columns: np.ndarray  # (K,), increasing: those that any replicate keeps
    mean: np.ndarray  # (K,): their training means, which stand in for gaps

    @classmethod
    def of(
        cls,
        coef: np.ndarray,  # (T, K), in standard units
        fixed_coef: np.ndarray,  # (T, c): of the intercept, if any, and the covariates
        columns: np.ndarray,
        mean: np.ndarray,
        weight: np.ndarray,  # (K,): 1 / sd
        units: Units,
        p: int,
    ) -> Linear:
        coef, fixed_coef = coef * weight * units.y_scale, fixed_coef * units.y_scale
        lead = int(units.intercept)
        covariate_coef = fixed_coef[:, lead:] * units.covariate_weight
        intercept = units.y_mean + fixed_coef[:, :lead].sum(axis=1)
        intercept -= coef @ mean + covariate_coef @ units.covariate_mean
        full = np.zeros((len(coef), p))
        full[:, columns] = coef
        return cls(full, intercept, covariate_coef, columns, mean)

    def rescaled(self, slope: float, shift: np.ndarray | float) -> Linear:
        """eta -> slope x eta + shift."""
        coef, covariate_coef = slope * self.coef, slope * self.covariate_coef
        intercept = slope * self.intercept + shift
        return replace(self, coef=coef, intercept=intercept, covariate_coef=covariate_coef)


@dataclass(frozen=True)
class Batch:
    """Replicates that were solved together. Each one's slot is its number."""

    projection: Projection
    bits: Array  # over the kept columns; shared by all batches of one screen
    replicates: Replicates
    copies: int  # of each replicate that the ensemble counts
    basis: Array
    posteriors: list[Posterior]


@dataclass(frozen=True)
class TrainingRows:
    """The kept columns' training rows, for the models that need them to project new rows."""

    source: Source
    mean: np.ndarray  # (K,): with `weight`, the units in which they are held
    weight: np.ndarray
    # These two serve posteriors that have not kept their factors.
    row_weights: np.ndarray | None = None  # (n,)
    fixed: np.ndarray | None = None  # (c, n)
    digest: np.ndarray | None = None  # of rows that stay on a cluster, where they could change

    def unchanged(self, backend: Backend) -> Source:
        if self.digest is not None:
            gap = np.abs(digest(backend, self.source, self.weight) - self.digest)
            if gap.max() > 1e-9 * np.abs(self.digest).max():
                raise ValueError(
                    "The Dask array that this model was fitted on has changed, and the model "
                    "needs its rows. Fit again; a model that is saved and loaded holds its own."
                )
        return self.source


@dataclass(frozen=True)
class Ensemble:
    """The replicates themselves, which intervals and draws need."""

    weight: np.ndarray  # (K,): 1 / sd of the kept columns
    units: Units
    batches: list[Batch]
    n_replicates: int
    training: TrainingRows | None = None


@dataclass(frozen=True)
class Model:
    linear: Linear
    ensemble: Ensemble | None  # without one, every new response has the sd `spread`
    cell_weights: np.ndarray  # (C,), summing to 1
    probabilities: np.ndarray  # (p,): q, averaged over the cells by weight
    delta: float  # of the heaviest cell
    cell_losses: np.ndarray | None = None  # (C, folds), of a sweep
    df: float | None = None  # of a Gaussian model's t laws
    # Calibration adds these.
    scores: Scores | None = None
    sd_power: float = 1.0  # a calibrated width is proportional to the model's sd to this power
    spread: float | None = None
    loss: float | None = None
