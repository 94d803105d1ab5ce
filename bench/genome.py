"""A generated .bed file of the paper's largest size.

Each job has a process, whose memory is its own. TARP_GENOMES names a folder in which to keep the
files for the next run.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bed_reader import open_bed

from bench.data import write_plink
from bench.report import table
from tarp_gpu import TARPRegressor, TARPRegressorCV, open_plink
from tarp_gpu.sources.base import split

Cost = tuple[float, float]  # seconds, and peak resident GB as Linux counts it


def timed(work: Callable[[], object], whose: int = resource.RUSAGE_SELF) -> Cost:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began, resource.getrusage(whose).ru_maxrss / 1e6


def _decode(prefix: Path, n: int, p: int) -> Cost:
    bed = open_bed(f"{prefix}.bed", iid_count=n, sid_count=p)

    def read(count: int, width: int) -> Cost:
        spans = split(count, width)
        return timed(lambda: [bed.read(np.s_[:, s], dtype="float32").shape for s in spans])

    # The reader gets its best block width. Every variant costs it the same, so a fifth will do.
    seconds, gb = read(p // 5, min((4096, 16_384, 65_536), key=partial(read, p // 100)))
    return 5 * seconds, gb


def _phenotype(prefix: Path) -> np.ndarray:
    genotypes, rng = open_plink(prefix), np.random.default_rng(0)
    causal = genotypes.read(np.sort(rng.choice(genotypes.shape[1], 20, replace=False)))
    return causal.clip(0).sum(axis=1) + rng.normal(scale=2, size=len(genotypes))


def _glm(prefix: Path, y: np.ndarray) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        sheet = Path(folder, "y")
        sheet.write_text("".join(f"F{i} S{i} {value}\n" for i, value in enumerate(y)))
        command = ["plink2", "--bfile", prefix, "--pheno", sheet, "--glm", "allow-no-covars"]
        run = partial(subprocess.run, [*command, "--out", sheet], check=True, capture_output=True)
        return timed(run, resource.RUSAGE_CHILDREN)


def _fit(model: Any, prefix: Path, y: np.ndarray) -> Cost:
    return timed(lambda: model.fit(open_plink(prefix), y))


def _interrupt(model: Any, prefix: Path, y: np.ndarray, delays: list[float]) -> float:
    """The most seconds from Ctrl-C until `fit` has raised and its threads have ended."""
    genotypes, waits = open_plink(prefix), []
    for delay in delays:
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        began = time.monotonic()
        try:
            timer.start()
            while True:
                model.fit(genotypes, y)
        except KeyboardInterrupt:
            timer.join()
            assert threading.active_count() == 1
            waits.append(time.monotonic() - began - delay)
    return max(waits)


def alone(job: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, arguments)


def _fileset(folder: str, n: int, p: int) -> Path:
    """Written unless it is there, and then read once so that it is in the page cache."""
    prefix = Path(folder, f"{n}x{p}")
    if not prefix.with_suffix(".fam").exists():  # which is written last
        prefix.parent.mkdir(parents=True, exist_ok=True)
        alone(write_plink, prefix, n, p)
    with open(f"{prefix}.bed", "rb") as file:
        while file.read(1 << 22):
            pass
    return prefix


def _wide(folder: str, usual: dict[str, Any], n: int, p: int) -> None:
    prefix = _fileset(folder, n, p)
    y, decode = _phenotype(prefix), alone(_decode, prefix, n, p)
    models = {
        "plain fit": TARPRegressor(calibration_cv=None, **usual),
        "calibrated fit": TARPRegressor(**usual),
        "default sweep": TARPRegressorCV(**usual),
    }
    found = {}

    def costs() -> Iterator[tuple[str, Cost]]:
        yield "bed-reader, decoding to float32 (5 x a fifth)", decode
        if shutil.which("plink2"):
            yield "`plink2 --glm`", alone(_glm, prefix, y)
        for name, model in models.items():
            found[name] = alone(_fit, model, prefix, y)
            yield name, found[name]

    rows = ([name, seconds, seconds / decode[0], gb] for name, (seconds, gb) in costs())
    table(f"{n:,} x {p:,} genotypes", ["job", "seconds", "x decoding", "resident GB"], rows)
    for name in ("plain fit", "default sweep"):
        delays = [found[name][0] * share for share in (0.1, 0.45, 0.8)]
        _report(alone(_interrupt, models[name], prefix, y, delays))


def _report(wait: float) -> None:
    print(f"\nCtrl-C ends a fit within {wait:.2f} s.")


def main(backend: str, quick: bool) -> None:
    usual = {"backend": backend, "random_state": 0} | ({"n_replicates": 2} if quick else {})
    with tempfile.TemporaryDirectory() as scratch:
        folder = os.environ.get("TARP_GENOMES", scratch)
        _wide(folder, usual, *((60, 2000) if quick else (450, 8_200_000)))
