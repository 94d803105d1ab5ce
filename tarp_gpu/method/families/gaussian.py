"""The conjugate posterior of a Gaussian response.

With A = Z'Z + I / tau^2 = L L' and w = L^-1 Z'y, the factor and w for a smaller m are leading
parts of those for a larger one. So one factorisation serves every dimension in a sweep.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tarp_gpu.backends.base import Backend, Replicates, used_rows
from tarp_gpu.method.calibration import Scores, paper_half_width
from tarp_gpu.method.families import WIDE_PRECISION
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.problem import Folds
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class GaussianPosterior:
    cells: np.ndarray  # (C,)
    cuts: np.ndarray  # (B, C)
    factor: Array  # (B, M, M): L, or None where it is computed again when needed
    whitened: Array  # (B, M): w
    noise_rate: Array  # (B, C)
    noise_shape: np.ndarray  # (B,)
    precision: np.ndarray | None  # (M,): of the prior. Only needed without the factor

    def __getitem__(self, replicates: slice) -> GaussianPosterior:
        names = "cuts", "factor", "whitened", "noise_rate", "noise_shape"
        own = {name: v for name in names if (v := getattr(self, name)) is not None}
        return replace(self, **{name: values[replicates] for name, values in own.items()})

    def trimmed(self) -> GaussianPosterior:
        used = slice(self.cuts.max())
        factor = None if self.factor is None else np.ascontiguousarray(self.factor[:, used, used])
        precision = None if self.precision is None else self.precision[used]
        whitened = np.ascontiguousarray(self.whitened[:, used])
        return replace(self, factor=factor, whitened=whitened, precision=precision)

    def theta(self, backend: Backend, shares: np.ndarray) -> Array:
        weights = backend.asarray((shares[:, None] @ used_rows(self.cuts, self.order))[:, 0])
        sides = (weights * self.whitened)[:, :, None]
        return backend.solve_triangular(self.factor, sides, transpose=True).transpose(0, 2, 1)

    def predict(
        self, backend: Backend, design: Array, rows: np.ndarray | None
    ) -> tuple[Array, Array]:
        factor, whitened, rate = map(backend.asarray, (self.factor, self.whitened, self.noise_rate))
        locations, leverages = backend.forecast(factor, whitened, self.cuts, design, rows)
        noise = rate / backend.asarray(self.noise_shape[:, None] - 1)  # E[sigma^2]
        return locations[:, :, None], noise[:, :, None] * (1 + leverages)

    def refactored(
        self, backend: Backend, design: Array, batch: Replicates, weights: np.ndarray
    ) -> GaussianPosterior:
        """With its factor, from the training rows' design and weights (1, n)."""
        assert self.precision is not None
        found = backend.regress(design, batch, weights, weights, self.precision, self.cuts, 0.0)
        return replace(self, factor=found[0])

    @property
    def order(self) -> int:
        return self.whitened.shape[1]


@dataclass(frozen=True)
class Gaussian:
    """theta | sigma^2 ~ N(0, tau^2 sigma^2 I), and sigma^2 ~ InvGamma(shape, rate)."""

    intercept: ClassVar[bool] = False
    shape: float
    rate: float

    def fit(
        self,
        backend: Backend,
        design: Array,
        batch: Replicates,
        folds: Folds,
        cells: np.ndarray,
        cuts: np.ndarray,
        scale: float,
    ) -> GaussianPosterior:
        is_fixed = np.arange(cuts.max()) < folds.fixed.shape[1]
        precision = np.where(is_fixed, WIDE_PRECISION, scale**-2.0)
        factor, whitened, rate = backend.regress(
            design, batch, folds.weights, folds.first_response, precision, cuts, self.rate
        )
        shape = folds.sizes[batch.folds] / 2 + self.shape
        return GaussianPosterior(cells, cuts, factor, whitened, rate, shape, precision)

    def fixed_precision(self, folds: Folds) -> np.ndarray:
        return np.full(folds.fixed.shape[:2], WIDE_PRECISION)

    def df(self, n: float) -> float:
        return n + 2 * self.shape

    def losses(self, held_out: HeldOut, calibrated: bool = False) -> np.ndarray:
        return (held_out.y[0] - held_out.cells.mean[:, 0]) ** 2

    def calibrate(self, model: Model, held_out: HeldOut | None) -> Model:
        """A score is |error| / sd^power. A constant y has no error or spread, and scores 0."""
        if held_out is None:
            return model
        (squares,), (variance,) = self.losses(held_out), held_out.cells.variance
        loss = held_out.average(squares)
        if model.ensemble is None:
            model, variance = replace(model, spread=loss**0.5), np.full_like(variance, loss)
        sd = variance ** (model.sd_power / 2)
        scores = np.divide(np.sqrt(squares), sd, out=np.zeros_like(sd), where=sd > 0)
        scores *= _spurious_shrinkage(model, held_out, held_out.average(scores**2))
        return replace(model, scores=Scores.of(scores, held_out.weights), loss=loss)


def _spurious_shrinkage(model: Model, held_out: HeldOut, mean_square: float) -> float:
    """How much smaller the final "pcr" fit's sd is than its folds', for no gain in accuracy.

    With almost no noise, the sd is far above the real errors: it is the prior's rate over sqrt(n).
    """
    batches = model.ensemble.batches if model.ensemble and model.sd_power == 1 else []
    if not batches or batches[0].basis is None or model.df is None:
        return 1.0
    left_out = held_out.weights.sum() / (held_out.fold.max() + 1)
    return (model.df / max(model.df - left_out, 1)) ** max(0.0, 0.5 - mean_square)


def sd(model: Model, predictive: Predictive) -> np.ndarray:
    """(n,): of new responses, calibrated if the model is."""
    (variance,) = predictive.variance
    if model.scores is not None:
        variance = variance**model.sd_power * model.scores.mean_square()
    return np.sqrt(variance)


def interval(model: Model, predictive: Predictive, score: float | None, level: float) -> np.ndarray:
    """(n, 2): the responses whose score is at most this one, or without one the paper's."""
    if score is None:
        assert model.df is not None
        half = paper_half_width(predictive, model.df, level)
    else:
        half = score * predictive.variance[0] ** (model.sd_power / 2)
    return predictive.mean[0, 0, :, None] + half[:, None] * [-1, 1]
