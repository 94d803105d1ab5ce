"""Test error and the coverage of 90% intervals, with the defaults."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegressionCV, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import tarp_gpu
from bench import data
from bench.report import table


def logistic_regression() -> Any:
    return make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss"))


def one_blas_thread() -> threadpool_limits:
    """The rivals' L-BFGS, and their many small fits, are slower on several."""
    return threadpool_limits(1)


def error_and_coverage(model: Any, splits: Iterable[data.Split]) -> tuple[float, float]:
    """Test error over that of the training mean, and the share inside the 90% intervals."""
    found = []
    for seed, (X, y, X_new, y_new) in enumerate(splits):
        model.set_params(random_state=seed).fit(X, y)
        errors = [np.mean((y_new - guess) ** 2) for guess in (model.predict(X_new), y.mean())]
        found.append([*errors, data.coverage(model.predict_interval(X_new), y_new)])
    error, null, covered = np.mean(found, axis=0)
    return error / null, covered


def _regression(backend: str, quick: bool) -> Iterator[list[object]]:
    models = [tarp_gpu.TARPRegressor(name, backend=backend) for name in ("rp", "pcr")]
    models.append(tarp_gpu.TARPRegressorCV(backend=backend))

    def measure(splits: Iterable[data.Split]) -> tuple[list[str], float]:
        splits = list(splits)
        found = [error_and_coverage(model, splits) for model in models]
        return [f"{error:#.3g} / {covered:.1%}" for error, covered in found], found[-1][0]

    ratios = []
    for name in () if data.ABSENT else [*data.REGRESSION_SETS][: 1 if quick else None]:
        best, peer = data.best_peer(name)
        cells, error = measure(data.splits(name, 1 if quick else None))
        ratios.append(error / best)
        yield [name, *cells, f"{best:#.3g}, {peer}", ratios[-1]]
    if ratios:
        yield ["geometric mean", "", "", "", "", float(np.exp(np.mean(np.log(ratios))))]
    for name, (scheme, n, p) in data.SIMULATIONS.items():
        size = (30, 60, 1) if quick else (n, p, 10)
        yield [name, *measure(data.simulations(scheme, *size))[0], "", ""]


def _nonlinear(backend: str, quick: bool) -> Iterator[list[object]]:
    def measure(splits: Iterable[data.Split]) -> tuple[str, float, float]:
        splits = list(splits)
        linear, _ = error_and_coverage(tarp_gpu.TARPRegressorCV(backend=backend), splits)
        model = tarp_gpu.TARPRegressorCV(nonlinear=True, backend=backend)
        error, covered = error_and_coverage(model, splits)
        return f"{error:#.3g} / {covered:.1%}", error, error / linear

    ratios = []
    for name in () if data.ABSENT else [*data.REGRESSION_SETS][: 1 if quick else None]:
        best, peer = data.best_peer(name, nonlinear=True)
        cell, error, over_linear = measure(data.splits(name, 1 if quick else None))
        ratios.append([over_linear, error / best])
        yield [name, cell, over_linear, f"{best:#.3g}, {peer}", error / best]
    if ratios:
        over_linear, over_best = np.exp(np.log(ratios).mean(axis=0))
        yield ["geometric mean", "", over_linear, "", over_best]
    for name, (scheme, n, p) in data.SIMULATIONS.items():
        cell, _, over_linear = measure(
            data.simulations(scheme, *((30, 60, 1) if quick else (n, p, 10)))
        )
        yield [name, cell, over_linear, "", ""]


def _classes(backend: str, quick: bool) -> Iterator[list[object]]:
    ours = {"backend": backend, "random_state": 0}
    models = [tarp_gpu.TARPClassifier(name, **ours) for name in ("rp", "pcr")]
    models += [tarp_gpu.TARPClassifierCV(nonlinear=flag, **ours) for flag in (False, True)]
    models.append(logistic_regression())
    total = np.zeros(len(models))
    for name in ["alon"] if quick else data.CLASSIFICATION_SETS:
        with one_blas_thread():
            losses = [
                [log_loss(new, m.fit(X, y).predict_proba(X_new), labels=m.classes_) for m in models]
                for X, y, X_new, new in data.splits(name, 1 if quick else 15)
            ]
        total += np.mean(losses, axis=0)
        yield [name, *np.mean(losses, axis=0)]
    yield ["sum", *total]


def _counts(backend: str, quick: bool) -> Iterator[list[object]]:
    ours = tarp_gpu.TARPPoissonRegressor(backend=backend, random_state=0)
    penalties = {"alpha": np.logspace(0, 3.5, 8)}
    search = GridSearchCV(PoissonRegressor(), penalties, scoring="neg_mean_poisson_deviance")
    theirs = make_pipeline(StandardScaler(), search)
    for scheme, p in [(1, 40)] if quick else [(1, 2000), (2, 2000), (2, 10_000), (3, 2000)]:
        found = []
        for seed in range(1 if quick else 6):
            X, y, X_new, new = data.counts(scheme, 200, p, seed)
            with one_blas_thread():
                rates = [model.fit(X, y).predict(X_new) for model in (ours, theirs)]
            losses = [mean_poisson_deviance(new, rate) for rate in rates]
            found.append([*losses, data.coverage(ours.predict_interval(X_new), new)])
        mine, other, covered = np.mean(found, axis=0)
        yield [f"Scheme {'I' * scheme}, p = {p:,}", mine, other, mine / other, f"{covered:.1%}"]


def main(backend: str, quick: bool) -> None:
    header = ["data", "rp", "pcr", "`TARPRegressorCV`", "best other", "CV / best other"]
    table("Test error over the null model's / coverage", header, _regression(backend, quick))
    header = ["data", "nonlinear", "/ default", "best other", "/ best other"]
    table("The same for `nonlinear=True`", header, _nonlinear(backend, quick))
    if data.ABSENT:
        print(f"\nThe real data are left out: {data.ABSENT}.")
    else:
        header = ["data", "rp", "pcr", "`TARPClassifierCV`", "nonlinear", "`LogisticRegressionCV`"]
        table("Log loss", header, _classes(backend, quick))
    header = ["counts", "TARP", "`PoissonRegressor`", "ratio", "coverage"]
    table("Poisson deviance", header, _counts(backend, quick))
