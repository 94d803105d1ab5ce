"""Weights on the simplex that balance a gain, a quadratic cost and their own entropy."""

from __future__ import annotations

import numpy as np

_MOST_STEPS = 200  # ten are usual
_MOST_HALVINGS = 50
_TOLERANCE = 1e-11  # of a weight
_ROUNDING = 1e-13  # relative: a step may raise the objective by this much


def softmax_and_log_total(logs: np.ndarray) -> tuple[np.ndarray, float]:
    """SciPy has both, but takes ten times as long on so few numbers."""
    peak = logs.max()
    terms = np.exp(logs - peak)
    total = terms.sum()
    return terms / total, float(peak + np.log(total))


def best_mixture(gains: np.ndarray, costs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The w that maximises gains @ w - w @ costs @ w / 2 + entropy(w).

    `costs` has no negative eigenvalue, so there is one such w, and w = softmax(gains - costs @ w).
    Newton's method finds it on the dual problem, which has no constraints.
    """
    gains = gains - gains.max()
    identity = np.eye(len(gains))

    def weights_and_dual(point: np.ndarray) -> tuple[np.ndarray, float]:
        pull = costs @ point
        weights, log_total = softmax_and_log_total(gains - pull)
        return weights, log_total + point @ pull / 2

    point = start
    weights, dual = weights_and_dual(point)
    for _ in range(_MOST_STEPS):
        if np.abs(weights - point).max() < _TOLERANCE:
            break
        curvature = weights[:, None] * (costs - weights @ costs)
        step = np.linalg.solve(identity + curvature, weights - point)
        allowed = dual + _ROUNDING * (1 + abs(dual) + abs(point @ costs @ point))
        for _ in range(_MOST_HALVINGS):
            weights, dual = weights_and_dual(point + step)
            if dual <= allowed:
                break
            step /= 2
        point = point + step
    return weights
