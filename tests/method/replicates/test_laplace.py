"""Logistic and Poisson replicates against a general optimiser and against MCMC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from tarp_gpu import TARPClassifier, TARPPoissonRegressor
from tarp_gpu.method import newton
from tests import oracle

KINDS = {"logistic": TARPClassifier, "poisson": TARPPoissonRegressor}


def design(r, X, reference):
    Z = oracle.standardise(X, reference)[:, r.columns] @ r.projection.T
    return np.c_[np.ones(len(X)), Z]


def respond(family, signal, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.poisson(np.exp(1 + signal)) if family == "poisson" else rng.binomial(1, expit(signal))
    )


@pytest.mark.parametrize("family", KINDS)
@pytest.mark.parametrize("projection", ["rp", "pcr", "very_sparse"])
def test_each_mode_equals_a_general_optimisers(small, family, projection):
    X, y, X_new, _ = small
    y = respond(family, y / y.std())
    model = KINDS[family](
        projection, n_replicates=6, prior_scale=2, calibration_cv=None, random_state=0
    )
    model.fit(X, y)
    eta = []
    for r in map(model.replicate, range(6)):
        mode = oracle.glm_mode(design(r, X, X), y, np.r_[1e-4, np.full(len(r.theta), 0.25)], family)
        assert_allclose(np.r_[r.intercept, r.theta], mode, atol=1e-8)
        eta.append(design(r, X_new, X) @ mode)
    if family == "poisson":
        assert_allclose(model.predict(X_new), np.exp(np.mean(eta, axis=0)), rtol=1e-7)
    else:
        assert_allclose(model.predict_proba(X_new)[:, 1], expit(np.mean(eta, axis=0)), rtol=1e-7)


def test_each_of_several_classes_has_its_own_mode_beside_a_covariate(small):
    X, labels = small[0], np.digitize(small[1], [-3, 3])
    C = np.random.default_rng(0).normal(size=(50, 1))
    r = TARPClassifier(n_replicates=2, random_state=0).fit(X, labels, covariates=C).replicate(1)
    D = np.c_[oracle.standardise(C, C), design(r, X, X)]
    for k in range(3):
        mode = oracle.glm_mode(
            D, labels == k, np.r_[1e-4, 1e-4, np.ones(D.shape[1] - 2)], "logistic"
        )
        assert_allclose(np.r_[r.covariate_theta[k], r.intercept[k], r.theta[k]], mode, atol=1e-7)


@pytest.mark.parametrize("family", KINDS)
def test_the_laplace_posterior_is_close_to_a_long_mcmc_run(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 8))
    y = respond(family, 0.7 * X[:, 0])
    model = KINDS[family](dimension=3, delta=0, n_replicates=1, calibration_cv=None, random_state=1)
    r = model.fit(X, y).replicate(0)
    D, precision = design(r, X, X), np.array([1e-4, 1, 1, 1])
    proposal = np.linalg.cholesky(np.linalg.inv(D.T @ D)) * (0.6 if family == "poisson" else 2)

    chains, kept = np.zeros((100, 4)), []
    density = oracle.glm_log_posterior(chains, D, y, precision, family)
    for _ in range(1200):
        moved = chains + rng.normal(size=chains.shape) @ proposal.T
        new = oracle.glm_log_posterior(moved, D, y, precision, family)
        accept = np.log(rng.random(100)) < new - density
        chains, density = np.where(accept[:, None], moved, chains), np.where(accept, new, density)
        kept.append(chains[:, 1:])
    draws, sd = np.concatenate(kept[400:]), np.sqrt(np.diag(r.theta_scale))
    assert_allclose((draws.mean(axis=0) - r.theta) / sd, 0, atol=0.15)
    assert_allclose((np.cov(draws.T) - r.theta_scale) / np.outer(sd, sd), 0, atol=0.1)


def test_failure_to_converge_warns(small, monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        TARPClassifier(n_replicates=2).fit(small[0], small[1] > 0)
