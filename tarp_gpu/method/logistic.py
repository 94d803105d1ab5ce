"""Classes: one logistic model for two, one against the rest for more, and their calibration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize, root
from scipy.special import log_softmax

from tarp_gpu.method.laplace import ExponentialFamily
from tarp_gpu.method.linear import Linear
from tarp_gpu.sources.base import Array

_SHIFT_PRECISION = 1.0  # of the prior on each class's correction to its log odds
_MAX_SLOPE = 20.0


class Logistic(ExponentialFamily):
    prior_sd: ClassVar[float] = 4.0

    def cumulant(self, xp: Any, eta: Array) -> Array:
        return xp.logaddexp(0.0, eta)

    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        odds = xp.exp(-xp.abs(eta))  # of the less likely outcome, so it cannot overflow
        return xp.where(eta > 0, 1.0, odds) / (1 + odds), odds / (1 + odds) ** 2

    def start(self, xp: Any, y: Array) -> Array:
        hits = y.sum(axis=1)
        return xp.log((hits + 0.5) / (y.shape[1] - hits + 0.5))


def indicators(codes: np.ndarray, n_classes: int) -> np.ndarray:
    """The responses (T, n): a row for each class, or only the second class's when there are two."""
    return (codes == np.arange(n_classes)[int(n_classes == 2) :, None]).astype(np.float64)


def all_classes(xp: Any, eta: Array) -> Array:
    """Scores (K, n) for every class from (T, n): with two classes, the first scores 0."""
    return xp.concatenate([xp.zeros(eta.shape), eta]) if eta.shape[0] == 1 else eta


def probabilities(xp: Any, eta: Array) -> Array:
    """(K, n): the odds of each class, normalised."""
    scores = all_classes(xp, eta)
    odds = xp.exp(scores - scores.max(axis=0))
    return odds / odds.sum(axis=0)


def log_losses(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Of each row, for responses and linear predictors (T, n)."""
    return -(_one_hot(y) * log_softmax(all_classes(np, eta), axis=0)).sum(axis=0)


@dataclass(frozen=True)
class Platt:
    """eta -> slope x eta + shift. One slope for all classes keeps the fit stable at small n."""

    slope: float
    shift: np.ndarray  # (T,)

    @classmethod
    def fit(cls, y: np.ndarray, eta: np.ndarray) -> Platt:
        """From out-of-fold predictors. Smoothed labels keep it finite when those are separated."""
        labels, scores = _one_hot(y), all_classes(np, eta)
        sizes = labels.sum(axis=1)
        base = np.log(sizes + 0.5)[:, None]
        doubt = (0.5 / (sizes + 1)) @ labels
        targets = labels * (1 - doubt) + (1 - labels) * doubt / (len(labels) - 1)

        def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            slope, shift = parameters[0], parameters[1:]
            # Scaling about the base rates makes a slope of 0 predict them.
            logs = log_softmax(base + slope * (scores - base) + shift[:, None], axis=0)
            excess = np.exp(logs) - targets
            loss = _SHIFT_PRECISION * (shift @ shift) / 2 - (targets * logs).sum()
            gradient = excess.sum(axis=1) + _SHIFT_PRECISION * shift
            return loss, np.r_[(excess * (scores - base)).sum(), gradient]

        bounds = [(0, _MAX_SLOPE)] + [(None, None)] * len(labels)
        start = np.r_[1.0, np.zeros(len(labels))]
        best = minimize(objective, start, jac=True, bounds=bounds, options={"ftol": 1e-13}).x
        # A minimiser finds half of the digits, and the gradient's root has the rest.
        held = best[: int(not 0 < best[0] < _MAX_SLOPE)]
        exact = root(
            lambda v: objective(np.r_[held, v])[1][len(held) :], best[len(held) :], tol=1e-13
        )
        if np.allclose(exact.x, best[len(held) :], atol=1e-2):
            best = np.r_[held, exact.x]
        shift = (1 - best[0]) * base[:, 0] + best[1:]
        return cls(float(best[0]), shift[1:] - shift[0] if len(eta) == 1 else shift)

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return self.slope * eta + self.shift[:, None]

    def fold_into(self, linear: Linear) -> Linear:
        intercept = self.slope * linear.intercept + self.shift
        return Linear(self.slope * linear.coef, intercept, self.slope * linear.covariate_coef)


def _one_hot(y: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - y, y]) if len(y) == 1 else y
