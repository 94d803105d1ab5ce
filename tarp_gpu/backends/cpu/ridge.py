"""A `Projector`'s products, and ridge regressions. `Backend`, in `base.py`, has their contracts."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Backend, Equations, Penalties, Projector


def residuals(a: Projector, values: np.ndarray) -> np.ndarray:
    trained = a.training_rows(values)
    if trained is values or len(trained) < len(a.roots):
        return _projected(a, trained * a.roots)
    trained *= a.roots  # a copy already
    return _projected(a, trained)


def row_coefficients(a: Projector, solutions: np.ndarray) -> np.ndarray:
    trained = _projected(a, solutions.copy())
    trained *= a.roots
    if a.rows is None:
        return trained
    coefficients = np.zeros((*solutions.shape[:2], a.n))
    coefficients[:, :, a.rows] = trained
    return coefficients


def residual_grams(a: Projector, grams: np.ndarray) -> np.ndarray:
    """With M for G between the roots of the weights, and H = U M - U M U'U / 2, A G A' is
    M - U'H - H'U, which changes M in one pass.
    """
    count = len(a.roots)
    matrices = grams if len(grams) == count else grams.repeat(count, axis=0)
    if not (a.roots == 1).all():
        matrices *= a.roots
        matrices *= a.roots.swapaxes(1, 2)
    along = a.basis @ matrices
    along -= 0.5 * (along @ a.basis.swapaxes(1, 2)) @ a.basis
    left = np.concatenate([a.basis, along], axis=1)
    right = np.concatenate([along, a.basis], axis=1)
    matrices -= left.swapaxes(1, 2) @ right
    return matrices


def _projected(a: Projector, values: np.ndarray) -> np.ndarray:
    """Takes U'U of the values away from them, in place."""
    along = values @ a.basis.swapaxes(1, 2)
    # With the mean alone, this is an outer product, at which NumPy's matmul is slow.
    values -= along * a.basis if along.shape[2] == 1 else along @ a.basis
    return values


def ridge(backend: Backend, equations: Equations, penalties: Penalties) -> np.ndarray:
    matrices, sides, scales = equations
    count, _, order = sides.shape
    copies = len(penalties.values)
    if scales is not None:
        matrices = matrices * (scales[:, :, None] * scales[:, None])
        sides = sides * scales[:, None]
    if scales is None or copies > 1:
        matrices = np.repeat(matrices, copies, axis=0)
    diagonals = matrices.reshape(len(matrices), -1)[:, :: order + 1]
    diagonals += np.maximum(penalties.values, penalties.floors[:, None]).reshape(-1, 1)
    sides = sides.swapaxes(1, 2)
    if copies > 1:
        sides = np.repeat(sides, copies, axis=0)

    factors = backend.cholesky(matrices)
    halfway = backend.solve_triangular(factors, sides)
    solutions = backend.solve_triangular(factors, halfway, transpose=True)
    solutions = solutions.swapaxes(1, 2).reshape(count, -1, order)
    return solutions if scales is None else solutions * scales[:, None]
