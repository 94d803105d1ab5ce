"""Laplace approximations for generalised linear models, by one Newton iteration over a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.gaussian import factorise, used_rows
from tarp_gpu.method.problem import WIDE_PRECISION, Prior
from tarp_gpu.sources.base import Array

MAX_ITERATIONS = 100
_MAX_HALVINGS = 40
# Convergence is quadratic, so after a step this small the error is near its square.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class LaplacePosterior:
    """One cell's normal approximations, each for the design [fixed rows, gain x Z']."""

    mode: Array  # (B, T, M)
    factor: Array  # (B, T, M, M): the Cholesky factor of the Hessian at the mode
    gains: Array  # (B, M): 1 for a fixed row, the gain for a row of Z', and 0 past m

    def theta(self, backend: Backend, weights: np.ndarray) -> Array:
        return backend.asarray(self.mode) * backend.asarray(self.gains)[:, None] * float(weights[0])

    def predict(self, backend: Backend, design: Array) -> tuple[Array, Array]:
        """The linear predictor, with the variance of the first response's."""
        design = design * backend.asarray(self.gains)[:, :, None]
        v = backend.solve_triangular(backend.asarray(self.factor[:, 0]), design)
        return (backend.asarray(self.mode) @ design)[:, None], (v * v).sum(axis=1)[:, None]


class ExponentialFamily(ABC):
    """A response with a canonical link. Each row of y is fitted on its own."""

    gaussian: ClassVar[bool] = False
    # Z is scaled so that, at tau = 1, this is the prior sd of a typical row's linear predictor.
    # Unscaled, its size grows with p_gamma and m, and the prior would mean nothing.
    prior_sd: ClassVar[float]

    @abstractmethod
    def cumulant(self, xp: Any, eta: Array) -> Array:
        """b(eta), where the log likelihood is y eta - b(eta)."""

    @abstractmethod
    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        """The mean b'(eta) and the variance b''(eta)."""

    @abstractmethod
    def start(self, xp: Any, y: Array) -> Array:
        """(T,) intercepts from which to search."""

    def fit(self, backend: Backend, design: Array, y: Array, prior: Prior) -> LaplacePosterior:
        xp, (count, order, n), responses = backend.xp, design.shape, y.shape[0]
        is_fixed = np.arange(order) < prior.fixed
        projected = backend.asarray(used_rows(prior.cuts, order)[:, 0] * ~is_fixed)
        size = xp.sqrt(((design * design).sum(axis=2) * projected).sum(axis=1) / n)
        gains = projected * (self.prior_sd / xp.where(size > 0, size, 1.0))[:, None]
        gains += backend.asarray(is_fixed)
        precision = backend.asarray(np.where(is_fixed, WIDE_PRECISION, prior.scale**-2.0))

        theta = xp.zeros((count, responses, order))
        theta[:, :, 0] = self.start(xp, y)
        mode, factor = self._newton(backend, design * gains[:, :, None], y, precision, theta)
        return LaplacePosterior(mode, factor.reshape(count, responses, order, order), gains)

    def _newton(
        self, backend: Backend, design: Array, y: Array, precision: Array, theta: Array
    ) -> tuple[Array, Array]:
        xp, (_, order, n) = backend.xp, design.shape
        eta, converged = theta @ design, False
        for iteration in range(MAX_ITERATIONS + 1):
            mean, variance = self.moments(xp, eta)
            weighted = design[:, None] * xp.sqrt(variance)[:, :, None]
            factor = factorise(backend, weighted.reshape(-1, order, n), precision)
            if converged or iteration == MAX_ITERATIONS:
                break
            gradient = (y - mean) @ design.transpose(0, 2, 1) - precision * theta
            half = backend.solve_triangular(factor, gradient.reshape(-1, order, 1))
            step = backend.solve_triangular(factor, half, transpose=True).reshape(theta.shape)
            change = step @ design
            converged = float(xp.abs(change).max()) < _TOLERANCE
            length = self._step_length(xp, y, precision, (theta, eta), (step, change))
            theta, eta = theta + length * step, eta + length * change
        if not converged:
            warnings.warn(
                f"Newton's method did not converge in {MAX_ITERATIONS} iterations. "
                "A smaller prior_scale makes the fit better conditioned.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return theta, factor

    def _step_length(
        self,
        xp: Any,
        y: Array,
        precision: Array,
        point: tuple[Array, Array],
        direction: tuple[Array, Array],
    ) -> Array:
        """(B, T, 1): halved for each fit until its step does not raise its objective."""

        def objective(length: Array) -> Array:
            theta, eta = (at + length * move for at, move in zip(point, direction, strict=True))
            penalty = (precision * theta * theta).sum(axis=2, keepdims=True) / 2
            return (self.cumulant(xp, eta) - y * eta).sum(axis=2, keepdims=True) + penalty

        # Near the mode the gain is below rounding, which must not look like a loss.
        rounding = 1e-12 * (1 + xp.abs(y * point[1]).sum(axis=2, keepdims=True))
        ceiling = objective(0.0) + rounding
        length = xp.ones(ceiling.shape)
        for _ in range(_MAX_HALVINGS):
            accepted = objective(length) <= ceiling
            if bool(accepted.all()):
                break
            length = xp.where(accepted, length, length / 2)
        return length
