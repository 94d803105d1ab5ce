"""The rival: a cross-validated ridge regression in plain CuPy, from an X on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tarp_gpu.sources.base import split

_PENALTIES = np.logspace(-2, 2, 9)  # times the mean of the Gram matrix's diagonal
_FOLDS = 5
_TOLERANCE = 1e-3
_MOST_STEPS = 100
_BLOCK_CALLS = 1 << 28
_COUNTS = np.array([2, 1, 1, 0], np.float32)  # of PLINK's codes. A missing call counts as 1


def fit_ridge(X: Any, y: np.ndarray) -> Callable[[Any], np.ndarray]:
    """Returns the function that predicts."""
    if isinstance(X, np.ndarray):
        coef, centre = _by_leaving_one_out(X, (y - y.mean(axis=0)).reshape(len(y), -1))
        return lambda new: ((new - centre) @ coef).reshape(-1, *y.shape[1:]) + y.mean(axis=0)
    coef, centre = _by_conjugate_gradients(X, y - y.mean())
    offset = y.mean() - centre @ coef
    return lambda new: offset + _counts(new.read(slice(None))) @ coef


def _by_leaving_one_out(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One eigendecomposition serves every penalty and trait."""
    import cupy

    z = cupy.array(X)
    centre = z.mean(axis=0)
    z -= centre
    gram = z @ z.T
    # A large constant gives the intercept, in effect, no penalty.
    values, vectors = cupy.linalg.eigh(gram + gram.trace())
    shrinkage = 1 / (values + cupy.asarray(_PENALTIES)[:, None] * gram.trace() / len(y))
    duals = vectors @ (shrinkage[:, :, None] * (vectors.T @ cupy.asarray(y)))
    errors = ((duals / (shrinkage @ (vectors**2).T)[:, :, None]) ** 2).sum(axis=1)
    chosen = duals.get()[errors.get().argmin(axis=0), :, np.arange(y.shape[1])]
    return (z.T @ cupy.asarray(chosen.T)).get(), centre.get()


def _by_conjugate_gradients(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The calls stay packed on the card. Each step decodes them, for all folds and penalties."""
    import cupy

    n, p = X.shape
    table = cupy.asarray(_COUNTS[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3])
    runs = [X.read_packed(span)[0] for span in split(p, _BLOCK_CALLS // n)]
    rows = cupy.asarray(runs[0].rows)
    packed = [cupy.asarray(run.codes) for run in runs]

    def blocks() -> Iterator[Any]:
        return (table[codes].reshape(len(codes), -1)[:, rows] for codes in packed)

    means, variances = zip(*((x.mean(axis=1), x.var(axis=1)) for x in blocks()), strict=True)
    scale = float(cupy.concatenate(variances).sum())
    # The last fold holds out no row.
    is_held_out = np.arange(n)[:, None] % _FOLDS == np.arange(_FOLDS + 1).repeat(len(_PENALTIES))
    trains = cupy.asarray(~is_held_out, np.float32)
    shifts = cupy.asarray(np.tile(scale * _PENALTIES, _FOLDS + 1), np.float32)

    def gram_times(vectors: Any) -> Any:
        centred = (x - mean[:, None] for x, mean in zip(blocks(), means, strict=True))
        return sum(z.T @ (z @ vectors) for z in centred)

    residuals = trains * cupy.asarray(y[:, None], np.float32)
    duals = cupy.zeros_like(residuals)
    directions = residuals.copy()
    squares = first = (residuals**2).sum(axis=0)
    for _ in range(_MOST_STEPS):
        products = trains * gram_times(directions) + shifts * directions
        steps = squares / ((directions * products).sum(axis=0) + 1e-30)
        duals += steps * directions
        residuals -= steps * products
        last, squares = squares, (residuals**2).sum(axis=0)
        if (squares / first).get().max() < _TOLERANCE**2:
            break
        directions = residuals + squares / (last + 1e-30) * directions

    errors = (is_held_out * (gram_times(duals).get() - y[:, None]) ** 2).sum(axis=0)
    penalty = errors.reshape(_FOLDS + 1, -1).sum(axis=0).argmin()
    dual = duals[:, _FOLDS * len(_PENALTIES) + int(penalty), None].copy()
    coef = [(x - mean[:, None]) @ dual for x, mean in zip(blocks(), means, strict=True)]
    return cupy.concatenate(coef).get()[:, 0], cupy.concatenate(means).get()


def _counts(calls: np.ndarray) -> np.ndarray:
    return np.where(calls < 0, 1, calls)
