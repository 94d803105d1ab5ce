"""What classes and counts have in common: a likelihood with a canonical link."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from tarp_gpu.method.family import WIDE_PRECISION
from tarp_gpu.method.folds import Folds
from tarp_gpu.sources.base import Array


class ExponentialFamily(ABC):
    """The log likelihood is y eta - b(eta). Each of a trait's responses is fitted on its own."""

    intercept: ClassVar[bool] = True
    prior_sd: ClassVar[float]  # of a typical row's linear predictor, at prior_scale = 1

    @abstractmethod
    def cumulant(self, xp: Any, eta: Array) -> Array:
        """b(eta)."""

    @abstractmethod
    def moments(self, xp: Any, eta: Array) -> tuple[Array, Array]:
        """The mean b'(eta) and the variance b''(eta)."""

    @abstractmethod
    def start(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Intercepts from which to search, for responses with these sums over this many rows."""

    def df(self, n: float) -> None:
        return None

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        return np.full(folds.fixed.shape[:2], WIDE_PRECISION)
