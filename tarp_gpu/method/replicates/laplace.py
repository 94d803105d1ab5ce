"""The posterior for classes and counts: a normal approximation at each replicate's mode."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates, used_rows
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.replicates.averaging import Forecast
from tarp_gpu.method.replicates.modes import Regressions, find_modes
from tarp_gpu.sources.base import Array

_MANY_RESPONSES = 8  # a posterior of fewer always keeps a factor for each


@dataclass(frozen=True)
class LaplacePosterior:
    """The `Posterior` of B replicates for one setting. A design is [fixed rows, gain x Z']."""

    cells: np.ndarray  # (1,): the setting's number
    cuts: np.ndarray  # (B, 1): how many rows of the design it uses
    mode: Array  # (B, T, M)
    gains: Array  # (B, M): 1 for a fixed row, the gain for a row of Z', and 0 past m
    factor: Array  # (B, T, M, M): the Cholesky factor of the Hessian at the mode
    # With many responses, `factor` has only the first one's. These three are smaller than the
    # other factors, which can be computed from them.
    design: Array = None  # (B, M, n)
    weights: Array = None  # (B, n)
    precision: Array = None  # (B, M)

    def __getitem__(self, replicates: slice) -> LaplacePosterior:
        sliced = LaplacePosterior(
            cells=self.cells,
            cuts=self.cuts[replicates],
            mode=self.mode[replicates],
            gains=self.gains[replicates],
            factor=self.factor[replicates],
        )
        if self.design is None:
            return sliced
        return replace(
            sliced,
            design=self.design[replicates],
            weights=self.weights[replicates],
            precision=self.precision[replicates],
        )

    def trimmed(self) -> LaplacePosterior:
        used = slice(self.cuts.max())
        trimmed = replace(
            self,
            mode=np.ascontiguousarray(self.mode[..., used]),
            gains=np.ascontiguousarray(self.gains[:, used]),
            factor=np.ascontiguousarray(self.factor[..., used, used]),
        )
        if self.design is None:
            return trimmed
        return replace(
            trimmed,
            design=np.ascontiguousarray(self.design[:, used]),
            precision=np.ascontiguousarray(self.precision[:, used]),
        )

    def theta(self, backend: Backend, shares: np.ndarray) -> Array:
        return self.mode * (self.gains * backend.asarray(shares))[:, None]

    def predict(self, backend: Backend, design: Array, rows: np.ndarray | None) -> Forecast:
        """The linear predictors of all responses, and the variance of the first one's."""
        order = self.mode.shape[2]
        design = design[:, :order]
        if rows is not None:
            design = backend.xp.take_along_axis(design, backend.asarray(rows)[:, None], axis=2)
        design = design * backend.asarray(self.gains)[:, :, None]
        whitened = backend.solve_triangular(backend.asarray(self.factor[:, 0]), design)
        eta = backend.asarray(self.mode) @ design
        variances = (whitened * whitened).sum(axis=1)
        return Forecast(locations=eta[:, None], variances=variances[:, None])


def fit(
    backend: Backend,
    family: ExponentialFamily,
    design: Array,  # (B, at least M, n): the fixed rows, then Z'
    batch: Replicates,
    folds: Folds,
    cells: np.ndarray,  # (1,)
    cuts: np.ndarray,  # (B, 1)
    prior_scale: float,  # tau
) -> LaplacePosterior:
    order = int(cuts.max())
    n_fixed = folds.fixed.shape[1]
    y = folds.y[batch.folds]
    weights = folds.weights[batch.folds]
    sizes = folds.sizes[batch.folds]
    count, responses, n = y.shape

    start = np.zeros((count, responses, order))
    totals = (y * weights[:, None]).sum(axis=2)
    start[:, :, 0] = family.start(totals, sizes[:, None])
    precision = np.full((count, order), prior_scale**-2.0)
    precision[:, :n_fixed] = family.fixed_precision(folds)[batch.folds]

    y = backend.asarray(y)
    weights = backend.asarray(weights)
    precision = backend.asarray(precision)
    design = design[:, :order] * (weights > 0)[:, None]
    gains = _gains(backend, design, weights, sizes, cuts, n_fixed, family.prior_sd)
    design *= gains[:, :, None]

    regressions = Regressions(
        family=family, design=design, weights=weights[:, None], precision=precision[:, None]
    )
    mode, factor = find_modes(backend, regressions, y, backend.asarray(start))
    posterior = LaplacePosterior(cells=cells, cuts=cuts, mode=mode, gains=gains, factor=factor)

    # The factors have T m^2 / 2 entries in their triangles, and the design has m n.
    factors_are_smaller = responses * int(batch.dims.mean()) < 2 * n
    if responses < _MANY_RESPONSES or factors_are_smaller:
        return posterior
    first_factor = factor[:, :1].copy()
    return replace(
        posterior, factor=first_factor, design=design, weights=weights, precision=precision
    )


def _gains(
    backend: Backend,
    design: Array,  # (B, M, n)
    weights: Array,  # (B, n)
    sizes: np.ndarray,  # (B,): the sums of the weights
    cuts: np.ndarray,  # (B, 1)
    n_fixed: int,
    prior_sd: float,
) -> Array:
    """(B, M): multipliers of the design's rows that give a typical row's z the length `prior_sd`.

    Unscaled, that length grows with p_gamma and m, and the prior would mean nothing.
    """
    xp = backend.xp
    order = design.shape[1]
    is_fixed = np.arange(order) < n_fixed
    is_projected = backend.asarray(used_rows(cuts, order)[:, 0] * ~is_fixed)

    squares = ((design * design) @ weights[:, :, None])[:, :, 0]
    length = xp.sqrt((squares * is_projected).sum(axis=1) / backend.asarray(sizes))
    gain = prior_sd / xp.where(length > 0, length, 1.0)
    return is_projected * gain[:, None] + backend.asarray(is_fixed)
