"""Many traits beside a loop over them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn import get_config

from bench.report import table
from bench.speed import CASES, Case, cases
from bench.timing import peak_bytes, side_by_side
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Columns, Source


class _Counted(Source):
    def __init__(self, array: Array) -> None:
        self.whole, self.shape, self.dtype = Dense(array), array.shape, array.dtype
        self.on_device = self.whole.on_device
        self.widths: list[int] = []

    def read(self, columns: Columns) -> Array:
        block = self.whole.read(columns)
        self.widths.append(block.shape[1])
        return block

    def rows(self, rows: slice) -> Source:
        return self.whole.rows(rows)


def simulated_traits(case: Case, count: int) -> np.ndarray:
    """Each is the sum of 20 columns of its own, with noise."""
    rng, (n, p) = np.random.default_rng(0), case.X.shape
    sums = [case.X[:, rng.integers(p, size=20)].sum(axis=1).tolist() for _ in range(count)]
    return np.transpose(sums) + rng.normal(size=(n, count))


def _passes(case: Case, Y: np.ndarray) -> float:
    source = _Counted(case.X)
    case.model(calibration_cv=5).fit(source, Y)
    return sum(source.widths) / source.shape[1]


def _many(backend: str, quick: bool) -> Iterator[list[object]]:
    small, wide = cases({name: CASES[name] for name in ("small", "wide")}, backend, quick)
    Y = simulated_traits(wide, 20)
    for name, folds in (("uncalibrated", None), ("calibrated", 5)):
        fit = partial(wide.model(calibration_cv=folds).fit, wide.X)
        jobs = partial(fit, Y), lambda: [fit(y) for y in Y.T]  # noqa: B023
        together, loop = side_by_side(backend, *jobs, rounds=1)
        yield [f"20 {name} traits, wide: seconds", together, "a loop", loop, together / loop]
    many, one = _passes(wide, Y), _passes(wide, Y[:, 0])
    yield ["20 calibrated traits, wide: columns read / p", many, "one trait", one, many / one]
    del wide

    model, budget = small.model(), get_config()["working_memory"]
    peak = (
        peak_bytes(partial(model.fit, small.X, simulated_traits(small, 30 if quick else 1000)))
        / 2**20
    )
    yield ["1,000 uncalibrated traits, small: peak MiB", peak, "the budget", budget, peak / budget]


def main(backend: str, quick: bool) -> None:
    header = ["measure", "value", "beside", "its value", "ratio"]
    table("`TARPRegressor`", header, _many(backend, quick))
