"""The paper's four simulation schemes.

A seed must give the same data in every release, so the order of the draws never changes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.estimators.parameters import RandomState, as_seed, is_integer

__all__ = ["make_scheme"]


class _Design(NamedTuple):
    X: np.ndarray  # (n, p)
    coef: np.ndarray  # (p,)


class _Scheme(NamedTuple):
    draw: Callable[[np.random.Generator, int, int], _Design]  # from (rng, n, p)
    fewest_features: int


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
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be 1, 2, 3 or 4, not {scheme!r}.")
    _require_at_least("n_samples", n_samples, 1)
    _require_at_least("n_features", n_features, _SCHEMES[scheme].fewest_features)

    rng = np.random.default_rng(as_seed(random_state))
    X, coef = _SCHEMES[scheme].draw(rng, n_samples, n_features)
    y = X @ coef + rng.standard_normal(n_samples)
    return X, y, coef


def _require_at_least(name: str, value: Any, least: int) -> None:
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def _choose(rng: np.random.Generator, columns: range, count: int) -> np.ndarray:
    """`count` different ones of these columns, or all of them if there are fewer."""
    return columns.start + rng.choice(len(columns), min(count, len(columns)), replace=False)


def _autoregressive(rng: np.random.Generator, n: int, p: int) -> _Design:
    """Scheme 1."""
    from scipy.signal import lfilter  # slow to import

    rho = 0.9
    n_active = 30

    # x[j] = rho x[j - 1] + noise, with the noise scaled so that every column has variance 1.
    X = rng.standard_normal((n, p))
    X[:, 1:] *= np.sqrt(1 - rho**2)
    for row in X:
        row[:] = lfilter([1.0], [1.0, -rho], row)

    coef = np.zeros(p)
    coef[_choose(rng, range(p), n_active)] = 1
    return _Design(X=X, coef=coef)


def _blocks(rng: np.random.Generator, n: int, p: int) -> _Design:
    """Scheme 2: weakly correlated blocks, strongly correlated ones, then independent columns."""
    block_width = 100
    weak_rho = 0.3
    strong_rho = 0.9
    n_active_in_blocks = 20
    n_independent = min(200, p // 2)  # a narrow X still has room for a block

    first_independent = p - n_independent
    block_starts = range(0, first_independent, block_width)
    first_strong = block_starts[len(block_starts) // 2]

    X = rng.standard_normal((n, p))
    for start in block_starts:
        rho = strong_rho if start >= first_strong else weak_rho
        stop = min(start + block_width, first_independent)
        shared_factor = rng.standard_normal((n, 1))
        block = X[:, start:stop]
        block *= np.sqrt(1 - rho)
        block += np.sqrt(rho) * shared_factor

    coef = np.zeros(p)
    coef[_choose(rng, range(first_strong, first_independent), n_active_in_blocks)] = 1
    coef[_choose(rng, range(first_independent, p), 1)] = 1
    return _Design(X=X, coef=coef)


def _low_rank(rng: np.random.Generator, n: int, p: int) -> _Design:
    """Scheme 3."""
    component_sds = [15, 10, 7]
    rank = len(component_sds)

    directions, _ = np.linalg.qr(rng.standard_normal((p, rank)))
    components = rng.standard_normal((n, rank)) * component_sds
    return _Design(X=components @ directions.T, coef=directions[:, 0].copy())


def _bridges(rng: np.random.Generator, n: int, p: int) -> _Design:
    """Scheme 4. The columns are p evenly spaced times, without the two ends."""
    duration = 5
    end_value = 10
    n_active = 20

    n_steps = p + 1
    step_sd = np.sqrt(duration / n_steps)
    elapsed_share = np.arange(1, n_steps) / n_steps
    X = np.empty((n, p))
    for row in X:
        walk = rng.normal(scale=step_sd, size=n_steps).cumsum()
        row[:] = walk[:-1] + elapsed_share * (end_value - walk[-1])

    coef = np.zeros(p)
    active = _choose(rng, range(p), n_active)
    coef[active] = rng.uniform(low=2, high=2.5, size=len(active))
    return _Design(X=X, coef=coef)


_SCHEMES = {
    1: _Scheme(_autoregressive, fewest_features=1),
    2: _Scheme(_blocks, fewest_features=2),  # a block, and an independent column
    3: _Scheme(_low_rank, fewest_features=3),  # one for each component
    4: _Scheme(_bridges, fewest_features=1),
}
