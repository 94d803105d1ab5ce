"""How long each step of a sweep should take, for its progress bar and the choice of a backend.

Times are in flops of a large matrix product. They were read from profiles on a CPU.
"""

from __future__ import annotations

from dataclasses import dataclass

from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.method.sweep.constants import LAUNCHES_PER_STEP, STEP_SLOWNESS
from tarp_gpu.method.sweep.solvers import cholesky
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.runtime.memory.sweep import SweepSizes

_READ_FLOPS = 20  # to read and measure one value of X
_READ_FLOPS_PER_BYTE = 10
_RANK_FLOPS = 500  # to rank one utility
_DENSE_STEPS = 300  # of conjugate gradients, for all the dense cells
_WEIGHTED_STEPS = 400  # for all the weighted cells, counted as if on whole shortlists
_WEIGHTED_GRAMS = 4  # of whole shortlists, which is what the halving lists add up to
_WEIGHTED_FACTORS = 30
_DENSE_FACTORS = 18  # with the leading kind's product
_LAUNCHES = 160  # on a device, if nothing iterates
_KERNEL_ENTRY_FLOPS = 3000  # for its exponentials and its solves, in both kinds
_WEIGHTED_OVERHEAD = 4e9  # of Python, for all its small solves
# The paper's cell, and then calibrating the model and learning its profile.
_REST_OVERHEAD = 2e9
_REST_FLOPS_PER_LISTED_VALUE = 2000
_REST_FLOPS_PER_ROW = 3e6
_REST_FLOPS_PER_COLUMN = 1000


@dataclass(frozen=True)
class Effort:
    survey: float
    dense_of_a_group: float  # of traits that are solved together
    screen: float
    weighted_of_a_trait: float
    kernels_of_a_trait: float
    rest_of_a_trait: float
    total: float

    @classmethod
    def of(cls, backend: Backend, sizes: SweepSizes, traits: int, groups: int) -> Effort:
        n = sizes.n
        read_flops = _READ_FLOPS + _READ_FLOPS_PER_BYTE * sizes.value_bytes
        survey = n * sizes.dense_columns * (read_flops + (n * groups if sizes.has_gram else 0))
        dense = _dense(backend, sizes, sizes.responses * traits // groups)
        utility_flops = 2 * n * sizes.responses + _RANK_FLOPS
        screen = sizes.p * (n * read_flops + traits * 2 * sizes.folds * utility_flops)
        weighted = _weighted(backend, sizes)
        kernels = sizes.folds * sizes.anchors * n * (sizes.sketch_size + _KERNEL_ENTRY_FLOPS)
        row_flops = _REST_FLOPS_PER_ROW + _REST_FLOPS_PER_LISTED_VALUE * sizes.shortlist
        rest = _REST_OVERHEAD + n * row_flops + sizes.p * _REST_FLOPS_PER_COLUMN
        return cls(
            survey=survey,
            dense_of_a_group=dense,
            screen=screen,
            weighted_of_a_trait=weighted,
            kernels_of_a_trait=kernels,
            rest_of_a_trait=rest,
            total=survey + groups * dense + screen + traits * (weighted + kernels + rest),
        )


def workload_of(sizes: SweepSizes, traits: int, nbytes: int) -> Workload:
    """As the CPU would do it. A device does otherwise only where that should be sooner."""
    host = NumpyBackend(Options())
    effort = Effort.of(host, sizes, traits, groups=traits if sizes.traits_differ_in_rows else 1)
    flops = effort.total - traits * effort.rest_of_a_trait
    if should_iterate(host, sizes.n, sizes.shortlist, sizes.responses):
        return Workload(flops, LAUNCHES_PER_STEP * (_DENSE_STEPS + _WEIGHTED_STEPS), nbytes)
    return Workload(flops - traits * _WEIGHTED_OVERHEAD, _LAUNCHES, nbytes)


def _dense(backend: Backend, sizes: SweepSizes, responses: int) -> float:
    n = sizes.n
    if should_iterate(backend, n, sizes.p, responses):
        step_flops = 2 * n * n if sizes.has_gram else 4 * n * sizes.dense_columns
        return sizes.folds * responses * _DENSE_STEPS * STEP_SLOWNESS * step_flops
    order = min(n, sizes.p)
    writing_flops = 0 if sizes.has_gram else order**2 * n
    return sizes.folds * (writing_flops + cholesky.flops(order, _DENSE_FACTORS))


def _weighted(backend: Backend, sizes: SweepSizes) -> float:
    values = sizes.n * sizes.shortlist
    if should_iterate(backend, sizes.n, sizes.shortlist, sizes.responses):
        return sizes.folds * sizes.responses * _WEIGHTED_STEPS * STEP_SLOWNESS * 4 * values
    order = min(sizes.n, sizes.shortlist)
    of_a_fold = _WEIGHTED_GRAMS * order * values + cholesky.flops(order, _WEIGHTED_FACTORS)
    return _WEIGHTED_OVERHEAD + sizes.folds * of_a_fold
