"""The paper's tables, beside its own figures and scikit-learn's linear models."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import ElasticNetCV, LassoCV, LinearRegression, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench import data
from bench.report import table
from tarp_gpu import TARPClassifier, TARPRegressor

PROJECTIONS = ("rp", "pcr")
# Mukhopadhyay and Dunson's coverage / width of 50% intervals, for rp and for pcr.
PUBLISHED = {
    "Scheme I": ("0.49 / 5.03", "0.43 / 4.25"),
    "Scheme II": ("0.50 / 4.20", "0.36 / 2.74"),
    "Scheme III": ("0.49 / 1.35", "0.51 / 1.39"),
    "Scheme IV": ("0.70 / 2.28", "0.42 / 1.15"),
    "Eye": ("0.60 / 1.34", "0.51 / 1.06"),
}
PUBLISHED_GOLUB = {"rp": "5.54% / 0.978", "pcr": "5.77% / 0.943"}


def _compare(splits: list[data.Split], backend: str) -> tuple[list[float], list[str]]:
    """Each method's mean squared error, and each projection's coverage / width."""
    path = {"cv": 5, "alphas": np.logspace(0.5, -2, 20), "tol": 1e-3}
    pcr = make_pipeline(PCA(random_state=0), LinearRegression())
    others = [
        RidgeCV(np.logspace(-3, 6, 40)),
        LassoCV(**path),
        ElasticNetCV(**path),
        GridSearchCV(pcr, {"pca__n_components": [3, 10, 20, 50]}, scoring="neg_mean_squared_error"),
    ]
    paper = {"delta": 2, "calibration_cv": None, "backend": backend, "random_state": 0}
    ours = [TARPRegressor(name, **paper) for name in PROJECTIONS]
    models, errors, intervals = ours + [make_pipeline(StandardScaler(), m) for m in others], [], []
    for X, y, X_new, y_new in splits:
        y, y_new, scale = y / y.std(), y_new / y.std(), y.std()  # for one path of penalties
        errors.append(
            [scale**2 * np.mean((m.fit(X, y).predict(X_new) - y_new) ** 2) for m in models]
        )
        ends = [model.predict_interval(X_new, 0.5) for model in ours]
        intervals.append([[data.coverage(e, y_new), scale * np.diff(e).mean()] for e in ends])
    cells = [f"{covered:.2f} / {width:#.3g}" for covered, width in np.mean(intervals, axis=0)]
    return np.mean(errors, axis=0).tolist(), cells


def _calibration_error(y: np.ndarray, probability: np.ndarray) -> float:
    """The paper's MSD: the squared gap between each tenth's midpoint and its share of ones."""
    tenth = np.minimum((10 * probability).astype(int), 9)
    return float(np.mean([(y[tenth == k].mean() - (k + 0.5) / 10) ** 2 for k in set(tenth)]))


def _golub(backend: str, count: int) -> Iterator[list[object]]:
    X, y = data.load("golub")
    for projection in PROJECTIONS:
        found = []
        for seed in range(count):
            rng, train = np.random.default_rng(seed), np.zeros(len(y), dtype=bool)
            for label, size in enumerate((40, 20)):
                train[rng.choice(np.flatnonzero(y == label), size, replace=False)] = True
            model = TARPClassifier(projection, backend=backend, random_state=seed)
            p, truth = model.fit(X[train], y[train]).predict_proba(X[~train])[:, 1], y[~train]
            wrong = np.mean((p > 0.5) != truth)
            found.append([wrong, roc_auc_score(truth, p), _calibration_error(truth, p)])
        error, auc, msd = np.mean(found, axis=0)
        yield [projection, f"{error:.2%} / {auc:.3f}", PUBLISHED_GOLUB[projection], msd]


def main(backend: str, quick: bool) -> None:
    found = {}
    for name, (scheme, *size) in data.SIMULATIONS.items():
        if scheme == 1 or (scheme and not quick):
            splits = data.simulations(scheme, *((70, 60, 1) if quick else (*size, 10)))
            found[name] = _compare(list(splits), backend)
    if not data.ABSENT:
        found["Eye"] = _compare(list(data.splits("eye", 1 if quick else 50, n=100)), backend)
    header = ["data", *PROJECTIONS, "ridge", "lasso", "elastic net", "PCR"]
    table("Mean squared error", header, ([name, *errors] for name, (errors, _) in found.items()))
    rows = ([n, rp, PUBLISHED[n][0], pcr, PUBLISHED[n][1]] for n, (_, (rp, pcr)) in found.items())
    table("50% intervals: coverage / width", ["data", "rp", "paper", "pcr", "paper"], rows)
    if data.ABSENT:
        print(f"\nEye and Golub are left out: {data.ABSENT}.")
    else:
        header = ["projection", "error / AUC", "paper", "MSD"]
        table("Golub", header, _golub(backend, 1 if quick else 100))
