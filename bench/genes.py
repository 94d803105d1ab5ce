"""A model for every gene, beside a loop of elastic nets."""

from __future__ import annotations

import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.stats import kstest
from sklearn.linear_model import ElasticNetCV
from sklearn.preprocessing import StandardScaler

from bench.report import table
from tarp_gpu import TARPRegressorCV

_LINKAGE = 0.9  # between the latent values of neighbouring variants
_EFFECTS = 0, 1, 2, 3, 10, 100  # in turn
_HERITABILITIES = 0.05, 0.1, 0.2, 0.3, 0.5
_OVERLAP = 20  # windows over each variant


class Study(NamedTuple):
    X: np.ndarray  # the first half of the rows trains
    Y: np.ndarray
    covariates: np.ndarray
    windows: list[slice]
    signal: np.ndarray  # of the other half


def simulated(n: int, width: int, genes: int, covariates: int = 20) -> Study:
    rng = np.random.default_rng(0)
    step = max(width // _OVERLAP, 1)
    X = np.empty((width + genes * step, 2 * n), dtype=np.int8)
    for block in np.array_split(X, 1 + len(X) // 4000):
        noise = rng.standard_normal((2, 2 * n, len(block)), dtype=np.float32)
        latent = lfilter([(1 - _LINKAGE**2) ** 0.5], [1, -_LINKAGE], noise)
        block[:] = (latent > rng.uniform(0, 1.3, len(block))).sum(axis=0).T
    signal = np.zeros((genes, 2 * n))
    for gene, own in enumerate(signal):
        causal = X[gene * step + rng.permutation(width)[: _EFFECTS[gene % len(_EFFECTS)]]]
        if len(causal):
            own[:] = rng.normal(size=len(causal)) @ causal
            own *= _HERITABILITIES[gene % len(_HERITABILITIES)] ** 0.5 / own.std()
    C = rng.normal(size=(n, covariates))
    noise = rng.normal(size=(n, genes)) * (1 - signal.var(axis=1)) ** 0.5
    Y = signal.T[:n] + noise + C @ rng.normal(size=(covariates, genes)) / 4
    windows = [slice(gene * step, gene * step + width) for gene in range(genes)]
    return Study(X.T, Y, C, windows, signal.T[n:])


def fit(model: TARPRegressorCV, study: Study) -> TARPRegressorCV:
    return model.fit(
        study.X[: len(study.Y)], study.Y, covariates=study.covariates, windows=study.windows
    )


def elastic_nets(study: Study) -> np.ndarray:
    """Their predictions, with the covariates taken out of y first, as PredictDB's pipeline does."""
    n = len(study.Y)
    design = np.c_[np.ones(n), study.covariates]
    residuals = study.Y - design @ np.linalg.lstsq(design, study.Y, rcond=None)[0]
    predictions = []
    for y, window in zip(residuals.T, study.windows, strict=True):
        Z = StandardScaler().fit(study.X[:n, window]).transform(study.X[:, window])
        predictions.append(ElasticNetCV(alphas=30, eps=0.05, cv=5).fit(Z[:n], y).predict(Z[n:]))
    return np.array(predictions).T


def explained(study: Study, predictions: np.ndarray) -> list[float]:
    """The share of the genetic variance: in all, and by the number of effects."""
    missed, variances = (predictions - study.signal).var(axis=0), study.signal.var(axis=0)
    kinds = [slice(None), *(slice(k, None, len(_EFFECTS)) for k in range(1, len(_EFFECTS)))]
    return [1 - missed[kind].sum() / variances[kind].sum() for kind in kinds]


def _side_by_side(model: TARPRegressorCV, study: Study) -> Iterator[list[object]]:
    began = time.perf_counter()
    coef = fit(model, study).coef_
    middle = time.perf_counter()
    theirs = elastic_nets(study)
    ended = time.perf_counter()
    yield ["ours", middle - began, *explained(study, (coef @ study.X[len(study.Y) :].T).T)]
    yield ["elastic nets", ended - middle, *explained(study, theirs)]


def _growth(model: TARPRegressorCV, study: Study) -> list[object]:
    began = time.perf_counter()
    fit(model, study)
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "m.tarp"))
        nbytes = Path(folder, "m.tarp").stat().st_size
    null = model.window_results_["p_value"][:: len(_EFFECTS)]
    uniformity = kstest(null, "uniform").pvalue
    return [
        len(study.windows),
        seconds,
        peak_resident() / 1e9,
        model.coef_.nnz,
        nbytes / 1e6,
        f"{np.mean(null < 0.05):.1%}",
        uniformity,
    ]


def peak_resident() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(backend: str, quick: bool) -> None:
    model = TARPRegressorCV(backend=backend, random_state=0)
    n, width, counts = (40, 30, [6, 12]) if quick else (500, 2000, [90, 500, 5000])
    header = ["program", "seconds", "explained", *(f"{k} effect(s)" for k in _EFFECTS[1:])]
    table(f"{counts[0]} genes", header, _side_by_side(model, simulated(n, width, counts[0])))
    header = [
        "genes",
        "seconds",
        "resident GB",
        "weights",
        "file, MB",
        "null p < 0.05",
        "their KS p",
    ]
    table("Growth", header, (_growth(model, simulated(n, width, k)) for k in counts[1:]))
