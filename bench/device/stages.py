"""The stages, most important first."""

from __future__ import annotations

import ctypes.util
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import emulator
from bench import genes
from bench.device import card, jobs, thresholds
from bench.device.runner import Stage, run
from tarp_gpu import TARPRegressor, TARPRegressorCV, assess

_SECONDS = 520  # for all stages, which leaves time to start and to clear up within nine minutes
_EMULATOR_SLOWNESS = 50  # multiplies every limit


def _permute(permutations: int, model: TARPRegressorCV, job: jobs.Job) -> object:
    return assess(model, *job[1][:2], repeats=1, permutations=permutations)


def stages(data: Path | None, scratch: Path, quick: bool) -> list[Stage]:
    def size(n: int, p: int) -> tuple[int, int]:
        return (20, 40) if quick else (n, p)

    def job(name: str, seconds: float, make: partial, model: object = None) -> Stage:
        model = model or TARPRegressorCV()
        if quick:
            model.set_params(n_replicates=2)
        return Stage(name, seconds, partial(jobs.measure, make, model, quick))

    def real(name: str, n: int, p: int) -> partial:
        if data is None:
            return partial(jobs.simulated, *size(n, p))
        return partial(jobs.public, data, name, *size(n, p))

    permute = partial(_permute, 2 if quick else 200)
    small = partial(jobs.simulated, *size(200, 10_000))
    traits = partial(jobs.simulated, *size(200, 100_000), traits=2 if quick else 50)
    grid = {"delta": [1.5, 2, 3], "dimension": [5] if quick else range(15, 121, 15)}
    gene_sizes = (24, 10, 2, 1) if quick else (500, 2000, 2000)
    biobank = partial(jobs.cohort, scratch, *size(100_000, 500_000))
    return [
        Stage("build", 90, card.build_cpu_kernels),
        Stage("card", 120, card.describe),
        job("small", 60, small),
        job("traits", 60, traits),
        job("soynam", 60, real("soynam", 3800, 4323)),
        job("wide", 60, partial(jobs.simulated, *size(200, 1_000_000))),
        job("cohort", 120, partial(jobs.cohort, scratch, *size(20_000, 50_000))),
        Stage(
            "permutations", 40, partial(jobs.batched, permute, real("riboflavin", 70, 4088), quick)
        ),
        Stage(
            "genes",
            70,
            partial(jobs.batched, genes.fit, partial(genes.simulated, *gene_sizes), quick),
        ),
        job("biobank", 240, biobank, TARPRegressorCV(verbose=True)),
        job("riboflavin", 20, real("riboflavin", 53, 4088)),
        job("soynam800", 30, real("soynam", 800, 4323)),
        job("paper", 30, small, TARPRegressor(delta=2)),
        job("grid", 30, small, TARPRegressorCV(grid, n_replicates=50)),
        Stage("solvers", 90, partial(thresholds.solvers, quick)),
        Stage("libraries", 60, partial(thresholds.libraries, quick)),
        Stage("launches", 60, partial(thresholds.launches, quick)),
    ]


def main(out: Path, data: Path | None, only: Sequence[str], quick: bool) -> bool:
    """Returns whether every stage finished."""
    is_emulated = emulator.installed() or (quick and not ctypes.util.find_library("cuda"))
    if is_emulated and (reason := emulator.obstacle()):
        raise SystemExit(reason)
    slowness = _EMULATOR_SLOWNESS if is_emulated else 1
    with tempfile.TemporaryDirectory() as scratch:
        every = stages(data, Path(scratch), quick)
        names = [stage.name for stage in every]
        if unknown := set(only) - set(names):
            raise SystemExit(f"There is no stage {min(unknown)}. They are: {', '.join(names)}.")
        chosen = [
            stage._replace(seconds=slowness * stage.seconds)
            for stage in every
            if not only or stage.name in ("build", "card", *only)
        ]
        return run(chosen, out, slowness * _SECONDS, is_emulated)
