"""The conjugate posterior of a Gaussian response.

With A = Z'Z + I / tau^2 = L L' and w = L^-1 Z'y, the factor and w for a smaller m are leading
parts of those for a larger one. So one factorisation serves every dimension in a sweep.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.problem import WIDE_PRECISION, Prior
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class GaussianPosterior:
    factor: Array  # (B, M, M): L
    whitened: Array  # (B, M): w
    cuts: np.ndarray  # (B, C)
    noise_rate: Array  # (B, C)
    noise_shape: float

    def theta(self, backend: Backend, weights: np.ndarray) -> Array:
        shares = backend.asarray(weights @ used_rows(self.cuts, self.whitened.shape[1]))
        sides = (shares * backend.asarray(self.whitened))[:, :, None]
        means = backend.solve_triangular(backend.asarray(self.factor), sides, transpose=True)
        return means.transpose(0, 2, 1)

    def predict(self, backend: Backend, design: Array) -> tuple[Array, Array]:
        used = backend.asarray(used_rows(self.cuts, design.shape[1]))
        v = backend.solve_triangular(backend.asarray(self.factor), design)
        locations = (used * backend.asarray(self.whitened)[:, None]) @ v
        noise = backend.asarray(self.noise_rate) / (self.noise_shape - 1)  # E[sigma^2]
        return locations[:, :, None], noise[:, :, None] * (1 + used @ (v * v))


@dataclass(frozen=True)
class Gaussian:
    """theta | sigma^2 ~ N(0, tau^2 sigma^2 I), and sigma^2 ~ InvGamma(shape, rate)."""

    gaussian: ClassVar[bool] = True
    shape: float
    rate: float

    def fit(self, backend: Backend, design: Array, y: Array, prior: Prior) -> GaussianPosterior:
        xp, (_, order, n) = backend.xp, design.shape
        precision = np.where(np.arange(order) < prior.fixed, WIDE_PRECISION, prior.scale**-2.0)
        factor = factorise(backend, design, backend.asarray(precision))
        whitened = backend.solve_triangular(factor, design @ y.T)
        explained = backend.asarray(used_rows(prior.cuts, order)) @ (whitened * whitened)
        rate = xp.maximum((y * y).sum() - explained[:, :, 0], 0.0) / 2 + self.rate
        return GaussianPosterior(factor, whitened[:, :, 0], prior.cuts, rate, n / 2 + self.shape)


def used_rows(cuts: np.ndarray, order: int) -> np.ndarray:
    """(B, C, M) ones and zeros: the rows of the design that each cell uses."""
    return (np.arange(order) < cuts[:, :, None]).astype(np.float64)


def factorise(backend: Backend, design: Array, precision: Array) -> Array:
    """The Cholesky factors of D D' + diag(precision). The prior also pads the unused rows."""
    count, order, _ = design.shape
    flat = (design @ design.transpose(0, 2, 1)).reshape(count, -1)
    flat[:, :: order + 1] += precision
    try:
        return backend.cholesky(flat.reshape(count, order, order))
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(
            "The Cholesky factorisation failed: the prior is too wide to regularise these "
            "collinear projections. Use a smaller prior_scale or dimension."
        ) from error
