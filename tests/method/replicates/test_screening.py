import numpy as np
import pytest
from numpy.testing import assert_allclose

from tarp_gpu import TARPClassifier, TARPRegressor
from tests import oracle


def probabilities(X, y, covariates=None, kind=TARPRegressor, **params):
    model = kind(n_replicates=2, calibration_cv=None, **params)
    return model.fit(X, y, covariates=covariates).inclusion_probabilities_


@pytest.mark.parametrize("p", [5, 300])
def test_q_is_the_scaled_correlation_to_the_default_power(small, p):
    X, y = small[0][:, :p], small[1]
    model, r = TARPRegressor(n_replicates=40).fit(X, y), oracle.correlations(X, y)
    assert model.delta_ == pytest.approx(oracle.default_delta(50, p))
    assert_allclose(model.inclusion_probabilities_, (r / r.max()) ** model.delta_, rtol=1e-9)
    assert all(r.argmax() in model.replicate(index).columns for index in range(40))


def test_the_users_utilities_count_by_their_size(small):
    utilities = np.random.default_rng(0).normal(size=300)
    q = probabilities(*small[:2], screening=list(utilities), delta=3)
    assert_allclose(q, (np.abs(utilities) / np.abs(utilities).max()) ** 3)


def test_holp(small):
    X, y = (oracle.standardise(values, values) for values in small[:2])
    utility = np.abs(X.T @ np.linalg.inv(X @ X.T + (50**0.5 + 300**0.5) * np.eye(50)) @ y)
    q = probabilities(*small[:2], screening="holp", delta=2)
    assert_allclose(q, (utility / utility.max()) ** 2, rtol=1e-7)


def test_reweighted(small):
    X, y = (oracle.standardise(values, values) for values in small[:2])
    w = np.full(300, 1 / 300)
    for _ in range(13):
        beta = w * (X.T @ np.linalg.inv(X * w @ X.T + 0.05 * np.eye(50)) @ y)
        w = np.abs(beta) / np.abs(beta).sum()
    q = probabilities(*small[:2], screening="reweighted")
    assert_allclose(q, np.minimum(1, 50 * w), atol=1e-9)


def test_screening_takes_the_covariates_out_of_both_sides(small):
    X, y = small[:2]
    C = np.c_[X[:, 7] + 5, X[:, 90] ** 2]
    y = y + 30 * C[:, 0]
    D = np.c_[np.ones(50), C]
    left = np.eye(50) - D @ np.linalg.pinv(D)
    r = oracle.correlations(left @ X, left @ y)
    r[7] = 0  # all that is left of it is rounding
    assert probabilities(X, y).argmax() == 7
    assert_allclose(probabilities(X, y, C, delta=1), r / r.max(), atol=1e-9)


def test_several_classes_screen_by_the_correlation_ratio(small):
    X, labels = small[0], np.digitize(small[1], [-5, 0, 4])
    between = sum((labels == k).sum() * (X[labels == k].mean(0) - X.mean(0)) ** 2 for k in range(4))
    ratio = between / X.var(axis=0)
    for names in ("abcd", "cadb"):
        q = probabilities(X, np.array(list(names))[labels], kind=TARPClassifier, delta=2)
        assert_allclose(q, ratio / ratio.max(), rtol=1e-9)
