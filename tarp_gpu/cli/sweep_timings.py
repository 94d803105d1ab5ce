"""For `selftest --report`: the default sweep on the device and in NumPy, stage by stage."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.ranges import REST, stage_seconds
from tarp_gpu.datasets import make_scheme
from tarp_gpu.estimators.swept_regressor import TARPRegressorCV

Say = Callable[[str], None]  # prints a line, and adds it to the report


class Job(NamedTuple):
    n: int
    p: int
    traits: int
    scheme: int = 1


# The second is tall enough to iterate. More traits would each get a thread of the CPU, whose stages
# could then not be told apart. The last has an X of rank 3, which tries the batched Cholesky most.
JOBS = [
    Job(200, 20_000, traits=1),
    Job(2000, 5000, traits=1),
    Job(200, 20_000, traits=4),
    Job(200, 2000, traits=1, scheme=3),
]
_NEW_ROWS = 20
_TOLERANCE = 1e-3  # in sds of y: conjugate gradients stop at about a tenth of this


def compare_sweeps(say: Say) -> int:
    """A table for each job. Returns how many of them fail."""
    failures = 0
    for job in JOBS:
        say(f"\nDefault sweep of {job.n:,} samples, {job.p:,} columns and {job.traits} trait(s)")
        try:
            failures += not _compare(say, job)
        except Exception as fault:  # Whatever a device does, the other jobs are worth trying.
            failures += 1
            say(f"{type(fault).__name__}: {fault}")
    return failures


def _compare(say: Say, job: Job) -> bool:
    import cupy

    X, y, _ = make_scheme(job.scheme, job.n + _NEW_ROWS, job.p, random_state=0)
    if job.traits > 1:
        y = y[:, None] + y.std() * X[:, : job.traits]
    seconds = {}
    predictions = {}
    for backend in ("numpy", "cuda"):
        model = TARPRegressorCV(backend=backend, random_state=0)
        fit = partial(model.fit, X[: job.n], y[: job.n])
        predictions[backend] = fit().predict(X[job.n :])  # which also compiles the kernels
        seconds[backend] = stage_seconds(fit, wait=cupy.cuda.get_current_stream().synchronize)

    say(f"{'':26}{'numpy ms':>10}{'cuda ms':>10}")
    stages = dict.fromkeys([*seconds["cuda"], *seconds["numpy"]])
    for stage in sorted(stages, key=lambda stage: stage == REST):
        times = "".join(f"{1e3 * of_backend[stage]:10.2f}" for of_backend in seconds.values())
        say(f"  {'the rest' if stage == REST else stage:24}{times}")
    totals = "".join(f"{1e3 * sum(of_backend.values()):10.2f}" for of_backend in seconds.values())
    error = np.abs(predictions["cuda"] - predictions["numpy"]).max() / y.std()
    agrees = bool(error <= _TOLERANCE)
    say(f"  {'in all':24}{totals}  error {error:.1e}  {'ok' if agrees else 'MISMATCH'}")
    return agrees
