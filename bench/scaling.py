"""Time and memory at ten times each usual size, and how soon what cannot finish is refused."""

from __future__ import annotations

import multiprocessing
import resource
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from bench.report import table
from bench.timing import peak_bytes, side_by_side
from tarp_gpu import TARPClassifier, TARPRegressor, TARPRegressorCV

_CAP = 2 << 30  # bytes of address space


def _cost(backend: str, n: int, p: int, classes: int = 0, **parameters: object) -> np.ndarray:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(n, p)), np.arange(n) % classes if classes else rng.normal(size=n)
    X[:, :20] += (y / y.std())[:, None] * n**-0.5 * 4  # as far above chance at every n
    kind = TARPClassifier if classes else TARPRegressor
    job = partial(kind(delta=3, backend=backend, random_state=0, **parameters).fit, X, y)
    return np.array([*side_by_side(backend, job, rounds=1), peak_bytes(job) / 2**20])


def _growth(backend: str, quick: bool) -> Iterator[list[object]]:
    usual = {"n": 30, "p": 100} if quick else {"n": 200, "p": 10_000}
    _cost(backend, 30, 100)  # to warm up
    for label, name, fixed in (
        ("n", "n", {}),
        ("n, with `dimension=100`", "n", {"dimension": 100}),
        ("p", "p", {}),
        ("`n_replicates`", "n_replicates", {"n_replicates": 100}),
        ("classes", "classes", {"classes": 3}),
    ):
        given = usual | fixed
        before, after = (_cost(backend, **given | {name: k * given[name]}) for k in (1, 10))
        yield [label, f"{given[name]:,}", *before, *(after / before)]


def _refusals() -> list[list[object]]:
    resource.setrlimit(resource.RLIMIT_AS, (_CAP, _CAP))
    X, rows = np.random.default_rng(0).normal(size=(10_000, 500)), []
    grid = {"delta": range(100), "dimension": range(1, 101)}
    tall = sparse.eye_array(100_000, 20_000, format="csc")
    for label, model, x, y in (
        ("`n_replicates=10**9`", TARPRegressor(n_replicates=10**9), X, X[:, 0]),
        ("5,000 classes", TARPClassifier(), X, np.arange(10_000) // 2),
        ("10,000 cells", TARPRegressorCV(grid), X, X[:, 0]),
        ("`dimension=5000`", TARPRegressor(dimension=5000), X, X[:, 0]),
        ("the default sweep of 100,000 x 20,000", TARPRegressorCV(), tall, X[:, :10].ravel()),
    ):
        began = time.perf_counter()
        try:
            model.set_params(backend="numpy").fit(x, y)
        except MemoryError as error:
            rows.append([label, time.perf_counter() - began, type(error).__name__])
        else:
            rows.append([label, time.perf_counter() - began, "not refused"])
    return rows


def main(backend: str, quick: bool) -> None:
    header = ["ten times", "from", "seconds", "peak MiB", "x time", "x memory"]
    table("A calibrated fit", header, _growth(backend, quick))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        table("Under `ulimit -v` of 2 GiB", ["job", "seconds", "outcome"], pool.apply(_refusals))
