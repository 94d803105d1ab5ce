"""A generated .bed of the paper's largest size. Each fit has a process, whose memory is its own."""

from __future__ import annotations

import multiprocessing
import os
import resource
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from bed_reader import open_bed

from bench.data import write_plink
from bench.report import table
from tarp_gpu import TARPRegressor, open_plink
from tarp_gpu.sources.base import split

SAMPLES = 450


def _timed(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and the process's peak resident GB (as Linux counts it)."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _decode(prefix: Path, p: int, width: int) -> tuple[float, float]:
    bed = open_bed(f"{prefix}.bed", iid_count=SAMPLES, sid_count=p)
    return _timed(lambda: [bed.read(np.s_[:, s], dtype="float32").shape for s in split(p, width)])


def _phenotype(prefix: Path) -> np.ndarray:
    genotypes, rng = open_plink(prefix), np.random.default_rng(0)
    causal = genotypes.read(np.sort(rng.choice(genotypes.shape[1], 20, replace=False)))
    return causal.clip(0).sum(axis=1) + rng.normal(scale=2, size=SAMPLES)


def _fit(prefix: Path, params: dict[str, Any]) -> tuple[float, float]:
    y, model = _phenotype(prefix), TARPRegressor(**params)
    return _timed(lambda: model.fit(open_plink(prefix), y))


def _interrupt(prefix: Path, params: dict[str, Any], delay: float) -> float:
    """Seconds from Ctrl-C until `fit` has raised and its threads have ended."""
    y, genotypes = _phenotype(prefix), open_plink(prefix)
    timer, began = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
    try:
        timer.start()
        while True:
            TARPRegressor(**params).fit(genotypes, y)
    except KeyboardInterrupt:
        timer.join()
        assert threading.active_count() == 1
        return time.monotonic() - began - delay


def _alone(job: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, arguments)


def main(backend: str, quick: bool) -> None:
    p = 2000 if quick else 8_200_000
    usual = {"calibration_cv": None, "backend": backend, "random_state": 0}
    usual |= {"n_replicates": 2} if quick else {}
    jobs = {"default delta": {}, "calibrated": {"calibration_cv": 5}, "pcr": {"projection": "pcr"}}
    jobs |= {} if quick else {f"delta = {delta}": {"delta": delta} for delta in (2, 5, 8)}
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole"), Path(folder, "tenth")
        _alone(write_plink, whole, SAMPLES, p)
        _alone(write_plink, tenth, SAMPLES, p // 10)
        # The reader gets its best block width.
        found = {"decode to float32": min(_alone(_decode, whole, p, w) for w in (4096, 65_536))}
        found |= {name: _alone(_fit, whole, usual | changes) for name, changes in jobs.items()}
        found["a tenth of the variants"] = _alone(_fit, tenth, usual)
        decode, plain = found["decode to float32"][0], found["default delta"][0]
        header = ["job", "seconds", "x decode", "x default", "resident GB"]
        rows = ([name, s, s / decode, s / plain, gb] for name, (s, gb) in found.items())
        table(f"{SAMPLES} x {p:,} genotypes", header, rows)
        delays = [plain * share for share in ((0.5,) if quick else (0.3, 0.8, 1.5))]
        worst = max(_alone(_interrupt, whole, usual | {"delta": 2}, delay) for delay in delays)
        print(f"\nCtrl-C ends a fit within {worst:.2f} s.")
