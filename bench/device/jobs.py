"""Whole fits from an X on the host, on both backends."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.base import clone

from bench import data
from bench.device import card
from bench.device.ridge import fit_ridge
from bench.device.runner import Row
from bench.timing import Work
from tarp_gpu import TARPRegressorCV, open_plink
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cpu.threads import thread_count
from tarp_gpu.backends.cuda.backend import peak_flops
from tarp_gpu.backends.cuda.device import elapsed
from tarp_gpu.backends.native import loading
from tarp_gpu.estimators import base

_NEW_ROWS = 100
_EFFECTS = 20  # of each simulated trait
_DISTINCT_VARIANTS = 2000
_REPEATED_UNDER = 3.0  # seconds: a longer fit is timed once

Job = tuple[str, data.Split]  # with what its data are


def simulated(n: int, p: int, traits: int = 1) -> Job:
    """Runs of ten correlated columns."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n + _NEW_ROWS, p // 10, 10))
    X += rng.standard_normal((n + _NEW_ROWS, p // 10, 1))
    X = X.reshape(n + _NEW_ROWS, -1)
    signal = X[:, rng.integers(X.shape[1], size=(traits, _EFFECTS))].sum(axis=2)
    y = (signal + 2 * rng.normal(size=signal.shape)).squeeze()
    return f"simulated, {traits} trait(s)", (X[:n], y[:n], X[n:], y[n:])


def public(folder: Path, name: str, n: int, p: int) -> Job:
    """soynam's first rows, as its later ones are other families. Otherwise the standard split."""
    with np.load(folder / f"{name}.npz") as file:
        X = file["X"][:, :p].astype(np.float64)
        y = file["y"]
    if name == "soynam":
        return name, (X[:n], y[:n], X[n:], y[n:])
    return name, next(data.random_splits(X, y, count=1, n=n))


def cohort(folder: Path, n: int, p: int) -> Job:
    """A .bed of a few variants, again and again with its people shifted, which is quick to make."""
    distinct = min(p, _DISTINCT_VARIANTS)
    data.write_plink(folder / "g", n + _NEW_ROWS, distinct)
    codes = np.fromfile(folder / "g.bed", np.uint8, offset=3).reshape(distinct, -1)
    with open(folder / "g.bed", "ab") as bed:
        for shift in range(1, p // distinct):
            np.roll(codes, shift, axis=1).tofile(bed)
    (folder / "g.bim").write_text("".join(f"1\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(p)))

    X = open_plink(folder / "g")
    rng = np.random.default_rng(0)
    signal = np.maximum(X.read(np.sort(rng.choice(p, _EFFECTS, replace=False))), 0).sum(axis=1)
    y = signal + signal.std() * rng.normal(size=len(signal))
    return "simulated, packed", (X[:n], y[:n], X[n:], y[n:])


def measure(make: Callable[[], Job], model: Any, quick: bool) -> Iterator[Row]:
    source, (X, y, X_new, y_new) = make()
    yield "job", f"`{type(model).__name__}` on {X.shape[0]:,} x {X.shape[1]:,}: {source}"
    gpu = clone(model).set_params(backend="cuda", random_state=0)
    cpu = clone(gpu).set_params(backend="numpy")

    fit = partial(gpu.fit, X, y)
    yield "CUDA, first call, s", elapsed("numpy", fit)  # the clock, as there is no device yet
    on_gpu = _warm("cuda", fit, quick)
    yield "CUDA, warm, s", on_gpu
    with patch.object(base, "open_backend", wraps=open_backend) as opening:
        on_cpu = _warm("numpy", partial(cpu.fit, X, y), quick)
    yield f"CPU, {thread_count(None)} threads, {loading.describe()}, s", on_cpu
    yield "CPU over CUDA", on_cpu / on_gpu

    predictions = []
    for name, fitted in (("CUDA", gpu), ("CPU", cpu)):
        predictions.append(fitted.predict(X_new))
        ends = fitted.predict_interval(X_new, level=0.9).reshape(-1, 2)
        yield f"{name}, test MSE", np.mean((predictions[-1] - y_new) ** 2)
        yield f"{name}, coverage of 90% intervals", data.coverage(ends, y_new.ravel())
    yield "test MSE of the training mean", np.mean((y.mean(axis=0) - y_new) ** 2)
    yield "largest gap between them, in sd(y)", (np.ptp(predictions, axis=0) / y.std(axis=0)).max()

    _, workload = opening.call_args.args
    yield "expected on the CPU, s", workload.cpu_seconds(thread_count(None), is_compiled=True)
    yield "expected on CUDA, s", workload.device_seconds(peak_flops())
    yield '`backend="auto"` uses', open_backend(Options(), workload).name
    yield from card.profile(fit)

    predict = fit_ridge(X, y)
    yield "plain CuPy ridge, test MSE", np.mean((predict(X_new) - y_new) ** 2)
    yield "plain CuPy ridge, warm, s", _warm("cuda", partial(fit_ridge, X, y), quick)


def _warm(backend: str, fit: Work, quick: bool) -> float:
    seconds = [elapsed(backend, fit)]
    while not quick and len(seconds) < 5 and sum(seconds) < _REPEATED_UNDER:
        seconds.append(elapsed(backend, fit))
    return min(seconds)


def batched(
    run: Callable[[Any, Any], object], make: Callable[[], Any], quick: bool
) -> Iterator[Row]:
    """Many fits, which `run(estimator, data)` does in one call."""
    given = make()
    seconds = {}
    for backend in "cuda", "numpy":
        model = TARPRegressorCV(backend=backend, random_state=0, n_replicates=2 if quick else 100)
        seconds[backend] = _warm(backend, partial(run, model, given), quick)
        yield f"{backend}, s", seconds[backend]
    yield "CPU over CUDA", seconds["numpy"] / seconds["cuda"]
