"""What the audit says of clean public data, and what it costs."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bench import data
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import TARPClassifierCV, TARPRegressorCV, TARPSurvivalCV
from tarp_gpu.audit import audit


def row(name: str, backend: str) -> list[Any]:
    with np.load(data.SHARED / "data" / f"{name}.npz") as stored:
        X, groups = stored["X"].astype(np.float64), stored.get("groups")
        kind: Any = TARPClassifierCV if name in data.CLASSIFICATION_SETS else TARPRegressorCV
        y = stored.get("y")
        if "time" in stored:
            kind, y = TARPSurvivalCV, pd.DataFrame({key: stored[key] for key in ("time", "event")})
    model = kind(backend=backend, random_state=0)
    study = model._study(X, y, groups=groups)
    fit = partial(model.fit, study, None)
    fit()
    seconds = side_by_side(
        backend, fit, partial(audit, study, model._models, model._classes), rounds=2
    )
    findings = "; ".join(finding.partition(". ")[0] for finding in model._findings)
    return [name, f"{seconds[1] / (seconds[0] - seconds[1]):.1%}", findings or "none"]


def main(backend: str, quick: bool) -> None:
    if data.ABSENT:
        print(data.ABSENT)
        return
    names = sorted(path.stem for path in (data.SHARED / "data").glob("*.npz"))
    names = ["eye"] if quick else [name for name in names if name != "locus"]  # which has no y
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        table(
            "The audit", ["data", "added time", "findings"], (row(name, backend) for name in names)
        )
