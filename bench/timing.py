"""Clocks, and the floor that a fit is held against."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cuda.device import elapsed
from tarp_gpu.runtime import progress

Work = Callable[[], object]


def side_by_side(backend: str, *jobs: Work, rounds: int = 7) -> list[float]:
    """Each job's best time in seconds. They take turns, so that all meet the same disturbances."""

    def once(job: Work) -> float:
        time.sleep(0.1)  # BLAS's idle threads spin for a while after the last job
        return elapsed(backend, job)

    return np.min([[once(job) for job in jobs] for _ in range(rounds)], axis=0).tolist()


@contextmanager
def bar_against_clock() -> Iterator[SimpleNamespace]:
    """Watches a sweep's bar. Then `worst_gap` is the most that it strayed from the time's share."""
    times = [time.perf_counter()]
    ticks = [0]

    def record(tick: int) -> None:
        times.append(time.perf_counter())
        ticks.append(tick)

    result = SimpleNamespace()
    with patch.object(progress, "ignore_progress", record):
        yield result
    record(0)
    clock = (np.array(times) - times[0]) / (times[-1] - times[0])
    bar = np.cumsum(ticks) / sum(ticks)
    result.worst_gap = float(max((bar - clock).max(), (clock[1:] - bar[:-1]).max()))


def peak_bytes(work: Work) -> int:
    """The most that Python and NumPy hold at once, beyond what they held before."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def replicate_sizes(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each replicate's m and p_gamma."""
    batches = [batch.replicates for batch in model._models[0].ensemble.batches]
    return np.concatenate([b.dims for b in batches]), np.concatenate([b.sizes for b in batches])


def floor(
    model: Any, X: Any, y: Any, order: int = 2000
) -> tuple[list[Work], Callable[..., dict[str, float]]]:
    """Jobs to time beside a model's fit, and a function from their times to each stage's floor."""
    backend = open_backend(Options(model.backend_, model.precision))
    (dims, kept), n = replicate_sizes(model), len(y)
    square = backend.xp.ones((order, order), dtype=backend.dtype)
    product = backend.xp.empty_like(square)
    jobs: list[Work] = [
        lambda: backend.xp.matmul(square, square, out=product),
        lambda: backend.asarray(y) @ backend.asarray(X),  # a device must be sent X too
    ]

    if model.projection == "pcr":
        sides = np.minimum(kept, n)
        projecting, solving = (sides**2 * np.maximum(kept, n)).sum(), 0  # symmetric products
        factors = np.random.default_rng(0).normal(size=(n, n))
        gram = backend.asarray(factors @ factors.T)

        def decompose() -> list[Any]:
            return list(backend.map(lambda k: backend.xp.linalg.eigh(gram[:k, :k])[0], sides))

        jobs.append(lambda: backend.run(decompose))
    else:
        projecting, solving = (2 * n * dims * kept).sum(), (n * dims**2 + dims**3 / 3).sum()

    def by_stage(gemm: float, scan: float, eigh: float = 0.0) -> dict[str, float]:
        rate = 2 * order**3 / gemm
        return {"scan": scan, "project": projecting / rate, "solve": solving / rate + eigh}

    return jobs, by_stage
