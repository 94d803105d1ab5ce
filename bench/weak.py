"""The share of a true signal that is explained. A ratio of test errors hides it if that is weak."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import lfilter
from sklearn.linear_model import ElasticNetCV, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench import data
from bench.accuracy import one_blas_thread
from bench.report import table
from tarp_gpu import TARPRegressorCV

_LINKAGE = 0.9  # between the latent values of neighbouring variants


def gene(X: np.ndarray, effects: int, heritability: float, n: int, seed: int) -> data.Split:
    """Common variants have the effects. The new rows' y is their signal, without noise."""
    rng = np.random.default_rng(seed)
    common = np.flatnonzero(X.std(axis=0) > 0.25)
    causal = X[:, rng.permutation(common)[:effects]]
    signal = StandardScaler().fit_transform(causal) @ rng.normal(size=causal.shape[1])
    signal *= heritability**0.5 / signal.std()
    y = signal + (1 - heritability) ** 0.5 * rng.normal(size=len(X))
    return X[:n], y[:n], X[n:], signal[n:]


def genes_on_the_locus(heritability: float, count: int) -> Iterator[data.Split]:
    with np.load(data.SHARED / "data" / "locus.npz") as stored:
        X = stored["X"].astype(float)
    for seed in range(count):
        yield gene(X, 1 + seed % 3, heritability, int(0.78 * len(X)), seed)


def simulated_genes(
    effects: int, signal: float, n: int, p: int, count: int
) -> Iterator[data.Split]:
    for seed in range(count):
        rng = np.random.default_rng([seed, effects])
        latent = lfilter([(1 - _LINKAGE**2) ** 0.5], [1, -_LINKAGE], rng.normal(size=(2, 2 * n, p)))
        yield gene((latent > rng.uniform(0, 1.3, p)).sum(axis=0) * 1.0, effects, signal, n, seed)


def peers() -> list[Any]:
    return [
        make_pipeline(StandardScaler(), RidgeCV(np.logspace(0, 6, 25))),
        make_pipeline(
            StandardScaler(), ElasticNetCV(alphas=30, eps=0.05, tol=1e-3, precompute=False)
        ),
    ]


def shares(models: list[Any], splits: Iterator[data.Split]) -> np.ndarray:
    with one_blas_thread():
        missed = [
            [np.var(model.fit(X, y).predict(X_new) - signal) / np.var(signal) for model in models]
            for X, y, X_new, signal in splits
        ]
    return 1 - np.mean(missed, axis=0)


def main(backend: str, quick: bool) -> None:
    ours = TARPRegressorCV(backend=backend, random_state=0)
    ridge, elastic_net = peers()
    if not data.ABSENT:
        rows = (
            [h2, *shares([ours, elastic_net], genes_on_the_locus(h2, 1 if quick else 48))]
            for h2 in ([0.3] if quick else [0.05, 0.1, 0.3])
        )
        table("One to three variants of `locus`", ["heritability", "default", "elastic net"], rows)

    n, p, count = (60, 40, 1) if quick else (600, 1000, 10)

    def row(effects: int, signal: float) -> list[object]:
        found = shares([ours, ridge, elastic_net], simulated_genes(effects, signal, n, p, count))
        return [effects, signal, *(f"{x:.3f}" for x in found), f"{found[0] - found[1:].max():+.3f}"]

    cases = product([1] if quick else [1, 10, 100, p], [0.05, 0.2, 0.8])
    header = ["effects", "signal", "default", "ridge", "elastic net", "less the better"]
    table(f"Simulated genotypes, {n} x {p:,}", header, (row(*case) for case in cases))
