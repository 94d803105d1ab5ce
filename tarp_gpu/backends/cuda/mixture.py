"""Launches mixture.cu. `Backend`, in `base.py`, has the contract."""

from __future__ import annotations

from typing import Any

from tarp_gpu.backends.base import BLOCK, MixturePrior, Walk
from tarp_gpu.backends.cuda.kernels import WALK
from tarp_gpu.sources.base import Array

_EXP_FLOPS = 40


def walk(xp: Any, sides: Array, coef: Array, correlations: Array, prior: MixturePrior) -> Walk:
    count, width = sides.shape
    components = WALK.constant("COMPONENTS")
    assert prior.gains.shape == (count, components)
    steps = xp.empty((count, width))
    by_block = xp.empty((count, components + 1, len(correlations)))
    WALK.launch_warps(
        count * len(correlations),
        BLOCK**2 * components * _EXP_FLOPS,
        sides=xp.ascontiguousarray(sides),
        coef=xp.ascontiguousarray(coef),
        correlations=correlations,
        prior=prior,
        vectors=count,
        width=width,
        steps=steps,
        totals=by_block,
    )
    totals = by_block.sum(axis=2)
    return Walk(steps, totals[:, :-1], totals[:, -1])
