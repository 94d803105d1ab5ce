"""One member of an ensemble, written out in full. The model must have a single setting."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve

from tarp_gpu.backends.base import Backend, unpack
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.family import Family
from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.designs import over_designs, row_spans
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, ensemble_of
from tarp_gpu.method.replicates.laplace import LaplacePosterior
from tarp_gpu.method.replicates.modes import Regressions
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


def describe(
    backend: Backend, model: Model[Ensemble], family: Family, index: int
) -> Replicate | LaplaceReplicate:
    if isinstance(family, ExponentialFamily):
        return _describe_laplace(backend, model, family, index)
    return _describe_gaussian(backend, model, index)


def projection_of(
    backend: Backend, model: Model[Ensemble], index: int
) -> tuple[np.ndarray, np.ndarray]:
    """The columns (p_gamma,) and the R (m, p_gamma) of one replicate."""
    batch, place = _locate(model, index)
    single = batch.replicates[place : place + 1]
    kept = np.flatnonzero(unpack(np, batch.bits, single.slots)[0])  # among the model's columns
    columns = model.linear.columns[kept]

    rows = ensemble_of(model).training
    if rows is None:
        x = Columns(backend, Dense(np.empty((0, len(kept)))), columns)  # R needs no row of X
    else:
        source = rows.unchanged(backend).subset(kept)
        mean = rows.mean[None, kept]
        inverse_sd = rows.inverse_sd[None, kept]
        x = Columns(backend, source, columns, mean=mean, inverse_sd=inverse_sd)

    basis = None
    if batch.basis is not None:
        basis = batch.basis[place : place + 1, : rank_of(model, index)]
    return columns, np.array(batch.projection.matrix(x, single, basis))


def rank_of(model: Model[Ensemble], index: int) -> int:
    """The m of one replicate. Principal components stop at the rank."""
    batch, place = _locate(model, index)
    if batch.basis is None:
        return int(batch.replicates.dims[place])
    return int(batch.basis[place].any(axis=1).sum())


def features(backend: Backend, model: Model[Ensemble], source: Source) -> Array:
    """Z (n, m) of a model with one replicate. If m is 0, it is a column of zeros."""
    n = source.shape[0]
    m = max(1, rank_of(model, 0))
    no_covariates = np.empty((0, n))
    z = backend.xp.empty((n, m))
    for rows in row_spans(backend, ensemble_of(model), n):
        (design,) = over_designs(backend, model, source, no_covariates, rows, _just_design)
        z[rows] = design[0, :m].T
    return z


def _just_design(batch: Batch, design: Array) -> Array:
    return design


def _locate(model: Model[Ensemble], index: int) -> tuple[Batch, int]:
    """A replicate's batch, and its place there."""
    ensemble = ensemble_of(model)
    for batch in ensemble.batches:
        places = np.flatnonzero(batch.replicates.slots == index // batch.copies)
        if len(places):
            return batch, int(places[0])
    raise IndexError(f"There is no replicate {index}: they are 0 to {ensemble.n_replicates - 1}.")


def _describe_gaussian(backend: Backend, model: Model[Ensemble], index: int) -> Replicate:
    columns, projection = projection_of(backend, model, index)
    batch, place = _locate(model, index)
    posterior = _posterior_with_factor(backend, model, batch)
    c = len(ensemble_of(model).units.covariate_mean)
    cut = c + len(projection)

    factor = posterior.factor[place, :cut, :cut]
    theta = np.linalg.solve(factor.T, posterior.whitened[place, :cut])
    shape = float(posterior.noise_shape[place])
    rate = float(posterior.noise_rate[place, 0])
    return Replicate(
        columns=columns,
        projection=projection,
        theta=theta[c:],
        theta_scale=rate / shape * _inverse(factor)[c:, c:],
        df=2 * shape,
        noise_shape=shape,
        noise_rate=rate,
        covariate_theta=theta[:c],
    )


def _posterior_with_factor(
    backend: Backend, model: Model[Ensemble], batch: Batch
) -> GaussianPosterior:
    posterior = _gaussian_posterior(batch)
    if posterior.factor is not None:
        return posterior
    # Predicting any one row computes the factor again.
    of_batch = replace(model, ensemble=replace(ensemble_of(model), batches=[batch]))
    row = Dense(np.zeros((1, model.linear.columns.max(initial=0) + 1)))
    covariates = model.linear.covariate_coef[:1].T
    return next(over_designs(backend, of_batch, row, covariates, slice(0, 1), _gaussian_posterior))


def _gaussian_posterior(batch: Batch, design: Array = None) -> GaussianPosterior:
    posterior = batch.posteriors[0]
    assert isinstance(posterior, GaussianPosterior)
    return posterior


def _describe_laplace(
    backend: Backend, model: Model[Ensemble], family: ExponentialFamily, index: int
) -> LaplaceReplicate:
    columns, projection = projection_of(backend, model, index)
    batch, place = _locate(model, index)
    posterior = batch.posteriors[0][place : place + 1]
    assert isinstance(posterior, LaplacePosterior)
    n_fixed = 1 + len(ensemble_of(model).units.covariate_mean)  # the intercept comes first
    cut = n_fixed + len(projection)

    mode = posterior.mode[0, :, :cut].copy()
    (factors,) = _all_factors(backend, family, posterior)
    covariance = np.array([_inverse(factor[:cut, :cut]) for factor in factors])
    responses = 0 if len(mode) == 1 else slice(None)  # a single response has no axis
    return LaplaceReplicate(
        columns=columns,
        projection=projection * posterior.gains[0, n_fixed:cut, None],
        theta=mode[responses, n_fixed:],
        theta_scale=covariance[responses, n_fixed:, n_fixed:],
        intercept=mode[responses, 0],
        covariate_theta=mode[responses, 1:n_fixed],
    )


def _all_factors(backend: Backend, family: ExponentialFamily, posterior: LaplacePosterior) -> Array:
    """(B, T, M, M), even of a posterior that has kept only the first response's."""
    if posterior.design is None:
        return posterior.factor
    regressions = Regressions(
        family=family,
        design=posterior.design,
        weights=posterior.weights[:, None],
        precision=posterior.precision[:, None],
    )
    return regressions.hessian_factor(backend, posterior.mode @ posterior.design)


def _inverse(factor: np.ndarray) -> np.ndarray:
    """(L L')^-1, from L."""
    if len(factor) == 0:
        return factor
    return cho_solve((factor, True), np.eye(len(factor)))
