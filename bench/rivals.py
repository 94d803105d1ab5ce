"""The standard cases beside other programs. Each runs in its own process, under a cap on time."""

from __future__ import annotations

import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from bench.report import table
from bench.speed import CASES, Case, cases, in_plain_numpy
from bench.timing import peak_bytes
from tarp_gpu import TARPRegressorCV
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cuda.device import elapsed

CAP = 25  # seconds


def plain_loop(case: Case) -> Any:
    """The method one replicate at a time, in plain NumPy or CuPy calls."""
    xp, (n, p) = open_backend(Options(case.backend)).xp, case.X.shape
    X, X_new, y = map(xp.asarray, (case.X, case.X_new, case.y - case.y.mean()))
    mean, sd = X.mean(axis=0), X.std(axis=0, ddof=1)
    X, X_new = (X - mean) / sd, (X_new - mean) / sd
    utility = xp.abs(y @ X)
    delta = (1 + math.log(p / n)) / 2 if case.delta == "auto" else case.delta
    q, total = (utility / utility.max()) ** delta, 0
    host, rng = np.random.default_rng(0), xp.random.default_rng(0)
    for _ in range(100):
        high = 3 * n // 4
        m = int(host.integers(min(math.ceil(2 * math.log(p)), high), high + 1))
        kept, psi = xp.flatnonzero(rng.random(p) < q), float(host.uniform(0.1, 0.4))
        u = rng.random((len(kept), m))
        R = ((u < psi).astype(np.float64) - (u > 1 - psi)) / math.sqrt(2 * psi)
        Z = X[:, kept] @ R
        total += X_new[:, kept] @ (R @ xp.linalg.solve(Z.T @ Z + xp.eye(m), Z.T @ y))
    return np.array(total.tolist()) / 100 + case.y.mean()


def standardised(make: Callable[[], Any]) -> Callable[[Case], Any]:
    def run(case: Case) -> Any:
        scaler = StandardScaler().fit(case.X)
        model = make()
        model.fit(np.asfortranarray(scaler.transform(case.X)), case.y)
        return model.predict(scaler.transform(case.X_new))

    return run


def celer() -> Any:
    from celer import LassoCV

    return LassoCV(cv=5, eps=0.01)


def adelie(case: Case) -> Any:
    from adelie import cv_grpnet, glm

    scaler = StandardScaler().fit(case.X)
    X, family = np.asfortranarray(scaler.transform(case.X)), glm.gaussian(case.y)
    shared = {"min_ratio": 0.01, "n_threads": multiprocessing.cpu_count(), "progress_bar": False}
    path = cv_grpnet(X, family, n_folds=5, seed=0, **shared).fit(X, family, **shared)
    return scaler.transform(case.X_new) @ path.betas[-1].toarray()[0] + path.intercepts[-1]


def sweep(case: Case) -> Any:
    model = TARPRegressorCV(backend=case.backend, random_state=0)
    return model.fit(case.X, case.y).predict(case.X_new)


ON_ANY_BACKEND = {"`TARPRegressorCV`": sweep, "`TARPRegressor`": Case.run, "plain loop": plain_loop}
PROGRAMS = ON_ANY_BACKEND | {
    "`TARPRegressorCV`, NumPy alone": lambda case: in_plain_numpy(partial(sweep, case)),
    "`RidgeCV`": standardised(lambda: RidgeCV(np.logspace(-3, 6, 40))),
    "celer": standardised(celer),
    "adelie": adelie,
}


def _measure(name: str, case: Case, quick: bool, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    PROGRAMS[name](*cases({case.name: CASES[case.name]}, case.backend, quick=True))  # to warm up
    pipe.send("ready")
    found, seconds = [], []
    while sum(seconds) < 2 * (not quick) or not seconds:
        seconds.append(elapsed(case.backend, lambda: found.append(PROGRAMS[name](case))))
    null = ((case.y_new - case.y.mean()) ** 2).mean()
    pipe.send((min(seconds), float(((case.y_new - found[0]) ** 2).mean() / null)))


def _capped(name: str, case: Case, quick: bool) -> tuple[float, float] | None:
    """Seconds and error. A fork shares the data, but CUDA does not survive one."""
    context = multiprocessing.get_context("fork" if case.backend == "numpy" else "spawn")
    results, pipe = context.Pipe(duplex=False)
    process = context.Process(target=_measure, args=(name, case, quick, pipe))
    process.start()
    pipe.close()
    try:
        results.recv()
        return results.recv() if results.poll(CAP) else None
    finally:
        process.kill()
        process.join()


def _rows(case: Case, quick: bool) -> Iterator[list[object]]:
    ours = None
    for name in PROGRAMS if case.backend == "numpy" else ON_ANY_BACKEND:
        if name in ("celer", "adelie") and find_spec(name) is None:
            yield [case.name, name, "not installed", "", ""]
        elif found := _capped(name, case, quick):
            ours = ours or found[0]
            yield [case.name, name, found[0], found[0] / ours, found[1]]
        else:
            yield [case.name, name, f"over {CAP}", f"over {CAP / (ours or CAP):.1f}", ""]


def main(backend: str, quick: bool) -> None:
    header, memory = ["case", "program", "seconds", "x the first", "test error / null"], []

    def rows() -> Iterator[list[object]]:
        for case in cases(CASES, backend, quick):
            yield from _rows(case, quick)
            if backend == "numpy" and case.name == "wide":
                job = partial(in_plain_numpy, partial(sweep, case))
                memory.append([case.name, peak_bytes(job) / case.X.nbytes])

    table("Fit, and predict 100 rows", header, rows())
    table("The default sweep's peak memory beyond X", ["case", "x the size of X"], memory)
