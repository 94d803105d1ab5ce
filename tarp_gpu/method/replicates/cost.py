"""What a fit will need, worked out before X is read."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.limits import require_memory

_REPLICATE_BYTES = 400  # of bookkeeping


def check(problem: Problem, settings: Sequence[Setting], budget: int) -> bool:
    """Refuse what cannot fit or finish. Say whether the models may keep their Cholesky factors.

    Those of many traits would dwarf X, from which they can be computed again.
    """
    (traits, responses, n), p, count = (
        problem.y.shape,
        problem.source.shape[1],
        problem.n_replicates,
    )
    sizes = problem.weights.sum(axis=1).max(keepdims=True)
    entries, m = max(_factor_entries(setting, sizes, p) for setting in settings)
    factors = 8 * count * min(responses * entries, entries + 8 * m * n)
    keeps_factors = traits == 1 or traits * factors <= budget // 2

    has_bases = any(setting.projection == "pcr" for setting in settings)
    stored = factors * keeps_factors + count * (8 * m * n * has_bases + 16 * responses * m)
    screens = len(group_by(settings, lambda setting: setting.screen))
    bits = count / 8 * min(p, 10 * n) * screens
    held_out = 8 * (responses + 2) * len(settings) * sum(len(test) for _, test in problem.splits[0])
    nbytes = traits * (
        stored + bits + held_out + _REPLICATE_BYTES * count + 8 * (responses + 1) * p
    )

    many = {"traits": traits, "classes": responses, "cells": len(settings)}
    extra = "".join(f", {number:,} {name}" for name, number in many.items() if number > 1)
    reason = f"{count:,} replicates of up to m = {m:,} dimensions on n = {n:,} rows{extra} need"
    remedy = "a smaller `dimension`, such as dimension=(50, 500)"
    if count > 1000 or m <= 500:
        remedy = "a smaller n_replicates or dimension"
    if sizes[0] > 2 * n:
        remedy += ", or divide the weights, which count as copies of a row, by their mean"
    require_memory(nbytes + 24 * responses * m * (m + n), reason, remedy)
    return keeps_factors


def _factor_entries(setting: Setting, sizes: np.ndarray, p: int) -> tuple[float, int]:
    """The mean of m^2 over the replicates, and the largest m."""
    low, high = (int(bound[0]) for bound in setting.dimension_range(sizes, p))
    if setting.projection == "pcr":
        low, high = (min(bound, round(sizes[0]), p) for bound in (low, high))
    return (low * low + low * high + high * high) / 3, high
