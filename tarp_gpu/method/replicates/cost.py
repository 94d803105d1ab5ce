"""The sizes that decide a fit's memory and its time, worked out before X is read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.cuda.blocks import sent_bytes
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.memory.replicates import KEPT_COLUMNS_PER_ROW, FitSizes

_SCAN_FLOPS = 30  # that take as long as reading one value of X
_EIGH_FLOPS = 30  # likewise, times the cube of the order
_LAUNCHES = 30


class _Dimensions(NamedTuple):
    """Of one setting's m. They compare by the mean square first."""

    mean_square: float
    largest: int


def fit_sizes(problem: Problem, settings: Sequence[Setting]) -> FitSizes:
    traits, responses, n = problem.y.shape
    p = problem.source.shape[1]
    total_weight = float(problem.weights.sum(axis=1).max())
    widest = max(_dimensions(setting, total_weight, p) for setting in settings)
    return FitSizes(
        n=n,
        p=p,
        traits=traits,
        responses=responses,
        replicates=problem.n_replicates,
        settings=len(settings),
        screens=len({setting.screen_key for setting in settings}),
        held_out_rows=sum(len(test) for _, test in problem.splits[0]),
        total_weight=total_weight,
        largest_m=widest.largest,
        mean_square_m=widest.mean_square,
        has_bases=any(setting.projection == "pcr" for setting in settings),
    )


def fit_workload(problem: Problem, settings: Sequence[Setting], repeats: int) -> Workload:
    """If, with its folds, each setting's replicates are fitted `repeats` times."""
    traits, responses, n = problem.y.shape
    p = problem.source.shape[1]
    flops = 0.0
    for setting in settings:
        kept = p if setting.delta == 0 else min(p, KEPT_COLUMNS_PER_ROW * n)
        m = _dimensions(setting, n, p).mean_square ** 0.5
        flops += responses * (n * m**2 + m**3 / 3)
        if setting.projection == "pcr":
            flops += n * kept * min(n, kept) + _EIGH_FLOPS * min(n, kept) ** 3
        else:
            flops += 2 * n * m * kept
    flops *= traits * repeats * problem.n_replicates
    return Workload(flops + _SCAN_FLOPS * n * p, _LAUNCHES, sent_bytes(problem.source))


def _dimensions(setting: Setting, total_weight: float, p: int) -> _Dimensions:
    lows, highs = setting.dimension_range(np.array([total_weight]), p)
    low = int(lows[0])
    high = int(highs[0])
    if setting.projection == "pcr":
        rank = min(round(total_weight), p)
        low = min(low, rank)
        high = min(high, rank)
    mean_square = (low * low + low * high + high * high) / 3  # m is uniform between them
    return _Dimensions(mean_square=mean_square, largest=high)
