"""The posterior modes of all the generalised linear models of a batch."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tarp_gpu.backends.base import Backend
from tarp_gpu.method import newton
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.sources.base import Array

# On the change in eta. Convergence is quadratic, so the error after such a step is near its square.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Regressions:
    """B designs with their priors. Each serves T responses."""

    family: ExponentialFamily
    design: Array  # (B, M, n)
    weights: Array  # (B, 1, n)
    precision: Array  # (B, 1, M): of the normal prior on theta

    def hessian_factor(self, backend: Backend, eta: Array) -> Array:
        """(B, T, M, M): the Hessians' Cholesky factors at the linear predictors (B, T, n)."""
        xp = backend.xp
        count, order, n = self.design.shape
        responses = eta.shape[1]
        roots = xp.sqrt(self.family.moments(xp, eta)[1] * self.weights)
        weighted = (self.design[:, None] * roots[:, :, None]).reshape(-1, order, n)
        hessians = (weighted @ weighted.transpose(0, 2, 1)).reshape(count, responses, -1)
        hessians[:, :, :: order + 1] += self.precision  # the diagonal of each flattened matrix
        factors = backend.cholesky(hessians.reshape(-1, order, order))
        return factors.reshape(count, responses, order, order)


def find_modes(
    backend: Backend, regressions: Regressions, y: Array, start: Array
) -> tuple[Array, Array]:
    """The modes (B, T, M) for responses y (B, T, n), and the `hessian_factor` at them."""
    xp = backend.xp
    family = regressions.family
    design = regressions.design
    _, order, n = design.shape

    def with_eta(theta: Array) -> Array:
        """A point, or a step, is theta and then its product with the design."""
        return xp.concatenate([theta, theta @ design], axis=2)

    def objective(point: Array) -> tuple[Array, Array, None]:
        """The negative log posterior, up to a constant."""
        theta, eta = point[:, :, :order], point[:, :, order:]
        gains = regressions.weights * y * eta
        losses = regressions.weights * family.cumulant(xp, eta) - gains
        penalty = (regressions.precision * theta * theta).sum(axis=2) / 2
        return losses.sum(axis=2) + penalty, xp.abs(gains).sum(axis=2), None

    def newton_step(point: Array, _: None) -> Array:
        theta, eta = point[:, :, :order], point[:, :, order:]
        residuals = (y - family.moments(xp, eta)[0]) * regressions.weights
        gradient = residuals @ design.transpose(0, 2, 1) - regressions.precision * theta
        factors = regressions.hessian_factor(backend, eta).reshape(-1, order, order)
        whitened = backend.solve_triangular(factors, gradient.reshape(-1, order, 1))
        step = backend.solve_triangular(factors, whitened, transpose=True)
        return with_eta(step.reshape(gradient.shape))

    tolerance = backend.asarray(np.repeat([np.inf, _TOLERANCE], [order, n]))
    point, has_converged = newton.minimise(objective, newton_step, with_eta(start), tolerance)
    if not has_converged:
        warnings.warn(
            f"Newton's method did not converge in {newton.MOST_STEPS} iterations. "
            "A smaller prior_scale makes the fit better conditioned.",
            ConvergenceWarning,
            stacklevel=2,
        )
    mode = xp.ascontiguousarray(point[:, :, :order])
    return mode, regressions.hessian_factor(backend, point[:, :, order:])
