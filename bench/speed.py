"""Fits as multiples of the floor, and what each option costs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bench.data import simulations
from bench.report import table
from bench.timing import floor, peak_bytes, side_by_side
from tarp_gpu import TARPRegressor
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options

# Rows, columns and delta.
CASES = {"small": (200, 10_000, 2), "medium": (200, 100_000, 2), "wide": (200, 1_000_000, "auto")}
TALL = {"tall": (2000, 20_000, "auto")}
ROUNDS = {"small": 31, "medium": 11, "wide": 11, "tall": 3}


@dataclass(frozen=True)
class Case:
    """Scheme II, already on the backend, with 100 rows to predict."""

    name: str
    backend: str
    delta: float | str
    X: Any
    y: Any
    X_new: Any
    y_new: Any

    def model(self, **changes: Any) -> TARPRegressor:
        usual = {"delta": self.delta, "calibration_cv": None, "backend": self.backend}
        return TARPRegressor(random_state=0, **(usual | changes))

    def run(self, **changes: Any) -> Any:
        return self.model(**changes).fit(self.X, self.y).predict(self.X_new)


def cases(sizes: dict[str, Any], backend: str, quick: bool) -> Iterator[Case]:
    place = open_backend(Options(backend)).asarray
    for name, (n, p, delta) in sizes.items():
        (split,) = simulations(2, *((20, 300) if quick else (n, p)), count=1, n_new=100)
        yield Case(name, backend, delta, *map(place, split))


def against_floor(case: Case, projection: str, rounds: int) -> list[object]:
    model = case.model(projection=projection).fit(case.X, case.y)
    jobs, least = floor(model, case.X, case.y)
    run = partial(case.run, projection=projection)
    seconds, *parts = side_by_side(case.backend, run, *jobs, rounds=rounds)
    return [case.name, projection, seconds, least(*parts), seconds / least(*parts)]


def options(case: Case, rounds: int) -> Iterator[list[object]]:
    def ratio(first: dict[str, Any], second: dict[str, Any]) -> float:
        jobs = partial(case.run, **first), partial(case.run, **second)
        return float(np.divide(*side_by_side(case.backend, *jobs, rounds=rounds)))

    yield [case.name, "calibrated / uncalibrated", ratio({"calibration_cv": 5}, {})]
    model, xp = case.model().fit(case.X, case.y), open_backend(Options(case.backend)).xp
    coef, X = xp.asarray(model.coef_), case.X_new
    jobs = (lambda: model.predict(X)), (lambda: (X @ coef, xp.isfinite(X.sum())))
    seconds = side_by_side(case.backend, *jobs, rounds=rounds)
    yield [case.name, "`predict` / (`X @ coef_` + `isfinite(X.sum())`)", seconds[0] / seconds[1]]
    if case.name == "medium":
        precisions = {"precision": "float64"}, {"precision": "float32"}
        yield [case.name, "float64 / float32", ratio(*precisions)]
    if case.name == "medium" and case.backend == "numpy":
        yield [case.name, "one thread / two", ratio({"n_jobs": 1}, {"n_jobs": 2})]
    if case.name == "wide" and case.backend == "numpy":
        yield [case.name, "peak memory beyond X / X", peak_bytes(case.run) / case.X.nbytes]


def main(backend: str, quick: bool) -> None:
    floors, ratios = [], []
    for case in cases(CASES | TALL, backend, quick):
        rounds = 1 if quick else ROUNDS[case.name]
        if case.name in TALL:
            floors.append(against_floor(case, "rp", rounds))
            continue
        floors += [against_floor(case, projection, rounds) for projection in ("rp", "pcr")]
        ratios += options(case, rounds)
    header = ["case", "projection", "seconds", "floor", "x floor"]
    table("Fit, and predict 100 rows", header, sorted(floors, key=lambda row: row[1] == "pcr"))
    table("Ratios", ["case", "ratio", "value"], sorted(ratios, key=lambda row: str(row[1])))
