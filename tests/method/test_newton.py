import numpy as np
from numpy.testing import assert_allclose

from tarp_gpu.method.newton import minimise


def solve(targets):
    """Of sqrt(1 + (x - target)^2), on which whole steps overshoot further each time."""

    def objective(point):
        loss = np.sqrt(1 + (point - targets) ** 2)[:, 0]
        return loss, loss, point - targets

    return minimise(objective, lambda _, gap: -gap * (1 + gap**2), np.zeros(targets.shape), 1e-9)


def test_each_problem_halves_its_own_steps():
    targets = np.random.default_rng(0).normal(size=(50, 1)) * 10
    points, has_converged = solve(targets)
    assert has_converged
    assert_allclose(points, targets, atol=1e-12)


def test_nan_has_not_converged():
    assert not solve(np.array([[1], [np.nan]]))[1]
