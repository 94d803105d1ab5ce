"""The sizes that decide a fit's memory, worked out before X is read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.memory.replicates import FitSizes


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
