"""What a fit asks of a CUDA device, counted under the real CuPy on the emulator.

These are counts. The one time is the host's, in Python, which no card shortens.
"""

from __future__ import annotations

import cProfile
import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import emulator
import tarp_gpu
from bench.report import table
from tarp_gpu import TARPRegressor, TARPRegressorCV, TARPSurvivalCV
from tarp_gpu.datasets import make_scheme

if TYPE_CHECKING:
    from emulator.device import Traffic


class Case(NamedTuple):
    scheme: int
    n: int
    p: int
    delta: float | str  # of the single fits
    jobs: tuple[str, ...]


_SINGLE = ("plain fit", "calibrated fit")
_SWEEPS = ("default sweep", "eight traits", "nonlinear", "survival")
_CASES = (
    Case(1, 100, 1000, "auto", jobs=_SINGLE + _SWEEPS),
    Case(2, 200, 10_000, 2, jobs=(*_SINGLE, "default sweep")),
    Case(1, 720, 800, "auto", jobs=("default sweep",)),  # just large enough for a CPU to iterate
)


class Record(NamedTuple):
    case: str
    job: str
    traffic: Traffic
    host_seconds: float


def _job(name: str, case: Case, X: np.ndarray, y: np.ndarray) -> tuple[Any, np.ndarray]:
    """The estimator, and its y."""
    if name in _SINGLE:
        return TARPRegressor(delta=case.delta, calibration_cv=None if name == "plain fit" else 5), y
    if name == "survival":
        has_event = np.arange(len(y)) % 3 > 0
        return TARPSurvivalCV(), np.rec.fromarrays([has_event, np.exp(y / y.std())])
    if name == "eight traits":
        y = y[:, None] + y.std() * X[:, :8]
    return TARPRegressorCV(nonlinear=name == "nonlinear"), y


def _records(quick: bool) -> Iterator[Record]:
    device = emulator.install()
    for case in _CASES:
        X, numbers, _ = make_scheme(case.scheme, *((20, 60) if quick else (case.n, case.p)), 0)
        for name in case.jobs:
            model, y = _job(name, case, X, numbers)
            model.set_params(backend="cuda", random_state=0)
            model.fit(X[:20, :300], y[:20])  # so that the kernels are compiled and checked
            with device.recording() as traffic:
                began = time.thread_time()
                model.fit(X, y)
                seconds = time.thread_time() - began - traffic.seconds
            yield Record(f"{case.n:,} x {case.p:,}", name, traffic, seconds)


def _counts(record: Record) -> list[object]:
    traffic = record.traffic
    counts = [len(traffic.of(kind)) for kind in ("launch", "wait", "upload", "library")]
    single = sum(event.float32 for event in traffic)
    double = sum(event.float64 for event in traffic)
    amounts = [*counts, single / 1e6, double / 1e6, 1000 * record.host_seconds]
    return [record.case, record.job, *(f"{amount:,.0f}" for amount in amounts)]


def _details(record: Record) -> list[object]:
    """Our kernels are those that do not have the names that CuPy gives to its own."""
    traffic = record.traffic
    megabytes = [sum(e.nbytes for e in traffic.of(kind)) / 1e6 for kind in ("upload", "download")]
    calls = Counter(event.name for event in traffic.of("library"))
    blocks: dict[str, list[int]] = {}
    for event in traffic.of("launch"):
        if not event.name.startswith(("cupy", "_")):
            blocks.setdefault(event.name.partition("<")[0], []).append(event.blocks)
    launches = [
        f"`{name}` {len(grid)} x {min(grid):,} to {max(grid):,}" for name, grid in blocks.items()
    ]
    return [
        record.case,
        record.job,
        *megabytes,
        ", ".join(f"{count} {name}" for name, count in sorted(calls.items())),
        "; ".join(launches),
    ]


def _further_trait(quick: bool) -> Iterator[list[object]]:
    """The difference that 40 more make to a default sweep."""
    device = emulator.install()
    n, p, counts = (20, 60, (2, 3)) if quick else (100, 1000, (2, 42))
    X, y, _ = make_scheme(1, n, p, 0)
    model = TARPRegressorCV(backend="cuda", random_state=0)
    costs = []
    for count in counts:
        traits = y[:, None] + y.std() * X[:, :count]
        with device.recording() as traffic, threadpool_limits(1):
            began = time.thread_time()
            model.fit(X, traits)
            seconds = time.thread_time() - began - traffic.seconds
        with cProfile.Profile() as profile:
            model.fit(X, traits)
        ours = [
            entry.callcount
            for entry in profile.getstats()
            if getattr(entry.code, "co_filename", "").startswith(tarp_gpu.__path__[0])
        ]
        costs.append([1000 * seconds, sum(ours), len(traffic.of("launch"))])
    yield [f"{n:,} x {p:,}", *np.diff(costs, axis=0)[0] / np.diff(counts)]


def main(backend: str, quick: bool) -> None:
    if reason := emulator.obstacle():
        raise SystemExit(reason)
    records: list[Record] = []

    def rows() -> Iterator[list[object]]:
        for record in _records(quick):
            records.append(record)
            yield _counts(record)

    requests = ["launches", "waits", "uploads", "library calls"]
    header = ["n x p", "job", *requests, "float32 Mflop", "float64 Mflop", "host ms"]
    table("Requests to the device, and flops as executed", header, rows())
    header = ["n x p", "host ms", "calls of our functions", "launches"]
    table("A further trait", header, _further_trait(quick))
    header = ["n x p", "job", "MB up", "MB down", "library calls", "launches x blocks"]
    table("In more detail", header, map(_details, records))
