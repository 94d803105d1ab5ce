"""Whether the out-of-fold figures, the intervals and the p-values mean what they say."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sksurv.util import Surv

from bench import data
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import (
    TARPClassifierCV,
    TARPPoissonRegressor,
    TARPRegressorCV,
    TARPSurvivalCV,
    assess,
)

_ESTIMATORS = {
    "numbers": TARPRegressorCV,
    "classes": TARPClassifierCV,
    "counts": TARPPoissonRegressor,
    "survival": TARPSurvivalCV,
}
_MEASURES = {
    "numbers": ["loss", "r2", "correlation", "calibration_slope", "calibration_shift", "coverage"],
    "classes": ["loss", "auc", "brier", "recall_True", "calibration_slope", "calibration_shift"],
    "counts": ["loss", "correlation", "calibration_slope", "calibration_shift"],
    "survival": ["concordance", "brier", "calibration_slope", "calibration_shift"],
}


def _cohort(task: str, n: int, seed: int, size: int = 1, signal: float = 1, age: float = 0) -> Any:
    """X, y and the other arguments. Groups of this `size` share half of X and of the noise."""
    rng = np.random.default_rng(seed)
    groups = np.arange(n) // size
    latent = (rng.normal(size=(n, 32)) + rng.normal(size=(n, 32))[groups]) / 2**0.5
    covariate = (latent[:, 30] + latent[:, 5]) / 2**0.5  # so it goes with a feature
    risk = signal * latent[:, :3].sum(axis=1) / 2 + age * covariate + 0.7 * latent[:, 31]
    death, visit = rng.exponential(size=n) / np.exp(risk), rng.exponential(3, n)
    y = {
        "numbers": risk,
        "classes": risk + rng.logistic(size=n) / 2 > 0.5,
        "counts": rng.poisson(np.exp(1 + risk / 2)),
        "survival": Surv.from_arrays(death < visit, np.minimum(death, visit)),
    }[task]
    given = {
        "groups": groups if size > 1 else None,
        "covariates": covariate[:, None] if age else None,
    }
    return latent[:, :30], y, given


def _printed_and_nested(backend: str, seeds: int) -> Iterator[list[object]]:
    def batches(seed: int) -> Any:
        rng = np.random.default_rng(seed)
        batch = np.arange(150) % 6
        y = rng.random(150) < np.linspace(0.15, 0.85, 6)[batch]
        X = rng.normal(size=(150, 300)) + rng.normal(size=(6, 300))[batch]
        X[:, :10] += 0.6 * y[:, None]
        return X, y, batch

    names = [] if data.ABSENT or seeds == 1 else data.CLASSIFICATION_SETS
    for name in [*names, "six simulated batches"]:
        losses = []
        for seed in range(seeds * (1 if name in names else 3)):
            X, y, groups = (*data.load(name), None) if name in names else batches(seed)
            some = (
                np.random.default_rng(0).permutation(len(y))[:300] if name in names else slice(None)
            )
            model = TARPClassifierCV(backend=backend, random_state=seed)
            nested = assess(model, X[some], y[some], repeats=1, groups=groups).metrics["loss"][0]
            losses.append([model.fit(X[some], y[some], groups=groups).oof_loss_, nested])
        printed, nested = np.mean(losses, axis=0)
        yield [name, printed, nested, printed / nested]


def _evaluated(backend: str, count: int) -> Iterator[list[object]]:
    for task, names in _MEASURES.items():
        model = _ESTIMATORS[task](backend=backend, random_state=0).fit(*_cohort(task, 150, 0)[:2])
        times = {"times": [1.0]} if task == "survival" else {}
        X, y, _ = _cohort(task, 500 * count, 1)
        truth = model.evaluate(X, y, **times)._outcomes[0]
        truths = np.array([truth.estimate(name) for name in names])
        for n, size in (100, 1), (150, 5):
            covered = []
            for seed in range(count):
                X, y, given = _cohort(task, n, 2 + seed, size)
                (outcome,) = model.evaluate(X, y, **given, **times)._outcomes
                _, lower, upper = np.transpose([outcome.interval(name) for name in names])
                covered.append((lower <= truths) & (truths <= upper))
            shares = np.mean(covered, axis=0)
            least = names[shares.argmin()]
            yield [task, n, n // size, *(f"{f(shares):.1%}" for f in (np.mean, max, min)), least]


def _p_values(backend: str, count: int) -> Iterator[list[object]]:
    for task in "numbers", "classes", "survival":
        for name, size, age in ("plain", 1, 0), ("groups", 4, 0), ("a covariate", 1, 1.5):
            values = []
            for seed in range(count):
                X, y, given = _cohort(task, 60, seed, size, signal=0, age=age)
                model = _ESTIMATORS[task](backend=backend, random_state=seed, cv=3, n_replicates=1)
                values.append(assess(model, X, y, 1, 19, **given).p_value)
            spread = np.array(values) - np.random.default_rng(0).random(count) / 20
            yield [
                task,
                name,
                f"{np.mean(spread < 0.05):.1%}",
                stats.kstest(spread, "uniform").pvalue,
            ]


def _assessed(backend: str, count: int) -> Iterator[list[object]]:
    """The truth is how the model that is fitted to all rows does on very many new ones."""
    for task, name in ("numbers", "loss"), ("classes", "auc"), ("survival", "concordance"):
        covered = []
        new = _cohort(task, 3000, 10**6)[:2]
        for seed in range(count):
            X, y, _ = _cohort(task, 100, seed)
            result = assess(_ESTIMATORS[task](backend=backend, random_state=seed), X, y, repeats=2)
            _, lower, upper = result._outcomes[0].interval(name)
            covered.append(
                lower <= result._estimator.evaluate(*new)._outcomes[0].estimate(name) <= upper
            )
        yield [task, name, f"{np.mean(covered):.0%}"]


def loop_of_fits(model: Any, X: np.ndarray, y: np.ndarray, count: int) -> list[float]:
    rng = np.random.default_rng(0)
    return [model.fit(X, rng.permutation(y)).oof_loss_ for _ in range(count)]


def main(backend: str, quick: bool) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        rows = _printed_and_nested(backend, 1 if quick else 6)
        table("Log loss", ["data", "printed by the fit", "nested", "ratio"], rows)
        header = ["outcome", "samples", "groups", "mean", "most", "least", "which is of"]
        table("Coverage of `evaluate`", header, _evaluated(backend, 1 if quick else 300))
        if quick:
            return
        header = ["outcome", "with", "at most 0.05", "Kolmogorov-Smirnov p"]
        table("p-values of noise", header, _p_values(backend, 120))
        table("Coverage of `assess`", ["outcome", "measure", "covered"], _assessed(backend, 60))
    if not data.ABSENT:
        X, y = data.load("riboflavin")
        model = TARPRegressorCV(backend=backend, random_state=0)
        jobs = partial(assess, model, X, y, 5, 200), partial(loop_of_fits, model, X, y, 200)
        ours, loop = side_by_side(backend, *jobs, rounds=1)
        header = ["`assess`, with 200 permutations: seconds", "200 fits", "ratio"]
        table("riboflavin", header, [[ours, loop, ours / loop]])
