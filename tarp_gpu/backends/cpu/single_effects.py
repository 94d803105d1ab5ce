"""A sum of single effects. `Backend`, in `base.py`, has the contract."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import Effects, EffectsPrior, Equations

_TINY = np.finfo(np.float64).tiny  # for a constant y


def single_effects(equations: Equations, noise: np.ndarray, prior: EffectsPrior) -> Effects:
    matrices, sides, _ = equations
    sizes = prior.variance * matrices.diagonal(axis1=1, axis2=2)
    shrunk = prior.variance / (1 + sizes)
    costs = sides.shape[1] / 2 * np.log1p(sizes)

    left = sides.copy()
    means, explained = np.zeros((2, prior.effects, *sides.shape))  # and M times those
    chances = np.zeros((prior.effects, *sizes.shape))
    for effect in prior.rounds * list(range(prior.effects)):
        left += explained[effect]
        logs = shrunk * (left * left).sum(axis=1) / (2 * noise[:, None] + _TINY) - costs
        peak = logs.max(axis=1, keepdims=True, initial=0)
        odds = prior.odds * np.exp(logs - peak)
        chances[effect] = odds / (odds.sum(axis=1, keepdims=True) + np.exp(-peak) + _TINY)
        means[effect] = (chances[effect] * shrunk)[:, None] * left
        explained[effect] = means[effect] @ matrices
        left -= explained[effect]
    return Effects(means.sum(axis=0), 1 - (1 - chances).prod(axis=0))
