"""What a sweep will need: its memory, and its time, for the progress bar and the choice of backend.

Times are in flops of a large matrix product. They were read from profiles on a CPU.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tarp_gpu.backends import calls
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cuda.blocks import sent_bytes
from tarp_gpu.method import constants
from tarp_gpu.method.constants import LAUNCHES_PER_STEP, STEP_SLOWNESS
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.kinds.kernels import iterated_kernel_dtype
from tarp_gpu.method.sweep.shortlists import shortlist_length
from tarp_gpu.method.sweep.solvers import cholesky
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.survey import drawn_count, has_gram
from tarp_gpu.runtime.memory import sweep as memory
from tarp_gpu.runtime.memory.sweep import SweepSizes
from tarp_gpu.sources.base import working_dtype
from tarp_gpu.sources.packed import CALL_BYTES, may_be_calls

_READ_FLOPS = 20  # to read and measure one value of X
_READ_FLOPS_PER_BYTE = 10
_RANK_FLOPS = 500  # to rank one utility
_DENSE_STEPS = 300  # of conjugate gradients, for all the dense cells
_BIG_DENSE_STEPS = 50  # with the mixture, which spares most of them
_WEIGHTED_STEPS = 400  # for all the weighted cells, counted as if on whole shortlists
_WEIGHTED_GRAMS = 4  # of whole shortlists, which is what the halving lists add up to
_WEIGHTED_FACTORS = 30
_DENSE_FACTORS = 18  # with the leading kind's product
_LAUNCHES = 160  # on a device, if nothing iterates
_KERNEL_ENTRY_FLOPS = 3000  # for its exponentials and its solves, in both kinds
_PYTHON_FLOPS = 2e9  # for all the small solves of a batch, and half as much to finish its models
_PAPER_FLOPS_PER_LISTED_VALUE = 2000
_STACK_FLOPS_PER_ROW = 5e5
_PROFILE_FLOPS_PER_ROW = 1.5e6
_PROFILE_FLOPS_PER_COLUMN = 1000


def sizes_of(problem: Problem, nonlinear: bool) -> SweepSizes:
    n, p = problem.source.shape
    grid = [cells for cells in constants.GRID.values() if nonlinear or not cells.rates]
    is_big = n >= constants.FEWEST_MIXTURE_ROWS
    is_packed = n >= constants.FEWEST_PACKED_ROWS and may_be_calls(problem.source)
    anchors = n if n <= constants.LARGEST_KERNEL else constants.DRAWN_ANCHORS
    return SweepSizes(
        n=n,
        p=p,
        dense_columns=drawn_count(n, p),
        largest_order=min(n, p, constants.LARGEST_GRAM),
        value_bytes=CALL_BYTES if is_packed else working_dtype(problem.source.dtype).itemsize,
        has_gram=has_gram(n, p) and not is_packed,
        responses=problem.y.shape[1],
        folds=1 + max(map(len, problem.splits)),
        cells=sum(len(cells.penalties) for cells in grid),
        anchors=anchors if nonlinear else 0,
        kernel_value_bytes=np.dtype(iterated_kernel_dtype(problem.weights)).itemsize,
        sketch_size=min(p, constants.SKETCH_SIZE) if nonlinear else 0,
        shortlist=min(p, shortlist_length(n, is_big)),
        traits_differ_in_rows=bool(np.ptp(problem.weights, axis=0).any()),
        traits=len(problem.y),
        covariates=len(problem.covariates),
    )


def require_room_to_sweep(
    backend: Backend, problem: Problem, nonlinear: bool, folds: int = 0
) -> None:
    """`folds` is how many to expect, if the problem has none yet."""
    sizes = sizes_of(problem, nonlinear)
    sizes = replace(sizes, folds=max(sizes.folds, 1 + folds))
    responses = len(problem.y) * sizes.responses  # the dense cells may solve them all together
    iterates = should_iterate(backend, sizes.n, sizes.shortlist, responses)
    memory.require_room(sizes, iterates or backend.device_memory is not None)
    memory.require_room_on_device(sizes, iterates, backend.device_memory)


def effort_of(backend: Backend, sizes: SweepSizes, fits: int, batches: int) -> dict[str, float]:
    """For each step, and each one of the fits."""
    n = sizes.n
    read_flops = (_READ_FLOPS + _READ_FLOPS_PER_BYTE * sizes.value_bytes) / _speed(sizes)
    gram_flops = n * batches if sizes.has_gram else 0
    utility_flops = 2 * n * sizes.responses / _speed(sizes) + _RANK_FLOPS
    python = _PYTHON_FLOPS * batches / fits
    paper = _PAPER_FLOPS_PER_LISTED_VALUE * n * sizes.shortlist / _speed(sizes)
    return {
        "gram": n * sizes.dense_columns * (read_flops + gram_flops) / fits,
        "dense": _dense(backend, sizes, sizes.responses * fits // batches) * batches / fits,
        "screen": sizes.p * (n * read_flops / fits + 2 * sizes.folds * utility_flops),
        "weighted": python + _weighted(backend, sizes) + paper,
        "kernel": sizes.folds * sizes.anchors * n * (sizes.sketch_size + _KERNEL_ENTRY_FLOPS),
        "stack": n * _STACK_FLOPS_PER_ROW,
        "profile": python / 2 + n * _PROFILE_FLOPS_PER_ROW + sizes.p * _PROFILE_FLOPS_PER_COLUMN,
    }


def sweep_workload(problem: Problem, nonlinear: bool, folds: int) -> Workload:
    """As the CPU would do it, before the problem has its folds.

    A device does otherwise only where that should be sooner. What stays on the host is left out.
    """
    sizes = replace(sizes_of(problem, nonlinear), folds=1 + folds)
    host = NumpyBackend(Options())
    fits = len(problem.y)
    batches = fits if sizes.traits_differ_in_rows else 1
    effort = effort_of(host, sizes, fits, batches)
    flops = fits * (sum(effort.values()) - effort["stack"] - effort["profile"])
    launches = _LAUNCHES
    if should_iterate(host, sizes.n, sizes.shortlist, sizes.responses):
        launches = LAUNCHES_PER_STEP * (_DENSE_STEPS + _WEIGHTED_STEPS)
    return Workload(flops - batches * _PYTHON_FLOPS, launches, sent_bytes(problem.source))


def _speed(sizes: SweepSizes) -> float:
    return calls.SPEED if sizes.value_bytes == CALL_BYTES else 1


def _dense(backend: Backend, sizes: SweepSizes, responses: int) -> float:
    n = sizes.n
    if should_iterate(backend, n, sizes.p, responses):
        step_flops = 2 * n * n if sizes.has_gram else 4 * n * sizes.dense_columns
        steps = _BIG_DENSE_STEPS if n >= constants.FEWEST_MIXTURE_ROWS else _DENSE_STEPS
        return sizes.folds * responses * steps * STEP_SLOWNESS * step_flops / _speed(sizes)
    order = min(n, sizes.p)
    writing_flops = 0 if sizes.has_gram else order**2 * n
    return sizes.folds * (writing_flops + cholesky.flops(order, _DENSE_FACTORS))


def _weighted(backend: Backend, sizes: SweepSizes) -> float:
    values = sizes.n * sizes.shortlist
    if should_iterate(backend, sizes.n, sizes.shortlist, sizes.responses):
        step_flops = STEP_SLOWNESS * 4 * values / _speed(sizes)
        return sizes.folds * sizes.responses * _WEIGHTED_STEPS * step_flops
    order = min(sizes.n, sizes.shortlist)
    of_a_fold = _WEIGHTED_GRAMS * order * values + cholesky.flops(order, _WEIGHTED_FACTORS)
    return sizes.folds * of_a_fold
