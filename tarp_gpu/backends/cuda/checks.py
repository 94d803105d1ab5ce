"""Each primitive on a fixed problem, for comparing a device's answers with NumPy's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Batch, ScanRequest
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array

Check = Callable[[], list[Array]]


def primitive_checks(backend: Backend, n: int, p: int, count: int) -> dict[str, Check]:
    """Calls whose inputs are already on the backend, so that they can also be timed."""
    rng, m = np.random.default_rng(0), max(2, n // 2)
    x, y = rng.standard_normal((n, p)), rng.standard_normal(n)
    target = (y - y.mean()) / np.linalg.norm(y - y.mean())
    keys = stream.keys(0, stream.Purpose.SCREEN, -(-count // stream.GROUP))
    request = ScanRequest(np.ones((1, n)), target[None, None], np.full(1, 2.0), keys)
    batch = Batch(
        np.arange(count),
        m - np.arange(count) % m,
        stream.keys(0, stream.Purpose.PROJECT, count),
        np.full(count, stream.RESOLUTION // 4),
        np.full(count, 2**0.5),
    )
    words = np.bitwise_and.reduce(rng.integers(2**32, size=(3, len(keys), p), dtype=np.uint32))
    square = rng.standard_normal((count, m, 2 * m))
    host = (
        x,
        x.T.copy(),
        rng.random(p) ** 4,
        np.arange(p),
        words,
        square @ square.transpose(0, 2, 1),
    )
    rows, tile, q, columns, bits, matrices = map(backend.asarray, host)
    narrow, theta = tile.astype(backend.dtype), backend.asarray(rng.standard_normal((count, 1, m)))

    def scan() -> list[Array]:
        found = backend.scan(Dense(rows), 0, request, int)
        return [found.mean, found.scale, found.correlation]

    def solve() -> list[Array]:
        return [backend.solve_triangular(backend.cholesky(matrices), theta.transpose(0, 2, 1))]

    return {
        "scan": scan,
        "draw": lambda: [backend.draw(q, 0, keys, count, None)],
        "project": lambda: backend.project(narrow, columns, bits, [batch]),
        "back_project": lambda: [backend.back_project(columns, bits, [batch], [theta])],
        "gram": lambda: backend.gram(tile, tile, bits, [batch]),
        "cholesky": solve,
        "eigh": lambda: [backend.eigh(matrices)[0]],
    }


def discrepancy(expected: list[np.ndarray], found: list[np.ndarray]) -> float:
    """The largest error relative to its array's size. NaN, or any wrong bit, counts as infinite."""
    errors = []
    for a, b in zip(expected, found, strict=True):
        if a.shape != b.shape or (a.dtype.kind != "f" and not np.array_equal(a, b)):
            return np.inf
        errors.append(np.abs(a - b).max() / np.abs(a).max())
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))


def tolerance(backend: Backend) -> float:
    return 1e-4 if backend.dtype == np.float32 else 1e-9
