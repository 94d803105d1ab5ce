"""The paper's four simulation schemes."""

from __future__ import annotations

import numpy as np

from tarp_gpu.estimators.parameters import RandomState, as_seed, is_integer

__all__ = ["make_scheme"]

_BLOCK = 100
_INDEPENDENT = 200
_Design = tuple[np.ndarray, np.ndarray]


def make_scheme(
    scheme: int, n_samples: int, n_features: int, random_state: RandomState = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate `y = X @ coef + N(0, 1)` noise, and return `(X, y, coef)`.

    1. Columns i and j have correlation 0.9^|i - j|. 30 coefficients are 1.
    2. Blocks of 100 columns, half with correlation 0.3 and half 0.9, then 200 independent columns.
       20 coefficients in the 0.9 blocks are 1, as is one independent column's.
    3. Three principal components, of sd 15, 10 and 7. `coef` is the first.
    4. Rows are Brownian bridges on (0, 5), rising from 0 to 10. 20 coefficients are in (2, 2.5).

    Each call draws a new `coef`, so take training and test rows from one call.
    """
    makers = {1: (_autoregressive, 1), 2: (_blocks, 2), 3: (_low_rank, 3), 4: (_bridges, 1)}
    if scheme not in makers:
        raise ValueError(f"scheme must be 1, 2, 3 or 4, not {scheme!r}.")
    make, fewest = makers[scheme]
    for name, value, least in (("n_samples", n_samples, 1), ("n_features", n_features, fewest)):
        if not is_integer(value) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    rng = np.random.default_rng(as_seed(random_state))
    X, coef = make(rng, n_samples, n_features)
    return X, X @ coef + rng.standard_normal(n_samples), coef


def _choose(rng: np.random.Generator, start: int, stop: int, count: int) -> np.ndarray:
    return start + rng.choice(stop - start, min(count, stop - start), replace=False)


def _autoregressive(rng: np.random.Generator, n: int, p: int) -> _Design:
    from scipy.signal import lfilter  # slow to import

    X, coef = rng.standard_normal((n, p)), np.zeros(p)
    X[:, 1:] *= np.sqrt(1 - 0.9**2)
    for row in X:
        row[:] = lfilter([1.0], [1.0, -0.9], row)
    coef[_choose(rng, 0, p, 30)] = 1
    return X, coef


def _blocks(rng: np.random.Generator, n: int, p: int) -> _Design:
    X, coef = rng.standard_normal((n, p)), np.zeros(p)
    blocked = p - min(_INDEPENDENT, p // 2)
    starts = range(0, blocked, _BLOCK)
    strong = starts[len(starts) // 2]
    for start in starts:
        rho = 0.9 if start >= strong else 0.3
        block = X[:, start : min(start + _BLOCK, blocked)]
        block *= np.sqrt(1 - rho)
        block += np.sqrt(rho) * rng.standard_normal((n, 1))
    coef[_choose(rng, strong, blocked, 20)] = coef[_choose(rng, blocked, p, 1)] = 1
    return X, coef


def _low_rank(rng: np.random.Generator, n: int, p: int) -> _Design:
    directions = np.linalg.qr(rng.standard_normal((p, 3)))[0]
    return (rng.standard_normal((n, 3)) * [15, 10, 7]) @ directions.T, directions[:, 0].copy()


def _bridges(rng: np.random.Generator, n: int, p: int) -> _Design:
    X, coef = np.empty((n, p)), np.zeros(p)
    progress = np.arange(1, p + 1) / (p + 1)
    for row in X:
        walk = rng.normal(scale=np.sqrt(5 / (p + 1)), size=p + 1).cumsum()
        row[:] = walk[:-1] + progress * (10 - walk[-1])
    active = _choose(rng, 0, p, 20)
    coef[active] = rng.uniform(2, 2.5, len(active))
    return X, coef
