"""Fits as multiples of the floor, and what each option costs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from bench.data import simulations
from bench.report import table
from bench.timing import Work, floor, peak_bytes, side_by_side
from tarp_gpu import TARPRegressor
from tarp_gpu.backends.ranges import stage_seconds

# Rows, columns and delta.
CASES = {"small": (200, 10_000, 2), "medium": (200, 100_000, 2), "wide": (200, 1_000_000, "auto")}
TALL = {"tall": (2000, 20_000, "auto")}
ROUNDS = {"small": 11, "medium": 5, "wide": 5, "tall": 1}
STAGES = ("scan", "draw", "gather", "project", "solve", "back_project", "predict")

Row = list[object]
Rows = list[Row]


@dataclass(frozen=True)
class Case:
    """Scheme II, on the host, with 100 rows to predict."""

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
    for name, (n, p, delta) in sizes.items():
        (split,) = simulations(2, *((20, 300) if quick else (n, p)), count=1, n_new=100)
        yield Case(name, backend, delta, *split)


def in_plain_numpy(job: Work) -> object:
    with patch.dict(os.environ, TARP_GPU_NATIVE="0"):
        return job()


def against_floor(case: Case, changes: dict[str, Any], rounds: int, order: int) -> tuple[Row, Rows]:
    """The whole fit, beside the same one in plain NumPy. Then its stages."""
    model, run = case.model(**changes).fit(case.X, case.y), partial(case.run, **changes)
    probes, by_stage = floor(model, case.X, case.y, order)
    jobs, stages = {"fit": run}, []
    if case.backend == "numpy":
        jobs["fit"] = lambda: stages.append(stage_seconds(run))
        jobs["plain"] = partial(in_plain_numpy, run)
    times = side_by_side(case.backend, *jobs.values(), *probes, rounds=rounds)
    seconds, floors = dict(zip(jobs, times, strict=False)), by_stage(*times[len(jobs) :])
    least = sum(floors.values())
    ratios = [seconds[job] / least if job in seconds else "" for job in ("fit", "plain")]
    whole = [case.name, model.projection, seconds["fit"], least, *ratios]
    if not stages:
        return whole, []
    best = min(stages, key=lambda seconds: sum(seconds.values()))
    own = [1e3 * best[stage] for stage in STAGES]
    return whole, [
        [case.name, *own, 1e3 * sum(best.values()) - sum(own)],
        ["its floor", *(1e3 * floors[stage] if stage in floors else "" for stage in STAGES), ""],
    ]


def options(case: Case, rounds: int) -> Iterator[Row]:
    def ratio(first: Work, second: Work, rounds: int = rounds) -> float:
        return float(np.divide(*side_by_side(case.backend, first, second, rounds=rounds)))

    def run(**changes: Any) -> Work:
        return partial(case.run, **changes)

    yield [case.name, "calibrated / uncalibrated", ratio(run(calibration_cv=5), run())]
    if case.name == "medium":
        precisions = run(precision="float64"), run(precision="float32")
        yield [case.name, "float64 / float32", ratio(*precisions)]
    if case.name == "medium" and case.backend == "numpy":
        yield [case.name, "one thread / two", ratio(run(n_jobs=1), run(n_jobs=2))]
    if case.name == "wide" and case.backend == "numpy":
        yield [case.name, "peak memory beyond X / X", peak_bytes(case.run) / case.X.nbytes]


def main(backend: str, quick: bool) -> None:
    floors, stages, ratios = [], [], []
    for case in cases(CASES | TALL, backend, quick):
        rounds, order = (1, 50) if quick else (ROUNDS[case.name], 2000)
        changes = {"n_replicates": 2} if quick else {}
        whole, parts = against_floor(case, changes, rounds, order)
        floors.append(whole)
        stages += parts
        if case.name not in TALL:
            pcr = changes | {"projection": "pcr"}
            floors.append(against_floor(case, pcr, 1 + rounds // 3, order)[0])
            ratios += options(case, rounds)
    header = ["case", "projection", "seconds", "floor", "x floor", "plain NumPy, x floor"]
    table("Fit, and predict 100 rows", header, sorted(floors, key=lambda row: row[1] == "pcr"))
    if stages:
        table('The stages of "rp", in milliseconds', ["case", *STAGES, "the rest"], stages)
    table("Ratios", ["case", "ratio", "value"], sorted(ratios, key=lambda row: str(row[1])))
