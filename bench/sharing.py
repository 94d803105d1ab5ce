"""Traits that share, beside the same traits alone and a multi-trait GBLUP."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from sklearn.preprocessing import scale

from bench import data
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import TARPRegressorCV


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    with np.load(data.SHARED / "data" / f"{name}.npz") as stored:
        return stored["X"].astype(np.float64), stored["Y"].astype(np.float64)


def half_of(Y: np.ndarray, seed: int) -> np.ndarray:
    """Each row keeps a random half of its traits."""
    ranks = np.random.default_rng(seed).random(Y.shape).argsort(axis=1)
    return np.where(ranks < (Y.shape[1] + 1) // 2, Y, np.nan)


def gblup(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Y completed, with unstructured genetic and residual covariances by maximum likelihood."""
    t = Y.shape[1]
    K = scale(X) @ scale(X).T / X.shape[1]
    rows, traits = np.nonzero(~np.isnan(Y))
    means = np.nanmean(Y, axis=0)
    y, by_trait = (Y - means)[rows, traits], np.eye(t)[traits]
    kernels = np.array([K, np.eye(len(K))])[:, :, rows]

    def covariances(flat: np.ndarray) -> tuple[np.ndarray, tuple]:
        roots = flat.reshape(2, t, t)
        parts = (roots @ roots.swapaxes(1, 2))[:, :, traits]
        return parts, cho_factor((parts[:, traits] * kernels[:, rows]).sum(axis=0))

    def deviance(flat: np.ndarray) -> tuple[float, np.ndarray]:
        _, factor = covariances(flat)
        solved = cho_solve(factor, y)
        slope = cho_solve(factor, np.eye(len(y))) - np.outer(solved, solved)
        gradient = 2 * by_trait.T @ (slope * kernels[:, rows]) @ by_trait @ flat.reshape(2, t, t)
        return y @ solved + 2 * np.log(factor[0].diagonal()).sum(), gradient.ravel()

    start = np.tile(np.diag(np.nanstd(Y, axis=0) * 0.7).ravel(), 2)
    best = minimize(deviance, start, jac=True, method="L-BFGS-B", options={"maxiter": 25})
    parts, factor = covariances(best.x)
    return means + (kernels * cho_solve(factor, y) @ parts.swapaxes(1, 2)).sum(axis=0)


def _untested(X: np.ndarray, Y: np.ndarray, backend: str, draws: int) -> list[float]:
    correlations = []
    for seed in range(draws):
        seen = half_of(Y, seed)
        alone, shared = (model.fit(X, seen) for model in _models(backend))
        correlations += [
            [np.corrcoef(own[gaps, j], Y[gaps, j])[0, 1] for own in completed]
            for completed in [(alone.predict(X), shared.completed_traits_, gblup(X, seen))]
            for j, gaps in enumerate(np.isnan(seen).T)
        ]
    return np.mean(correlations, axis=0).tolist()


def _models(backend: str) -> list[TARPRegressorCV]:
    return [TARPRegressorCV(share_traits=s, backend=backend, random_state=0) for s in (False, True)]


def _new_rows(sets: dict[str, tuple], backend: str, count: int) -> Iterator[list[object]]:
    for name, (X, Y) in sets.items():
        for is_half in False, True:
            errors, coverages = [], []
            for seed, (X_old, Y_old, X_new, Y_new) in enumerate(
                data.random_splits(X, Y, count, most_trained=400)
            ):
                Y_old = half_of(Y_old, seed) if is_half else Y_old
                alone, shared = (model.fit(X_old, Y_old) for model in _models(backend))
                known = half_of(Y_new, seed + count)
                gaps = np.where(np.isnan(known), Y_new, np.nan)
                predictions = (
                    alone.predict(X_new),
                    shared.predict(X_new),
                    shared.predict(X_new, known=known),
                )
                errors.append([np.nanmean((own - Y_new) ** 2, axis=0) for own in predictions[:2]])
                errors[-1] += [np.nanmean((own - gaps) ** 2, axis=0) for own in predictions[::2]]
                is_asked = ~np.isnan(gaps)
                ends = shared.predict_interval(X_new), shared.predict_interval(X_new, known=known)
                coverages.append([data.coverage(own[is_asked], gaps[is_asked]) for own in ends])
            means = np.mean(errors, axis=0)
            ratios = np.exp(np.log(means[1::2] / means[::2]).mean(axis=1))
            times = side_by_side(
                backend, *(partial(own.fit, X_old, Y_old) for own in (alone, shared)), rounds=2
            )
            shares = (f"{share:.1%}" for share in np.mean(coverages, axis=0))
            yield [
                name,
                "half" if is_half else "all",
                *(f"{r:.3f}" for r in ratios),
                *shares,
                times[1] / times[0],
            ]


def _unrelated(n: int, p: int, t: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, X[:, : 5 * t].reshape(n, t, 5).sum(axis=2) + 2 * rng.normal(size=(n, t))


def main(backend: str, quick: bool) -> None:
    sets = {"unrelated": _unrelated(*((60, 20, 3) if quick else (600, 1000, 8)))}
    trial = sets["unrelated"]
    if not (quick or data.ABSENT):
        sets |= {name: load(name) for name in ("gdsc", "soynam", "citeseq")}
        trial = load("wheat")
    row = _untested(*trial, backend, 1 if quick else 5)
    table("Correlation in the untested half of a trial", ["alone", "shared", "GBLUP"], [row])
    header = [
        "data",
        "values",
        "error / alone",
        "with half known",
        "coverage",
        "with half known",
        "time / alone",
    ]
    table("New rows", header, _new_rows(sets, backend, 1 if quick else 3))
