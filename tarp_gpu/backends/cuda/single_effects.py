"""Launches single_effects.cu. `Backend`, in `base.py`, has the contract."""

from __future__ import annotations

from typing import Any

from tarp_gpu.backends.base import Effects, EffectsPrior, Equations
from tarp_gpu.backends.cuda.kernels import SINGLE_EFFECTS
from tarp_gpu.sources.base import Array


def single_effects(xp: Any, equations: Equations, noise: Array, prior: EffectsPrior) -> Effects:
    count, responses, width = equations.sides.shape
    assert width <= SINGLE_EFFECTS.constant("THREADS")
    effects = Effects(xp.empty((count, responses, width)), xp.empty((count, width)))
    SINGLE_EFFECTS.launch(
        count,
        2 * prior.rounds * prior.effects * responses * width**2,
        matrices=equations.matrices,
        sides=xp.ascontiguousarray(equations.sides),
        noise=noise,
        prior=prior._replace(odds=xp.ascontiguousarray(prior.odds)),
        responses=responses,
        width=width,
        scratch=xp.empty((count, 2 + prior.effects, responses, width)),
        coef=effects.coef,
        inclusion=effects.inclusion,
    )
    return effects
