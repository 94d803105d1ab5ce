"""The stages of a fit as one would first write them in CuPy, for `selftest` to time.

They work in float64, one replicate at a time. Their random numbers are made beforehand.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tarp_gpu.backends.base import Forecast
from tarp_gpu.backends.cuda.checks import Example
from tarp_gpu.sources.base import Array


def plain_stages(example: Example) -> dict[str, Callable[[], object]]:
    """By the names of the example's checks."""
    xp = example.backend.xp
    fit = _PlainFit(example)
    return {
        "scan": lambda: fit.scan(example.x),
        "upload and scan": lambda: fit.scan(xp.asarray(example.calls).astype(np.float64)),
        "draw": lambda: fit.draw(example.q[0]),
        "gather": lambda: _standardise(example.x),
        "project": fit.project,
        "solve": fit.solve,
        "back_project": fit.back_project,
        "gram": fit.gram,
        "eigh": lambda: [xp.linalg.eigh(matrix) for matrix in example.singular],
    }


class _PlainFit:
    def __init__(self, example: Example) -> None:
        xp = example.backend.xp
        batch = example.batch
        rng = np.random.default_rng(0)
        self.example = example
        self.xp = xp
        self.y = xp.asarray(example.y[0])
        self.values = example.tile.values  # (p, n)
        self.uniforms = xp.asarray(rng.random(example.kept.shape))
        # Every replicate takes its R from a corner of this.
        signs = rng.integers(-1, 2, (batch.order, batch.sizes.max()))
        self.signs = xp.asarray(signs.astype(np.float64))
        self.dims = batch.dims.tolist()
        self.kept = [xp.asarray(np.flatnonzero(is_kept)) for is_kept in example.kept]

    def scan(self, x: Array) -> list[Array]:
        correlation = self.xp.abs(self.y @ _standardise(x))
        return self.draw((correlation / correlation.max()) ** 2)

    def draw(self, q: Array) -> list[Array]:
        return [self.xp.flatnonzero(uniforms < q) for uniforms in self.uniforms]

    def project(self) -> list[Array]:
        designs = []
        for m, columns in zip(self.dims, self.kept, strict=True):
            designs.append(self.signs[:m, : len(columns)] @ self.values[columns])
        return designs

    def solve(self) -> list[Forecast]:
        xp = self.xp
        forecasts = []
        for m, design in zip(self.dims, self.example.design, strict=True):
            z = design[:m]
            factor = xp.linalg.cholesky((z @ z.T + xp.eye(m))[None])
            v = self.example.backend.solve_triangular(factor, z[None])[0]
            forecasts.append(Forecast(locations=(v @ self.y) @ v, leverages=(v * v).sum(axis=0)))
        return forecasts

    def back_project(self) -> Array:
        coef = self.xp.zeros(len(self.values))
        for m, columns, theta in zip(self.dims, self.kept, self.example.theta, strict=True):
            coef[columns] += theta[0, :m] @ self.signs[:m, : len(columns)]
        return coef

    def gram(self) -> list[Array]:
        grams = []
        for columns in self.kept:
            x = self.values[columns]
            grams.append(x.T @ x)
        return grams


def _standardise(x: Array) -> Array:
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
