"""The default sweep on thousands of rows, beside ridge and the lasso."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.linear_model import RidgeCV, lasso_path

from bench import data
from bench.report import table
from bench.timing import bar_against_clock, side_by_side
from tarp_gpu import TARPRegressorCV
from tarp_gpu.method import constants

_SOYNAM_ROWS = 3800


def _simulated(n: int, p: int) -> Iterator[tuple[str, data.Split]]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n + n // 2, p))
    for j in range(1, 10):  # runs of ten columns, with correlation 0.6 between neighbours
        X[:, j::10] = 0.6 * X[:, j - 1 :: 10] + 0.8 * X[:, j::10]
    for name, effects in (("dense", p), ("sparse", p // 200)):
        coef = np.zeros(p)
        coef[rng.choice(p, effects, replace=False)] = rng.normal(size=effects) / effects**0.5
        y = X @ coef + 0.5 * rng.normal(size=len(X))
        yield name, (X[:n], y[:n], X[n:], y[n:])


def jobs(quick: bool) -> Iterator[tuple[str, data.Split]]:
    yield from _simulated(*((50, 200) if quick else (2000, 20_000)))
    if not (quick or data.ABSENT):
        X, y = data.load("soynam")
        n = _SOYNAM_ROWS
        yield "soynam", (X[:n], y[:n], X[n:], y[n:])


def _best_lasso_error(split: data.Split) -> float:
    """It gets its best penalty with hindsight, which no cross-validation could beat."""
    X, y, X_new, y_new = split
    centre = X.mean(axis=0)
    penalties = y.std() * np.geomspace(0.1, 0.01, 10)
    path = lasso_path(X - centre, y - y.mean(), alphas=penalties, tol=1e-3)[1]
    return np.mean(((X_new - centre) @ path + y.mean() - y_new[:, None]) ** 2, axis=0).min()


def _gap_to_cholesky(sweep: Any, split: data.Split) -> float:
    """The largest difference between the two solvers' predictions, in sds of y."""
    X, y, X_new, _ = split
    iterated = sweep.predict(X_new)
    with patch.object(constants, "SMALLEST_ITERATED_ORDER", len(y) + 1):
        factorised = sweep.fit(X, y).predict(X_new)
    return np.abs(iterated - factorised).max() / y.std()


def _row(name: str, split: data.Split, backend: str, quick: bool) -> list[object]:
    X, y, X_new, y_new = split
    sweep = TARPRegressorCV(backend=backend, random_state=0)
    ridge = RidgeCV(np.logspace(0, 6, 20))
    fits = partial(sweep.fit, X, y), partial(ridge.fit, X, y)
    ours, theirs = side_by_side(backend, *fits, rounds=1 if quick else 3)
    with bar_against_clock() as bar:
        sweep.fit(X, y)

    null = np.mean((y_new - y.mean()) ** 2)
    errors = [np.mean((y_new - model.predict(X_new)) ** 2) for model in (sweep, ridge)]
    errors.append(_best_lasso_error(split))
    return [
        name,
        ours,
        theirs,
        ours / theirs,
        *(error / null for error in errors),
        f"{_gap_to_cholesky(sweep, split):.0e}",
        f"{bar.worst_gap:.0%}",
    ]


def main(backend: str, quick: bool) -> None:
    times = ["seconds", "`RidgeCV`'s", "ratio"]
    errors = ["error", "`RidgeCV`'s", "best lasso's"]
    rows = (_row(name, split, backend, quick) for name, split in jobs(quick))
    table("`TARPRegressorCV`", ["data", *times, *errors, "solvers' gap", "bar's gap"], rows)
