"""Panels beside the lasso of the same size, and beside abess if that is installed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, RidgeCV, lars_path
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored

from bench import data, survival
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import TARPClassifierCV, TARPRegressorCV, TARPSurvivalCV

SIZES = 10, 30
_SPLITS = 3


def standardised(split: data.Split) -> data.Split:
    X, y, X_new, y_new = split
    scaler = StandardScaler().fit(X)
    return scaler.transform(X), y, scaler.transform(X_new), y_new


def peer_errors(split: data.Split) -> np.ndarray:
    """(sizes, 3): of the lasso, of ridge on its features, and of abess."""
    X, y, X_new, y_new = standardised(split)
    path = lars_path(X, y - y.mean(), method="lasso", max_iter=4 * max(SIZES))[2].T
    errors = []
    for size in SIZES:
        is_over = np.r_[np.count_nonzero(path, axis=1) > size, True]
        coef = path[is_over.argmax() - 1]
        ridge = RidgeCV(np.logspace(-4, 4, 25)).fit(X[:, coef != 0], y)
        predictions = [X_new @ coef + y.mean(), ridge.predict(X_new[:, coef != 0])]
        if find_spec("abess"):
            from abess import LinearRegression

            varies = np.ptp(X, axis=0) > 0
            subset = LinearRegression(support_size=size).fit(X[:, varies], y)
            predictions.append(subset.predict(X_new[:, varies]))
        errors.append([np.mean((own - y_new) ** 2) for own in predictions])
    return np.array(errors)


def own_errors(split: data.Split, backend: str = "numpy") -> np.ndarray:
    """(sizes, 2): with the coverage."""
    X, y, X_new, y_new = split
    models = [TARPRegressorCV(max_features=k, backend=backend, random_state=0) for k in SIZES]
    return np.array(
        [
            [
                np.mean((model.fit(X, y).predict(X_new) - y_new) ** 2),
                data.coverage(model.predict_interval(X_new), y_new),
            ]
            for model in models
        ]
    )


def _numbers(sets: dict[str, list[data.Split]], backend: str) -> Iterator[list[object]]:
    ratios, coverages = [], []
    for name, splits in sets.items():
        ours = np.mean([own_errors(split, backend) for split in splits], axis=0)
        ratios.append((ours[:, :1] / np.mean(list(map(peer_errors, splits)), axis=0)).ravel())
        coverages.append(ours[:, 1].mean())
        yield [name, *ratios[-1], f"{coverages[-1]:.1%}"]
    yield ["geometric mean", *np.exp(np.log(ratios).mean(axis=0)), f"{np.mean(coverages):.1%}"]


def _logistic_lasso(split: data.Split) -> list[float]:
    """The log loss at each size. Classes share their features, so those of any class count."""
    X, y, X_new, y_new = standardised(split)
    classes, losses = np.unique(y), dict.fromkeys(SIZES, 0.0)
    for strength in np.geomspace(1.5, 2000, 30) / len(y):
        lasso = LogisticRegression(l1_ratio=1, C=strength, solver="liblinear", intercept_scaling=10)
        fits = [clone(lasso).fit(X, y == label) for label in classes[len(classes) == 2 :]]
        count = np.any([fit.coef_[0] for fit in fits], axis=0).sum()
        if count > max(SIZES):
            break
        shares = np.hstack([fit.predict_proba(X_new)[:, len(fits) > 1 :] for fit in fits])
        loss = log_loss(y_new, shares / shares.sum(axis=1, keepdims=True), labels=classes)
        losses |= {size: loss for size in SIZES if count <= size}
    return list(losses.values())


def _cox_lasso(split: data.Split) -> list[float]:
    X, y, X_new, y_new = standardised(split)
    path = CoxnetSurvivalAnalysis(l1_ratio=1, alpha_min_ratio=0.2).fit(X, y).coef_.T
    counts = np.r_[np.count_nonzero(path, axis=1), np.inf]
    risks = [X_new @ path[(counts > size).argmax() - 1] for size in SIZES]
    return [concordance_index_censored(y_new["event"], y_new["time"], own)[0] for own in risks]


def _others(backend: str) -> Iterator[list[object]]:
    def panels(estimator: Any, X: Any, y: Any) -> list[Any]:
        return [estimator(max_features=k, backend=backend, random_state=0).fit(X, y) for k in SIZES]

    def of_classes(split: data.Split) -> list[float]:
        X, y, X_new, y_new = split
        models = panels(TARPClassifierCV, X, y)
        ours = [log_loss(y_new, own.predict_proba(X_new), labels=own.classes_) for own in models]
        return ours + _logistic_lasso(split)

    def of_cohort(split: data.Split) -> list[float]:
        ours = [model.score(*split[2:]) for model in panels(TARPSurvivalCV, *split[:2])]
        return ours + _cox_lasso(split)

    for measure, of, sets in (
        ("log loss", of_classes, {k: data.splits(k, 5) for k in data.CLASSIFICATION_SETS}),
        (
            "concordance",
            of_cohort,
            {k: survival.splits(*survival.load(k), 6) for k in survival.COHORTS},
        ),
    ):
        means = {name: np.mean(list(map(of, splits)), axis=0) for name, splits in sets.items()}
        means["mean"] = np.mean(list(means.values()), axis=0)
        yield from ([f"{name}, {measure}", *own] for name, own in means.items())


def _noise(backend: str, n: int, p: int, count: int) -> Iterator[list[object]]:
    for size in SIZES:
        options = {"max_features": size, "backend": backend, "random_state": 0}
        errors, concordances = [], []
        for seed in range(count):
            X, y = survival.noise(n, p, seed)
            concordances.append(TARPSurvivalCV(**options).fit(X, y).oof_concordance_)
            y = np.random.default_rng([seed, 1]).normal(size=n)
            errors.append(TARPRegressorCV(**options).fit(X, y).oof_loss_ / y.var(ddof=1))
        yield [size, np.mean(errors), np.mean(concordances)]


def times(sets: dict[str, list[data.Split]], backend: str, rounds: int) -> Iterator[list[object]]:
    for name, ((X, y, _, _), *_) in sets.items():
        models = [
            TARPRegressorCV(max_features=k, backend=backend, random_state=0) for k in (None, *SIZES)
        ]
        whole, *panels = side_by_side(
            backend, *(partial(own.fit, X, y) for own in models), rounds=rounds
        )
        yield [name, whole, *np.divide(panels, whole)]


def main(backend: str, quick: bool) -> None:
    sets = {"Scheme I": list(data.simulations(1, 50, 60, 1))}
    if not (quick or data.ABSENT):
        sets = {k: list(data.splits(k, min(n, _SPLITS))) for k, n in data.REGRESSION_SETS.items()}
        header = [f"{who}, {size}" for who in ("panel", "lasso") for size in SIZES]
        table("Classes and cohorts", ["data", *header], _others(backend))
    peers = ["lasso", "ridge on it", "abess"][: 2 + bool(find_spec("abess"))]
    header = [f"{size}: {peer}" for size in SIZES for peer in peers]
    table("Test error over each peer's", ["data", *header, "coverage"], _numbers(sets, backend))
    noise = _noise(backend, *((40, 50, 1) if quick else (120, 2000, 10)))
    table("Out of fold, on noise", ["size", "error / null's", "concordance"], noise)
    some = dict(list(sets.items())[1::3] or sets.items())
    table(
        "Time over the whole model's",
        ["data", "its seconds", *map(str, SIZES)],
        times(some, backend, 1 if quick else 3),
    )
