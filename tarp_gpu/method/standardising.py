"""Standard units for y and the covariates. The backends measure those of X's columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Units:
    """The units of one fold. For several, each array has a leading axis over them."""

    y_mean: np.ndarray  # ()
    y_scale: np.ndarray  # ()
    covariate_mean: np.ndarray  # (c,)
    covariate_weight: np.ndarray  # (c,): 1 / sd, or 0 for a constant one
    intercept: bool  # a family that fits one leaves y as it is

    @classmethod
    def of(
        cls,
        y: np.ndarray,  # (F, T, n)
        covariates: np.ndarray,  # (c, n)
        weights: np.ndarray,  # (F, n)
        whole: np.ndarray,  # (F,): the fold that has all the rows of each one's trait
        intercept: bool,
    ) -> Units:
        if intercept:
            y_mean = np.zeros(len(y))
            y_scale = np.ones(len(y))
        else:
            means, scales = mean_and_scale(y[:, :1], weights)
            y_mean = means[:, 0]
            y_scale = scales[:, 0]
            # A fold whose y is constant still needs a scale on which to be wrong.
            y_scale = np.where(y_scale > 0, y_scale, y_scale[whole])
        covariate_mean, covariate_scale = mean_and_scale(covariates[None], weights)
        return cls(
            y_mean=y_mean,
            y_scale=y_scale,
            covariate_mean=covariate_mean,
            covariate_weight=reciprocal(covariate_scale),
            intercept=intercept,
        )

    def __getitem__(self, folds: Any) -> Units:
        return Units(
            y_mean=self.y_mean[folds],
            y_scale=self.y_scale[folds],
            covariate_mean=self.covariate_mean[folds],
            covariate_weight=self.covariate_weight[folds],
            intercept=self.intercept,
        )

    def response(self, y: np.ndarray) -> np.ndarray:
        """y (..., T, n) in these units."""
        return (y - self.y_mean[..., None, None]) * reciprocal(self.y_scale)[..., None, None]

    def fixed(self, covariates: np.ndarray) -> np.ndarray:
        """The rows that lead every design: ones for any intercept, then the covariates (c, n)."""
        standard = (covariates - self.covariate_mean[..., None]) * self.covariate_weight[..., None]
        fold_axes = standard.shape[:-2]
        n_intercepts = 1 if self.intercept else 0
        ones = np.ones((*fold_axes, n_intercepts, covariates.shape[1]))
        return np.concatenate([ones, standard], axis=-2)


def centred(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means (F, k) of values (F or 1, k, n) on folds (F, n), and the deviations (F, k, n)."""
    n_folds = len(weights)
    values = np.broadcast_to(values, (n_folds, *values.shape[1:]))
    # Shifted first by one of its own values, a constant gets that very mean, and deviations of 0.
    first_rows = (weights > 0).argmax(axis=1)
    anchors = values[np.arange(n_folds), :, first_rows][:, :, None]
    shifted = values - anchors
    offsets = shifted @ (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    means = (anchors + offsets)[:, :, 0]
    return means, shifted - offsets


def mean_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the sds, each (F, k), of values (F or 1, k, n). The divisor is n - 1."""
    means, deviations = centred(values, weights)
    squares = (deviations**2 @ weights[:, :, None])[:, :, 0]
    sizes = weights.sum(axis=1, keepdims=True)
    return means, np.sqrt(squares / (sizes - 1))


def reciprocal(scale: np.ndarray) -> np.ndarray:
    """1 / scale, and 0 for 0."""
    return np.divide(1.0, scale, out=np.zeros(np.shape(scale)), where=scale > 0)


def held_in(values: np.ndarray) -> np.ndarray:
    """(..., n), with the largest one or two, or 1%, at most three times the next in size."""
    n = values.shape[-1]
    place = n - 1 - max(1 + (n >= 40), n // 100)
    if n < 12:
        return values
    limit = 3 * np.partition(np.abs(values), place)[..., place, None]
    limit = np.where(limit > 0, limit, np.inf)
    return np.clip(values, -limit, limit)
