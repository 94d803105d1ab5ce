"""`Backend.walk`, whose contract is in `base.py`. All blocks take each step together."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import BLOCK, MixturePrior, Walk


def walk(
    sides: np.ndarray, coef: np.ndarray, correlations: np.ndarray, prior: MixturePrior
) -> Walk:
    count, width = sides.shape
    padding = (0, 0), (0, -width % BLOCK)
    sides, coef = (np.pad(a, padding).reshape(count, -1, BLOCK) for a in (sides, coef))
    log_odds, gains, shrinkage = (array.T[:, :, None] for array in prior[:3])
    sizes = prior.sizes[:, None]
    left = sides.copy()
    steps = np.zeros(sides.shape)
    chances = np.zeros((len(gains), *sides.shape[:2]))
    for j in range(BLOCK):
        exists = np.arange(j, BLOCK * len(correlations), BLOCK) < width
        b = left[:, :, j] + sizes * coef[:, :, j]
        logs = log_odds + gains * b**2
        odds = np.exp(logs - logs.max(axis=0))
        odds *= exists / odds.sum(axis=0)
        chances += odds
        steps[:, :, j] = b * (odds * shrinkage).sum(axis=0) - coef[:, :, j]
        left -= (sizes * steps[:, :, j])[:, :, None] * correlations[:, j]
    curvature = (steps * (sides - left)).sum(axis=(1, 2))
    return Walk(steps.reshape(count, -1)[:, :width], chances.sum(axis=2).T, curvature)
