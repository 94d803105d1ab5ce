"""One member of an ensemble, written out in full."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve

from tarp_gpu.backends.base import Backend, unpack
from tarp_gpu.method.ensemble import Ensemble, Part, TrainingRows
from tarp_gpu.method.gaussian import GaussianPosterior
from tarp_gpu.method.laplace import LaplacePosterior
from tarp_gpu.method.projection import Screened
from tarp_gpu.method.tiles import Standardised
from tarp_gpu.sources.arrays import Dense


@dataclass(frozen=True)
class Replicate:
    """A Gaussian replicate, in standardised units. theta is t(df, theta, theta_scale)."""

    columns: np.ndarray  # (p_gamma,)
    projection: np.ndarray  # (m, p_gamma)
    theta: np.ndarray  # (m,)
    theta_scale: np.ndarray  # (m, m)
    df: float
    noise_shape: float
    noise_rate: float
    covariate_theta: np.ndarray  # (c,)


@dataclass(frozen=True)
class LaplaceReplicate:
    """A logistic or Poisson replicate, in standardised units, before any calibration.

    With more than two classes the last four fields have a leading axis over classes.
    """

    columns: np.ndarray  # (p_gamma,)
    projection: np.ndarray  # (m, p_gamma), scaled so that theta's prior is N(0, prior_scale^2 I)
    theta: np.ndarray  # (m,): the mode
    theta_scale: np.ndarray  # (m, m): its covariance
    intercept: np.ndarray
    covariate_theta: np.ndarray  # (c,)


def projection_of(
    backend: Backend, ensemble: Ensemble, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the R of one replicate of a single-cell ensemble."""
    (group,), kept = ensemble.groups, ensemble.kept
    part, b = _locate(ensemble, index)
    own = np.flatnonzero(unpack(np, group.bits, np.array([index]))[0])
    none = TrainingRows(Dense(np.empty((0, len(kept.columns)))), kept.mean, kept.weight)
    rows = ensemble.training or none
    x = Standardised(backend, rows.source.subset(own), rows.mean[own], rows.weight[own])
    basis = None if part.basis is None else part.basis[b : b + 1, : rank_of(part, b)]
    data = Screened(x, kept.columns[own], group.bits[:, own])
    return data.columns, np.array(group.projection.matrix(data, part.batch[b : b + 1], basis))


def rank_of(part: Part, b: int) -> int:
    """The m of a replicate. Principal components stop at the rank."""
    return int(part.batch.dims[b] if part.basis is None else part.basis[b].any(axis=1).sum())


def describe(backend: Backend, ensemble: Ensemble, index: int) -> Replicate | LaplaceReplicate:
    columns, projection = projection_of(backend, ensemble, index)
    part, b = _locate(ensemble, index)
    posterior, f = part.members[0].posterior, len(ensemble.units.covariate_mean)
    if isinstance(posterior, GaussianPosterior):
        used = f + len(projection)
        factor = posterior.factor[b, :used, :used]
        theta = np.linalg.solve(factor.T, posterior.whitened[b, :used])
        shape, rate = posterior.noise_shape, float(posterior.noise_rate[b, 0])
        scale = rate / shape * _inverse(factor)[f:, f:]
        return Replicate(columns, projection, theta[f:], scale, 2 * shape, shape, rate, theta[:f])

    assert isinstance(posterior, LaplacePosterior)
    f, used = f + 1, f + 1 + len(projection)
    mode = posterior.mode[b, :, :used].copy()
    covariance = np.array([_inverse(factor[:used, :used]) for factor in posterior.factor[b]])
    fields = (mode[:, f:], covariance[:, f:, f:], mode[:, 0], mode[:, 1:f])
    scaled = projection * posterior.gains[b, f:used, None]
    return LaplaceReplicate(columns, scaled, *(v[0] if len(mode) == 1 else v for v in fields))


def _locate(ensemble: Ensemble, index: int) -> tuple[Part, int]:
    for part in ensemble.groups[0].parts:
        for b in np.flatnonzero(part.batch.replicates == index // part.copies):
            return part, int(b)
    raise IndexError(f"There is no replicate {index}: they are 0 to {ensemble.n_replicates - 1}.")


def _inverse(factor: np.ndarray) -> np.ndarray:
    return cho_solve((factor, True), np.eye(len(factor))) if len(factor) else factor
