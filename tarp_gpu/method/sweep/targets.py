"""A trait's y on each fold, with the intercept and the covariates integrated out. On the host."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.standardising import centred


class FixedPart(NamedTuple):
    """What the intercept and the covariates add to each cell."""

    means: np.ndarray  # (F, C, T, 1)
    slopes: np.ndarray  # (F, C, T, c): for the fold's centred covariates


@dataclass(frozen=True)
class Targets:
    """What is left is a plain ridge regression of A y on A X.

    A multiplies a vector by the roots of the row weights, and then takes U'U of it away. That
    removes its mean, and all that the covariates' prior lets them explain.
    """

    y: np.ndarray  # (F, T, n)
    size: float  # the sum of the weights of all rows
    mean_weight: float  # of the rows that have any
    noise: float  # multiplies every penalty on X
    roots: np.ndarray  # (F, n): of the row weights
    basis: np.ndarray  # (F, 1 + c, n): U
    covariates: np.ndarray  # (F, c, n), centred
    smoother: np.ndarray  # (F, c, n): takes a response to its coefficients for those

    @classmethod
    def of(
        cls,
        y: np.ndarray,  # (F or 1, T, n)
        weights: np.ndarray,  # (F, n)
        covariates: np.ndarray,  # (c, n)
        precision: np.ndarray,  # (F, c): of the covariates' prior, in units of the noise's
        noise: float,
    ) -> Targets:
        roots = np.sqrt(weights)[:, None]
        prior_sds = precision[:, :, None] ** -0.5
        _, deviations = centred(covariates[None], weights)
        left, lengths, right = np.linalg.svd(deviations * roots * prior_sds, full_matrices=False)
        # Of y along each singular direction, the covariates leave this share unexplained.
        unexplained = 1 / (1 + lengths[:, :, None] ** 2)
        smoother = prior_sds * (left @ (lengths[:, :, None] * unexplained * right)) * roots
        mean_direction = roots / np.linalg.norm(roots, axis=2, keepdims=True)
        covariate_directions = np.sqrt(1 - np.sqrt(unexplained)) * right
        size = round(float(weights[0].sum()), 6)  # so that rounding cannot move a whole n
        return cls(
            y=np.broadcast_to(y, (len(weights), *y.shape[1:])),
            size=size,
            mean_weight=size / np.count_nonzero(weights[0]),
            noise=noise,
            roots=roots[:, 0],
            basis=np.concatenate([mean_direction, covariate_directions], axis=1),
            covariates=deviations,
            smoother=smoother,
        )

    def __len__(self) -> int:
        return len(self.roots)

    def __getitem__(self, folds: slice | np.ndarray) -> Targets:
        return replace(
            self,
            y=self.y[folds],
            roots=self.roots[folds],
            basis=self.basis[folds],
            covariates=self.covariates[folds],
            smoother=self.smoother[folds],
        )

    def all_but_y(self) -> Hashable:
        """Equal for targets whose equations have the same matrices."""
        return self.size, self.roots.tobytes(), self.basis.tobytes()

    @classmethod
    def as_responses(cls, alike: Sequence[Targets]) -> Targets:
        """Those of several traits, as one with all their responses."""
        return replace(alike[0], y=np.concatenate([targets.y for targets in alike], axis=1))

    @classmethod
    def as_folds(cls, alike: Sequence[Targets]) -> Targets:
        """Those of several traits, as one with every trait's first fold, then every second..."""
        repeated = alike[0][np.arange(len(alike[0])).repeat(len(alike))]
        return replace(repeated, y=interleaved([targets.y for targets in alike]))

    def by_cell(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        """(F, C, T, k), from the results (B, C T, k) of consecutive batches of folds."""
        joined = np.concatenate(batches)
        return joined.reshape(len(joined), -1, self.y.shape[1], joined.shape[2])

    def fixed_part(self, fitted: np.ndarray) -> FixedPart:
        """What completes X's part (F, C, T, n) of the fitted values."""
        residuals = self.y[:, None] - fitted
        weights = self.roots**2
        shares = weights / weights.sum(axis=1, keepdims=True)
        return FixedPart(
            means=residuals @ shares[:, None, :, None],
            slopes=residuals @ self.smoother.swapaxes(1, 2)[:, None],
        )

    def predictions(self, fitted: np.ndarray) -> np.ndarray:
        """(F, C, T, n): X's part of the fitted values, with the fixed part added."""
        means, slopes = self.fixed_part(fitted)
        return fitted + means + slopes @ self.covariates[:, None]


def interleaved(by_trait: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays (F, ...) as one, in the order of `Targets.as_folds`."""
    return np.stack(by_trait, axis=1).reshape(-1, *by_trait[0].shape[1:])
