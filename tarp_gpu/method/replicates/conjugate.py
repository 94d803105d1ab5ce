"""The paper's conjugate posterior, for a Gaussian response.

With A = Z'Z + I / tau^2 = L L' and w = L^-1 Z'y, the L and w of a smaller m are leading parts of
those of a larger one. So one factorisation serves all the settings that differ only in m.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates, used_rows
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.family import WIDE_PRECISION
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.replicates.averaging import Forecast
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class GaussianPosterior:
    """The `Posterior` of B replicates, for C settings that have the same tau."""

    cells: np.ndarray  # (C,): the settings' numbers
    cuts: np.ndarray  # (B, C): how many rows of the design each setting uses
    factor: Array  # (B, M, M): L, or None where it is computed again when needed
    whitened: Array  # (B, M): w
    noise_rate: Array  # (B, C): with `noise_shape`, the inverse gamma law of sigma^2
    noise_shape: np.ndarray  # (B,)
    precision: np.ndarray | None  # (M,): of the prior. Only needed without the factor

    @property
    def order(self) -> int:
        """M."""
        return self.whitened.shape[1]

    def __getitem__(self, replicates: slice) -> GaussianPosterior:
        factor = None if self.factor is None else self.factor[replicates]
        return replace(
            self,
            cuts=self.cuts[replicates],
            factor=factor,
            whitened=self.whitened[replicates],
            noise_rate=self.noise_rate[replicates],
            noise_shape=self.noise_shape[replicates],
        )

    def trimmed(self) -> GaussianPosterior:
        used = slice(self.cuts.max())
        factor = None if self.factor is None else np.ascontiguousarray(self.factor[:, used, used])
        precision = None if self.precision is None else self.precision[used]
        whitened = np.ascontiguousarray(self.whitened[:, used])
        return replace(self, factor=factor, whitened=whitened, precision=precision)

    def theta(self, backend: Backend, shares: np.ndarray) -> Array:
        # A setting's theta solves L' theta = w, with w set to 0 past its cut. That is linear in w,
        # so one solve gives the weighted sum.
        row_shares = (shares[:, None] @ used_rows(self.cuts, self.order))[:, 0]
        sides = (backend.asarray(row_shares) * self.whitened)[:, :, None]
        return backend.solve_triangular(self.factor, sides, transpose=True).transpose(0, 2, 1)

    def predict(self, backend: Backend, design: Array, rows: np.ndarray | None) -> Forecast:
        factor = backend.asarray(self.factor)
        whitened = backend.asarray(self.whitened)
        noise_rate = backend.asarray(self.noise_rate)
        locations, leverages = backend.forecast(factor, whitened, self.cuts, design, rows)
        mean_noise = noise_rate / backend.asarray(self.noise_shape[:, None] - 1)  # E[sigma^2]
        variances = mean_noise[:, :, None] * (1 + leverages)
        return Forecast(locations=locations[:, :, None], variances=variances)

    def refactored(
        self, backend: Backend, design: Array, batch: Replicates, weights: np.ndarray
    ) -> GaussianPosterior:
        """With its factor again, from the training rows' design and their weights (1, n)."""
        assert self.precision is not None
        any_response = weights  # the factor does not depend on y
        factor, _, _ = backend.regress(
            design, batch, weights, any_response, self.precision, self.cuts, 0.0
        )
        return replace(self, factor=factor)


def fit(
    backend: Backend,
    family: Gaussian,
    design: Array,  # (B, at least M, n): the fixed rows, then Z'
    batch: Replicates,
    folds: Folds,
    cells: np.ndarray,  # (C,)
    cuts: np.ndarray,  # (B, C)
    prior_scale: float,  # tau
) -> GaussianPosterior:
    is_fixed = np.arange(cuts.max()) < folds.fixed.shape[1]
    precision = np.where(is_fixed, WIDE_PRECISION, prior_scale**-2.0)
    factor, whitened, noise_rate = backend.regress(
        design, batch, folds.weights, folds.first_response, precision, cuts, family.rate
    )
    return GaussianPosterior(
        cells=cells,
        cuts=cuts,
        factor=factor,
        whitened=whitened,
        noise_rate=noise_rate,
        noise_shape=folds.sizes[batch.folds] / 2 + family.shape,
        precision=precision,
    )
