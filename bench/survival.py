"""`TARPSurvivalCV` on real cohorts and on noise, beside scikit-survival."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import brier_score
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from bench import data
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import TARPSurvivalCV

COHORTS = ("chop", "aml", "breast614")
_SPLITS = 8
_SHORT_PATH = {"n_alphas": 30, "alpha_min_ratio": 0.05}  # its defaults are 100 and 0.01


def splits(X: np.ndarray, y: np.ndarray, count: int) -> Iterator[data.Split]:
    return data.random_splits(X, y, count, most_trained=len(y), most_tested=len(y))


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    with np.load(data.SHARED / "data" / f"{name}.npz") as cohort:
        return cohort["X"].astype(np.float64), Surv.from_arrays(cohort["event"], cohort["time"])


def noise(n: int, p: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    event_times, censoring_times = rng.exponential(size=(2, n))
    y = Surv.from_arrays(event_times < censoring_times, np.minimum(event_times, censoring_times))
    return rng.normal(size=(n, p)), y


def _kaplan_meier(y: np.ndarray, time: float) -> float:
    times, survival = kaplan_meier_estimator(y["event"], y["time"])
    return np.r_[1, survival][np.searchsorted(times, time, side="right")]


def measure(model: Any, split: data.Split) -> list[float]:
    """Test and out-of-fold concordance, two Brier scores, and the mean gap between the two curves.

    The last three are at the median time, and the second Brier score is Kaplan-Meier's.
    """
    X, y, X_new, y_new = split
    model.fit(X, y)
    median = np.median(y["time"])
    ours = model.predict_survival(X_new, [median])
    plain = np.full_like(ours, _kaplan_meier(y, median))
    everyone = np.r_[y, y_new]  # whose censoring weighs the rows
    briers = [brier_score(everyone, y_new, curve, [median])[1][0] for curve in (ours, plain)]
    return [model.score(X_new, y_new), model.oof_concordance_, *briers, np.abs(ours - plain).mean()]


def _best_peer(name: str) -> tuple[float, str]:
    with open(data.SHARED / "reference" / "peers_survival.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["data"] == name)
    return max((float(value), peer) for peer, value in row.items() if peer != "data")


def _elastic_net(X: np.ndarray, y: np.ndarray, **path: float) -> None:
    """One path in each of five folds, and one on all rows."""
    X = scale(X)
    net = CoxnetSurvivalAnalysis(**path)
    net.set_params(alphas=net.fit(X, y).alphas_)
    for train, _ in KFold(5, shuffle=True, random_state=0).split(X):
        net.fit(X[train], y[train])


def _accuracy(backend: str, quick: bool) -> Iterator[list[object]]:
    def mean_of(cases: Iterator[data.Split]) -> np.ndarray:
        rows = [
            measure(TARPSurvivalCV(backend=backend, random_state=seed), split)
            for seed, split in enumerate(cases)
        ]
        return np.mean(rows, axis=0)

    count = 1 if quick else _SPLITS
    summaries = []
    for name in () if data.ABSENT else COHORTS[: 1 if quick else None]:
        tested, out_of_fold, brier, plain_brier, gap = mean_of(splits(*load(name), count))
        best, peer = _best_peer(name)
        summaries.append([tested, best, brier / plain_brier])
        yield [name, tested, f"{best:.3f}, {peer}", out_of_fold, brier / plain_brier, gap]
    if summaries:
        tested, best, ratio = np.mean(summaries, axis=0)
        yield ["mean", tested, best, "", ratio, ""]
    shape = (40, 50) if quick else (200, 5000)
    noises = (next(splits(*noise(*shape, seed), 1)) for seed in range(count))
    tested, out_of_fold, brier, plain_brier, gap = mean_of(noises)
    yield ["pure noise", tested, "", out_of_fold, brier / plain_brier, gap]


def _times(backend: str, quick: bool) -> Iterator[list[object]]:
    cohorts = {"noise": noise(40, 50, 0)} if quick or data.ABSENT else {}
    for name, (X, y) in (cohorts or {name: load(name) for name in COHORTS}).items():
        ((X, y, _, _),) = splits(X, y, 1)
        model = TARPSurvivalCV(backend=backend, random_state=0)
        ours, usual, short = side_by_side(
            backend,
            partial(model.fit, X, y),
            partial(_elastic_net, X, y),
            partial(_elastic_net, X, y, **_SHORT_PATH),
            rounds=1 if quick else 3,
        )
        yield [name, ours, usual, ours / usual, short, ours / short]


def main(backend: str, quick: bool) -> None:
    header = ["data", "concordance", "best other", "out of fold", "Brier / Kaplan-Meier's", "gap"]
    table("`TARPSurvivalCV`", header, _accuracy(backend, quick))
    header = ["data", "seconds", "elastic net's", "ratio", "with a short path", "ratio"]
    table("Time", header, _times(backend, quick))
