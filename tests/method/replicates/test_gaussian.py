"""The regression against the plain-inverse oracle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from tarp_gpu import TARPRegressor
from tests import oracle

TIGHT = {"rtol": 1e-8, "atol": 1e-10}


@pytest.mark.parametrize("projection", ["rp", "pcr", "very_sparse"])
@pytest.mark.parametrize("seed", range(8))
def test_every_replicate_and_their_mixture_equal_a_plain_inverse(projection, seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(4, 60), int(rng.choice([1, 3, 30, 400]))
    X = rng.normal(size=(n + 6, p)) * rng.uniform(0.1, 10, p) + rng.normal(size=p)
    X, X_new, y = X[:n], X[n:], X[:n, 0] + rng.normal(3, 2, n)
    tau, a, b, delta = rng.uniform(0.1, 3, 4)
    model = TARPRegressor(
        projection,
        delta=delta,
        n_replicates=35,
        prior_scale=tau,
        noise_prior=(a, b),
        calibration_cv=None,
        random_state=seed,
    ).fit(X, y)
    fits = []
    for r, fit in oracle.members(model, X, y, X_new, tau, a, b):
        assert_allclose(r.theta, fit["mu"], **TIGHT)
        assert_allclose(r.theta_scale, fit["scale"], **TIGHT)
        noise = fit["df"], fit["df"] / 2, fit["s2"] * fit["df"] / 2
        assert_allclose((r.df, r.noise_shape, r.noise_rate), noise, **TIGHT)
        fits.append(fit)
    mean, sd, ends = oracle.mixture(fits, y, 0.8)
    assert_allclose(model.predict(X_new, return_std=True), (mean, sd), **TIGHT)
    assert_allclose(X_new @ model.coef_ + model.intercept_, mean, **TIGHT)
    assert_allclose(model.predict_interval(X_new, 0.8), ends, **TIGHT)


@pytest.mark.parametrize(("delta", "dimension"), [(0.5, "auto"), (6, "auto"), (0, 9), (1, 500)])
def test_pcr_takes_the_leading_right_singular_vectors(small, delta, dimension):
    X, y = small[:2]
    model = TARPRegressor("pcr", delta=delta, dimension=dimension, n_replicates=6, random_state=0)
    model.fit(X, y)
    for r in map(model.replicate, range(6)):
        kept, m = oracle.standardise(X, X)[:, r.columns], len(r.projection)
        if dimension != "auto":
            assert m == min(dimension, np.linalg.matrix_rank(kept))
        assert_allclose(np.abs(r.projection @ np.linalg.svd(kept)[2][:m].T), np.eye(m), atol=1e-8)


def test_pcr_of_every_component_and_column_is_ridge(small):
    X, y, X_new, _ = small
    model = TARPRegressor("pcr", delta=0, dimension=50, prior_scale=0.1, calibration_cv=None)
    Xs, Ns = oracle.standardise(X, X), oracle.standardise(X_new, X)
    fit = oracle.gaussian(Xs, oracle.standardise(y, y), Ns, 100.0)
    assert_allclose(model.fit(X, y).predict(X_new), oracle.mixture([fit], y, 0.9)[0], **TIGHT)
    assert_allclose(model.sample_y(X_new, 4000, 0).mean(axis=1), model.predict(X_new), atol=0.5)


def test_calibration_repeats_the_whole_fit_on_each_fold(small):
    X, y, X_new, _ = small
    folds, scores, errors = KFold(5), [], []
    for train, test in folds.split(X):
        part = TARPRegressor(n_replicates=20, calibration_cv=None, random_state=3)
        part.fit(X[train], y[train])
        fits = [fit for _, fit in oracle.members(part, X[train], y[train], X[test])]
        mean, sd, _ = oracle.mixture(fits, y[train], 0.9)
        scores.extend(np.abs(y[test] - mean) / sd)
        errors.extend(y[test] - mean)
    model = TARPRegressor(n_replicates=30, calibration_cv=folds, random_state=3).fit(X, y)
    fits = [fit for _, fit in oracle.members(model, X, y, X_new)]
    mean, sd, paper = oracle.mixture(fits, y, 0.9)
    half = sd * np.sort(scores)[45]  # the ceil(51 x 0.9)-th
    assert_allclose(model.predict_interval(X_new).T, (mean - half, mean + half), **TIGHT)
    assert_allclose(model.predict_interval(X_new, kind="paper"), paper, **TIGHT)
    inflation = np.sqrt(np.mean(np.square(scores)))
    assert_allclose(model.predict(X_new, return_std=True)[1], sd * inflation, **TIGHT)
    assert_allclose(model.oof_loss_, np.mean(np.square(errors)), **TIGHT)


@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_samples_have_the_mixtures_joint_moments(small, projection):
    X, y, X_new, _ = small
    X_new = 3 * X_new[[0, 0, 1]]  # a repeated row shares all of theta's uncertainty
    model = TARPRegressor(projection, n_replicates=5, random_state=0).fit(X, y)
    fits = [fit for _, fit in oracle.members(model, X, y, X_new)]
    within = np.mean([fit["new"] * fit["df"] / (fit["df"] - 2) for fit in fits], axis=0)
    covariance = (within + np.cov([fit["loc"] for fit in fits], rowvar=False, ddof=0)) * y.var(
        ddof=1
    )
    draws = model.sample_y(X_new, 200_000, random_state=1)
    assert_allclose(draws.mean(axis=1), model.predict(X_new), atol=0.02 * covariance.max() ** 0.5)
    assert_allclose(np.cov(draws), covariance, atol=0.02 * covariance.max())
    assert np.array_equal(model.sample_y(X_new, 4, 7), model.sample_y(X_new, 4, 7))


@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_covariates_join_every_replicate_with_a_wide_prior(small, projection):
    X, y, X_new, _ = small
    C, C_new = np.split(np.random.default_rng(1).normal(50, 10, (70, 2)), [50])
    y = y + C @ [2.0, -1.0]
    model = TARPRegressor(projection, n_replicates=5, random_state=0).fit(X, y, covariates=C)
    fits = []
    for r in map(model.replicate, range(5)):
        D, D_new = (
            np.c_[oracle.standardise(c, C), oracle.standardise(x, X)[:, r.columns] @ r.projection.T]
            for c, x in ((C, X), (C_new, X_new))
        )
        precision = np.r_[1e-4, 1e-4, np.ones(len(r.theta))]
        fits.append(oracle.gaussian(D, oracle.standardise(y, y), D_new, precision))
        assert_allclose(np.r_[r.covariate_theta, r.theta], fits[-1]["mu"], **TIGHT)
    mean, _, ends = oracle.mixture(fits, y, 0.9)
    assert_allclose(X_new @ model.coef_ + C_new @ model.covariate_coef_ + model.intercept_, mean)
    assert_allclose(model.predict(X_new, covariates=C_new), mean, **TIGHT)
    assert_allclose(model.predict_interval(X_new, kind="paper", covariates=C_new), ends, **TIGHT)
    assert_allclose(model.covariate_coef_, [2, -1], atol=0.2)
