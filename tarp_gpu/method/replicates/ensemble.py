"""The replicates that a fitted model keeps for its intervals and draws. They are on the host."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.posterior import Posterior
from tarp_gpu.method.replicates.projection import Projection
from tarp_gpu.method.standardising import Units
from tarp_gpu.runtime.products import digest
from tarp_gpu.sources.base import Array, Source

_DIGEST_TOLERANCE = 1e-9  # relative: the same rows, summed in another order, differ by rounding


@dataclass(frozen=True)
class Batch:
    """Replicates that were solved together. Each one's slot is its number."""

    projection: Projection
    bits: Array  # over the kept columns; shared by all batches of one screen
    replicates: Replicates
    copies: int  # how many of the ensemble's replicates each of these stands for
    basis: Array  # see `Projection.basis`
    posteriors: list[Posterior]


@dataclass(frozen=True)
class TrainingRows:
    """The kept columns' training rows, for the models that need them to predict new rows."""

    source: Source
    mean: np.ndarray  # (K,)
    inverse_sd: np.ndarray  # (K,)
    # These two serve posteriors that have not kept their factors.
    row_weights: np.ndarray | None = None  # (n,)
    fixed: np.ndarray | None = None  # (c, n)
    digest: np.ndarray | None = None  # of rows that stay on a cluster, where they could change

    def unchanged(self, backend: Backend) -> Source:
        """The source. Raises if it no longer holds the rows that the model was fitted on."""
        if self.digest is None:
            return self.source
        change = np.abs(digest(backend, self.source, self.inverse_sd) - self.digest)
        if change.max() > _DIGEST_TOLERANCE * np.abs(self.digest).max():
            raise ValueError(
                "The Dask array that this model was fitted on has changed, and the model "
                "needs its rows. Fit again; a model that is saved and loaded holds its own."
            )
        return self.source


@dataclass(frozen=True)
class Ensemble:
    """One trait's replicates."""

    inverse_sd: np.ndarray  # (K,): of the kept columns
    units: Units
    batches: list[Batch]
    n_replicates: int
    n_rows: int  # that it was fitted on, whatever their weights
    training: TrainingRows | None = None


def ensemble_of(model: Model[Ensemble]) -> Ensemble:
    """Of a model that this engine has fitted, which always has one."""
    assert model.ensemble is not None
    return model.ensemble
