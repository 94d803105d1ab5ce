"""The report: how often it praises pure noise, and how large its page gets."""

from __future__ import annotations

import io
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.data import write_plink
from bench.report import table
from tarp_gpu import TARPClassifierCV, TARPPoissonRegressor, TARPRegressorCV, TARPSurvivalCV, cli
from tarp_gpu.inputs import read_study
from tarp_gpu.report.verdict import Gain, judge

_ESTIMATORS: dict[str, Any] = {
    "regression": TARPRegressorCV,
    "classification": TARPClassifierCV,
    "counts": TARPPoissonRegressor,
    "survival": TARPSurvivalCV,
}
_SAMPLE_SIZES = (30, 60, 120, 200)
_NOISE_FEATURES = 300
_FIRST_SEED = 2000  # the verdict's rule was chosen on lower ones


def _target(task: str, latent: np.ndarray, rng: np.random.Generator) -> Any:
    if task == "classification":
        return latent > 0
    if task == "counts":
        return rng.poisson(np.exp(1 + latent / 2))
    if task == "survival":
        return pd.DataFrame({"time": np.exp(-latent), "event": rng.random(len(latent)) < 0.7})
    return latent


def _gain_of_noise(task: str, has_covariate: bool, seed: int, backend: str) -> Gain:
    """A covariate, if there is one, has half of the latent target's variance."""
    rng = np.random.default_rng(seed)
    n = _SAMPLE_SIZES[seed % len(_SAMPLE_SIZES)]
    X = rng.normal(size=(n, _NOISE_FEATURES))
    latent = rng.normal(size=n)
    covariate = None
    if has_covariate:
        covariate = rng.normal(size=(n, 1))
        latent += covariate[:, 0]
    y = _target(task, latent, rng)
    study = read_study(X, y, covariates=covariate, has_times=task == "survival")
    model = _ESTIMATORS[task](backend=backend, random_state=seed).fit(study, None)
    (outcome,) = model._own_evidence(study)._outcomes
    return judge(outcome).gain


def _noise(backend: str, count: int) -> Iterator[list[object]]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + count)
    for task in _ESTIMATORS:
        row: list[object] = [task]
        for has_covariate in (False, True):
            gains = Counter(_gain_of_noise(task, has_covariate, seed, backend) for seed in seeds)
            row += [f"{gains[gain] / count:.1%}" for gain in (Gain.CLEAR, Gain.UNCLEAR)]
        yield row


def _pages(folder: Path, backend: str, p: int) -> Iterator[list[object]]:
    n = 200
    write_plink(folder / "g", n, p)
    traits = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 10))).add_prefix("t")
    traits.rename("S{}".format).to_csv(folder / "traits.csv", index_label="IID")
    page = folder / "report.html"
    for targets in (traits.columns[:1], traits.columns):
        command = ["fit", folder / "g", "--pheno", folder / "traits.csv", "--sweep", "--seed", 0]
        command += ["--target", ",".join(targets), "--backend", backend]
        with redirect_stdout(io.StringIO()):
            status = cli.main([*map(str, [*command, "-o", folder / "m.tarp", "--report", page])])
        assert status == 0
        yield [f"{p:,}", len(targets), page.stat().st_size / 1e6]


def main(backend: str, quick: bool) -> None:
    header = ["task", "green", "amber", "green, beside a covariate", "amber, beside a covariate"]
    table("Verdicts on features of pure noise", header, _noise(backend, 1 if quick else 200))
    with tempfile.TemporaryDirectory() as folder:
        rows = _pages(Path(folder), backend, 100 if quick else 1_000_000)
        table("The page's size", ["variants", "traits", "MB"], rows)
