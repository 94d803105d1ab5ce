"""The standard cases beside other programs. Each runs in its own process, under a cap on time."""

from __future__ import annotations

import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.preprocessing import StandardScaler

from bench.report import table
from bench.speed import CASES, Case, cases
from tarp_gpu import TARPRegressorCV
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cuda.device import elapsed

CAP = 60  # seconds


def plain_loop(case: Case) -> Any:
    """The method one replicate at a time, in plain NumPy or CuPy calls."""
    xp, (n, p) = open_backend(Options(case.backend)).xp, case.X.shape
    mean, sd = case.X.mean(axis=0), case.X.std(axis=0, ddof=1)
    X, X_new, y = (case.X - mean) / sd, (case.X_new - mean) / sd, case.y - case.y.mean()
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
    return total / 100 + case.y.mean()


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


def skglm() -> Any:
    from skglm import datafits, penalties, solvers
    from skglm.cv import GeneralizedLinearEstimatorCV

    lasso = datafits.Quadratic(), penalties.L1(1.0), solvers.AndersonCD()
    return GeneralizedLinearEstimatorCV(*lasso, cv=5, eps=0.01)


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


ON_ANY_BACKEND = {"TARPRegressor": Case.run, "plain loop": plain_loop, "TARPRegressorCV": sweep}
PROGRAMS = ON_ANY_BACKEND | {
    "RidgeCV": standardised(lambda: RidgeCV(np.logspace(-3, 6, 40))),
    "LassoCV": standardised(lambda: LassoCV(cv=5, eps=0.01)),
    "celer": standardised(celer),
    "skglm": standardised(skglm),
    "adelie": adelie,
}


def _measure(name: str, size: str, backend: str, quick: bool, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    (warm_up,), (case,) = (cases({size: CASES[size]}, backend, tiny) for tiny in (True, quick))
    PROGRAMS[name](warm_up)
    pipe.send("ready")
    found, seconds = [], []
    while sum(seconds) < 2 * (not quick) or not seconds:
        seconds.append(elapsed(backend, lambda: found.append(PROGRAMS[name](case))))
    null = ((case.y_new - case.y.mean()) ** 2).mean()
    pipe.send((min(seconds), float(((case.y_new - found[0]) ** 2).mean() / null)))


def _rows(backend: str, quick: bool) -> Iterator[list[object]]:
    context = multiprocessing.get_context("spawn")
    for size in ["small"] if quick else CASES:
        ours = math.nan
        for name in PROGRAMS if backend == "numpy" else ON_ANY_BACKEND:
            if name in ("celer", "skglm", "adelie") and find_spec(name) is None:
                yield [size, name, "not installed", "", ""]
                continue
            results, pipe = context.Pipe(duplex=False)
            process = context.Process(target=_measure, args=(name, size, backend, quick, pipe))
            process.start()
            pipe.close()
            try:
                results.recv()
                if results.poll(CAP):
                    seconds, error = results.recv()
                    ours = seconds if name == "TARPRegressor" else ours
                    yield [size, name, seconds, seconds / ours, error]
                else:
                    yield [size, name, f"over {CAP}", f"over {CAP / ours:.0f}", ""]
            except EOFError:
                yield [size, name, "failed", "", ""]
            finally:
                process.kill()
                process.join()


def main(backend: str, quick: bool) -> None:
    header = ["case", "program", "seconds", "x TARPRegressor", "test error / null"]
    table("Fit, and predict 100 rows", header, _rows(backend, quick))
