"""Newton's method with step halving, for all the generalised linear models of a batch at once."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.sources.base import Array

MAX_ITERATIONS = 100
_MAX_HALVINGS = 40  # leaves about 1e-12 of a step
# On the change in eta. Convergence is quadratic, so the error after such a step is near its square.
_TOLERANCE = 1e-5
# Near the mode a step gains less than this share of the objective's terms, which is rounding.
_ROUNDING = 1e-12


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


@dataclass(frozen=True)
class _Point:
    """Coefficients, or a step in them, with their product with the design."""

    theta: Array  # (B, T, M)
    eta: Array  # (B, T, n)

    def moved(self, step: _Point, length: Array) -> _Point:
        return _Point(theta=self.theta + length * step.theta, eta=self.eta + length * step.eta)


def find_modes(
    backend: Backend, regressions: Regressions, y: Array, start: Array
) -> tuple[Array, Array]:
    """The modes (B, T, M) for responses y (B, T, n), and the `hessian_factor` at them."""
    xp = backend.xp
    point = _Point(theta=start, eta=start @ regressions.design)
    factor = regressions.hessian_factor(backend, point.eta)
    for _ in range(MAX_ITERATIONS):
        step = _newton_step(backend, regressions, y, point, factor)
        (largest_change,) = backend.download([xp.abs(step.eta).max()])
        point = point.moved(step, _step_length(xp, regressions, y, point, step))
        factor = regressions.hessian_factor(backend, point.eta)
        if largest_change < _TOLERANCE:
            return point.theta, factor

    warnings.warn(
        f"Newton's method did not converge in {MAX_ITERATIONS} iterations. "
        "A smaller prior_scale makes the fit better conditioned.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return point.theta, factor


def _newton_step(
    backend: Backend, regressions: Regressions, y: Array, point: _Point, factor: Array
) -> _Point:
    design = regressions.design
    order = design.shape[1]
    residuals = (y - regressions.family.moments(backend.xp, point.eta)[0]) * regressions.weights
    gradient = residuals @ design.transpose(0, 2, 1) - regressions.precision * point.theta

    factors = factor.reshape(-1, order, order)
    whitened = backend.solve_triangular(factors, gradient.reshape(-1, order, 1))
    step = backend.solve_triangular(factors, whitened, transpose=True).reshape(gradient.shape)
    return _Point(theta=step, eta=step @ design)


def _step_length(xp: Any, regressions: Regressions, y: Array, point: _Point, step: _Point) -> Array:
    """(B, T, 1): 1, halved for each regression until its step does not raise its objective."""
    magnitude = xp.abs(regressions.weights * y * point.eta).sum(axis=2, keepdims=True)
    ceiling = _objective(xp, regressions, y, point) + _ROUNDING * (1 + magnitude)
    length = xp.ones(ceiling.shape)
    for _ in range(_MAX_HALVINGS):
        accepted = _objective(xp, regressions, y, point.moved(step, length)) <= ceiling
        if bool(accepted.all()):
            break
        length = xp.where(accepted, length, length / 2)
    return length


def _objective(xp: Any, regressions: Regressions, y: Array, point: _Point) -> Array:
    """(B, T, 1): the negative log posterior, up to a constant."""
    penalty = (regressions.precision * point.theta * point.theta).sum(axis=2, keepdims=True) / 2
    losses = regressions.weights * (regressions.family.cumulant(xp, point.eta) - y * point.eta)
    return losses.sum(axis=2, keepdims=True) + penalty
