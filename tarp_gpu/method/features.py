"""The projected features Z on their own, for any other learner."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.ensemble import Ensemble, over_designs
from tarp_gpu.method.problem import Posterior, Prior
from tarp_gpu.method.replicate import rank_of
from tarp_gpu.sources.base import Array, Source


@dataclass(frozen=True)
class PointMass:
    """A posterior with all its mass at theta = 0."""

    def theta(self, backend: Backend, weights: np.ndarray) -> Array:
        return 0.0

    def predict(self, backend: Backend, design: Array) -> tuple[Array, Array]:
        zeros = backend.xp.zeros((design.shape[0], 1, design.shape[2]))
        return zeros[:, None], zeros


class NoRegression:
    """The family of a fit that only screens and projects."""

    gaussian: ClassVar[bool] = True

    def fit(self, backend: Backend, design: Array, y: Array, prior: Prior) -> Posterior:
        return PointMass()


def feature_count(ensemble: Ensemble) -> int:
    return max(1, rank_of(ensemble.groups[0].parts[0], 0))


def transform(backend: Backend, ensemble: Ensemble, source: Source) -> Array:
    """Z (n, m) of an ensemble with one replicate."""
    none = np.empty((0, source.shape[0]))
    (design,) = over_designs(backend, ensemble, source, none, lambda _, design: design)
    return backend.xp.ascontiguousarray(design[0, : feature_count(ensemble)].T)
