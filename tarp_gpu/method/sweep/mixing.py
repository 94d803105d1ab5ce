"""Weights on the simplex that balance a gain, a quadratic cost and their own entropy."""

from __future__ import annotations

import numpy as np

from tarp_gpu.method.newton import minimise

_TOLERANCE = 1e-10  # of a weight


def softmax_and_log_total(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis. SciPy has both, but takes ten times as long on so few numbers."""
    peak = logs.max(axis=-1, keepdims=True)
    terms = np.exp(logs - peak)
    total = terms.sum(axis=-1, keepdims=True)
    return terms / total, (peak + np.log(total))[..., 0]


def best_mixture(gains: np.ndarray, costs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The w (..., K) that maximises gains @ w - w @ costs @ w / 2 + entropy(w).

    `costs` has no negative eigenvalue, so there is one such w, and w = softmax(gains - costs @ w).
    Newton's method finds it on the dual problem, which has no constraints.
    """
    gains = gains - gains.max(axis=-1, keepdims=True)
    identity = np.eye(gains.shape[-1])

    def dual(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pull = (costs @ point[..., None])[..., 0]
        weights, log_total = softmax_and_log_total(gains - pull)
        cost = (point * pull).sum(axis=-1)
        return log_total + cost / 2, abs(log_total) + cost, weights

    def newton_step(point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        curvature = weights[..., None] * (costs - weights[..., None, :] @ costs)
        return np.linalg.solve(identity + curvature, (weights - point)[..., None])[..., 0]

    point, _ = minimise(dual, newton_step, start, _TOLERANCE)
    return dual(point)[2]
