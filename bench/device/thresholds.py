"""Both sides of each threshold that was set without a card."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np

from bench.device.card import best
from bench.device.jobs import simulated
from bench.device.runner import Row
from bench.timing import Work
from tarp_gpu import TARPRegressor, TARPRegressorCV
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cuda import blocks, list_products, products, projections, solver
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.solvers import conjugate_gradients
from tarp_gpu.method.sweep.solvers.choosing import should_iterate

_NEVER = 1 << 40


def solvers(quick: bool) -> Iterator[Row]:
    """Cholesky factors against conjugate gradients, in whole sweeps."""
    backend = open_backend(Options("cuda"))
    for n in [20] if quick else [1000, 2000, 4000, 6000]:
        fit = _fit(TARPRegressorCV(), n, 2 * n, quick)
        yield f"n = {n:,}: iterates as shipped", str(should_iterate(backend, n, 2 * n, 1))
        with patch.object(constants, "SMALLEST_ITERATED_ORDER", _NEVER):
            yield f"n = {n:,}: factorised, s", best(fit, rounds=1)
        with _iterating():
            yield f"n = {n:,}: iterated, s", best(fit, rounds=1)


def libraries(quick: bool) -> Iterator[Row]:
    """cuSOLVER's and cuBLAS's batched routines, against one matrix at a time."""
    from cupy_backends.cuda.libs import cublas

    backend = open_backend(Options("cuda"))
    shapes = [(2, 8)] if quick else [(100, 160), (2, 256), (8, 512), (16, 1024), (6, 3000)]
    for count, order in shapes:
        half = np.random.default_rng(0).normal(size=(order, order))
        matrices = backend.asarray(np.tile(half @ half.T + np.eye(order), (count, 1, 1)))
        size = f"{count} of order {order}"
        factorise = partial(backend.cholesky, matrices)
        yield from _each(f"Cholesky, {size}", factorise, solver, "_LARGE_FACTOR", [0, _NEVER])
        # The matrices are symmetric, so either triangle gives a factor.
        modes = [cublas.CUBLAS_FILL_MODE_LOWER, cublas.CUBLAS_FILL_MODE_UPPER]
        yield from _each(f"Cholesky, {size}", factorise, cublas, "CUBLAS_FILL_MODE_UPPER", modes)

        solve = partial(backend.solve_triangular, factorise(), matrices[:, :, :1])
        with patch.object(solver, "_LARGE_SOLVE", 0):
            yield from _each(f"solve, {size}", solve, solver, "_FEW_SOLVES", [0, _NEVER])

    for order in [8] if quick else [32, 64, 160, 512]:
        half = np.random.default_rng(0).normal(size=(2 if quick else 16, order, order))
        decompose = partial(backend.eigh, backend.asarray(half @ half.swapaxes(1, 2)))
        label = f"eigh, {len(half)} of order {order}"
        yield from _each(label, decompose, solver, "_LARGEST_JACOBI", [0, _NEVER])


def launches(quick: bool) -> Iterator[Row]:
    """The shapes of launches and copies: a quarter of each value, itself, and four times it."""

    def around(label: str, fit: Work, module: ModuleType, name: str) -> Iterator[Row]:
        value = getattr(module, name)
        values = [value // 4] if quick else [value // 4, value, 4 * value]
        return _each(label, fit, module, name, values, rounds=1 if quick else 2)

    paper = _fit(TARPRegressor(delta=2), 200, 10_000, quick)
    for name in ("BUSY_BLOCKS", "_SHALLOWEST"):
        yield from around("the paper's fit", paper, products, name)

    sweep = _fit(TARPRegressorCV(), 600, 100_000, quick)
    for name in ("_BUSY_BLOCKS", "_SHALLOWEST_PART", "_DEEPEST_PART", "_FEW_VECTORS"):
        yield from around("a sweep", sweep, list_products, name)
    yield from around("a sweep", sweep, projections, "_LONG_VECTOR")
    yield from around("a sweep", sweep, blocks, "PINNED_BYTES")

    tall = _fit(TARPRegressorCV(), 1000, 2000, quick)
    with _iterating():
        yield from around("an iterated sweep", tall, conjugate_gradients, "_STEPS_BETWEEN_WAITS")


def _iterating() -> Any:
    """As a CPU does in a big job: until the steps have cost as many flops as factors would."""
    return patch.multiple(
        constants, SMALLEST_ITERATED_ORDER=0, ITERATED_ORDER_PER_RESPONSE=0, LAUNCHES_PER_STEP=0
    )


def _fit(model: Any, n: int, p: int, quick: bool) -> Work:
    _, (X, y, _, _) = simulated(*((20, 40) if quick else (n, p)))
    if quick:
        model.set_params(n_replicates=2)
    return partial(model.set_params(backend="cuda", random_state=0).fit, X, y)


def _each(
    label: str, work: Work, module: ModuleType, name: str, values: list[int], rounds: int = 2
) -> Iterator[Row]:
    for value in values:
        with patch.object(module, name, value):
            shown = "infinite" if value == _NEVER else f"{value:,}"
            yield f"{label}, `{name}` {shown}, ms", 1000 * best(work, rounds=rounds)
