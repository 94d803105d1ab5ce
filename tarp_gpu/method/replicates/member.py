"""One member of an ensemble, written out in full."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve

from tarp_gpu.backends.base import Backend, unpack
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.family import Family
from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.ensemble import Batch
from tarp_gpu.method.replicates.laplace import LaplacePosterior
from tarp_gpu.method.replicates.newton import Regressions
from tarp_gpu.method.replicates.prediction import over_designs, row_spans
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source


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


def projection_of(backend: Backend, model: Model, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the R of one replicate of a single-cell model."""
    batch, b = _locate(model, index)
    single, rows = batch.replicates[b : b + 1], model.ensemble and model.ensemble.training
    own = np.flatnonzero(unpack(np, batch.bits, single.slots)[0])
    columns, units = model.linear.columns[own], {}
    if rows:
        units = {"mean": rows.mean[None, own], "weight": rows.weight[None, own]}
    source = rows.unchanged(backend).subset(own) if rows else Dense(np.empty((0, len(own))))
    basis = None if batch.basis is None else batch.basis[b : b + 1, : rank_of(model, index)]
    matrix = batch.projection.matrix(Columns(backend, source, columns, **units), single, basis)
    return columns, np.array(matrix)


def rank_of(model: Model, index: int) -> int:
    """The m of a replicate. Principal components stop at the rank."""
    batch, b = _locate(model, index)
    basis = batch.basis
    return int(batch.replicates.dims[b] if basis is None else basis[b].any(axis=1).sum())


def features(backend: Backend, model: Model, source: Source) -> Array:
    """Z (n, m) of a model with one replicate. There is a column of zeros if m is 0."""
    assert model.ensemble is not None
    (n, _), m = source.shape, max(1, rank_of(model, 0))
    z = backend.xp.empty((n, m))
    for rows in row_spans(backend, model.ensemble, n):
        (design,) = over_designs(backend, model, source, np.empty((0, n)), rows, lambda _, d: d)
        z[rows] = design[0, :m].T
    return z


def describe(
    backend: Backend, model: Model, family: Family, index: int
) -> Replicate | LaplaceReplicate:
    assert model.ensemble is not None
    columns, projection = projection_of(backend, model, index)
    batch, b = _locate(model, index)
    posterior, f = batch.posteriors[0], len(model.ensemble.units.covariate_mean)
    if isinstance(posterior, GaussianPosterior):
        used = f + len(projection)
        factor = _gaussian_factor(backend, model, batch)[b, :used, :used]
        theta = np.linalg.solve(factor.T, posterior.whitened[b, :used])
        shape, rate = float(posterior.noise_shape[b]), float(posterior.noise_rate[b, 0])
        scale = rate / shape * _inverse(factor)[f:, f:]
        return Replicate(columns, projection, theta[f:], scale, 2 * shape, shape, rate, theta[:f])

    assert isinstance(posterior, LaplacePosterior)
    assert isinstance(family, ExponentialFamily)
    one, f, used = posterior[b : b + 1], f + 1, f + 1 + len(projection)
    factors = one.factor
    if one.design is not None:
        eta, weights, precision = (
            one.mode @ one.design,
            one.weights[:, None],
            one.precision[:, None],
        )
        factors = Regressions(family, one.design, weights, precision).hessian_factor(backend, eta)
    mode = one.mode[0, :, :used].copy()
    covariance = np.array([_inverse(factor[:used, :used]) for factor in factors[0]])
    fields = (mode[:, f:], covariance[:, f:, f:], mode[:, 0], mode[:, 1:f])
    scaled = projection * one.gains[0, f:used, None]
    return LaplaceReplicate(columns, scaled, *(v[0] if len(mode) == 1 else v for v in fields))


def _gaussian_factor(backend: Backend, model: Model, batch: Batch) -> np.ndarray:
    def factor(whole: Batch, design: Array = None) -> Array:
        return whole.posteriors[0].factor  # type: ignore[attr-defined]

    if factor(batch) is not None:
        return factor(batch)
    # Predicting any one row computes it again.
    assert model.ensemble is not None
    alone = replace(model, ensemble=replace(model.ensemble, batches=[batch]))
    row, covariates = Dense(model.linear.coef[:1]), model.linear.covariate_coef[:1].T
    return next(over_designs(backend, alone, row, covariates, slice(0, 1), factor))


def _locate(model: Model, index: int) -> tuple[Batch, int]:
    assert model.ensemble is not None
    for batch in model.ensemble.batches:
        for b in np.flatnonzero(batch.replicates.slots == index // batch.copies):
            return batch, int(b)
    last = model.ensemble.n_replicates - 1
    raise IndexError(f"There is no replicate {index}: they are 0 to {last}.")


def _inverse(factor: np.ndarray) -> np.ndarray:
    return cho_solve((factor, True), np.eye(len(factor))) if len(factor) else factor
