"""Classes, counts and features, on ordinary and on extreme responses."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench.data import counts, coverage, simulations
from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPPoissonRegressor,
    TARPProjection,
    TARPRegressor,
)
from tests import oracle

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*nearly equal the target")
classifiers = pytest.mark.parametrize("kind", [TARPClassifier, TARPClassifierCV])
QUICK = {"n_replicates": 10, "random_state": 0}


def clusters(sizes, distance, seed=0):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.random.default_rng(9).normal(size=(len(sizes), 200)) * distance
    return centres[labels] + np.random.default_rng(seed).normal(size=(len(labels), 200)), labels


@classifiers
@pytest.mark.parametrize("sizes", [(25, 25), (15, 15, 15, 15)])
def test_separable_classes_get_confident_but_finite_probabilities(kind, sizes):
    model, (X, labels) = kind(**QUICK).fit(*clusters(sizes, 3)), clusters(sizes, 3, seed=1)
    own = model.predict_proba(X)[np.arange(len(X)), labels]
    assert 0.85 < own.min() <= own.max() < 0.999
    scores = X @ model.coef_.T + model.intercept_
    assert_allclose(model.decision_function(X), scores.squeeze(), atol=1e-10)


@classifiers
@pytest.mark.parametrize("sizes", [(30, 30, 2), (40, 2), (2, 2), (30, 1), (95, 5)])
def test_rare_classes_do_better_than_their_base_rates(kind, sizes):
    with pytest.warns(match="training rows lack") if 1 in sizes else nullcontext():
        model, (X, labels) = kind(**QUICK).fit(*clusters(sizes, 1)), clusters(sizes, 1, seed=1)
    assert log_loss(labels, model.predict_proba(X)) < stats.entropy(sizes) + 0.02


@classifiers
def test_imbalanced_noise_predicts_the_base_rate(kind):
    model, (X, _) = kind(**QUICK).fit(*clusters((95, 5), 0)), clusters((95, 5), 0, seed=1)
    assert 0.02 < model.predict_proba(X)[:, 1].mean() < 0.09


@pytest.mark.parametrize(
    "names", [["z", "a", "m"], [7, -1, 3], [2.0, 0.0, 1.0], np.array([3, 1, 2], dtype=object)]
)
def test_renaming_the_classes_only_permutes_the_probabilities(names):
    X, labels = clusters((12, 15, 18), 0.2)
    model, renamed = (TARPClassifier(**QUICK).fit(X, y) for y in (labels, np.array(names)[labels]))
    assert_array_equal(renamed.predict(X), np.array(names)[model.predict(X)])
    assert_allclose(
        renamed.predict_proba(X), model.predict_proba(X)[:, np.argsort(names)], atol=1e-6
    )


def test_boolean_and_categorical_labels_with_groups():
    X, labels = clusters((20, 20), 1)
    for y in (labels > 0, pd.Series(np.array(["ALL", "AML"])[labels], dtype="category")):
        model = TARPClassifier(**QUICK).fit(X, y, groups=np.arange(40) // 2)
        assert_array_equal(model.predict(X), y)


@pytest.mark.parametrize(
    ("kind", "y", "message"),
    [
        (TARPClassifier, ["a"] * 4, "only one class, 'a'"),
        (TARPClassifierCV, [0.5, 1, 2, 3], "continuous"),
        (TARPClassifier, ["a", None, "b", "b"], "row 1"),
        (TARPPoissonRegressor, [1, 0, -2, 3], "negative.*-2 at row 2"),
    ],
)
def test_an_impossible_response_is_named(kind, y, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(np.eye(4), y)


@pytest.mark.parametrize("log_mean", [-2, 1, 15])
@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_count_intervals_are_whole_and_cover(log_mean, projection):
    X, y, X_new, y_new = counts(2, 150, 600, seed=0, log_mean=log_mean)
    model = TARPPoissonRegressor(projection, n_replicates=20, random_state=0).fit(X, y)
    ends, mean = model.predict_interval(X_new), model.predict(X_new)
    assert_array_equal(ends, np.abs(np.rint(ends)))
    assert coverage(ends, y_new) > 0.84
    assert 0.5 < mean.mean() / y_new.mean() < 1.5
    assert_allclose(mean, np.exp(X_new @ model.coef_ + model.intercept_))


def test_uncalibrated_count_intervals_approach_the_poisson_quantiles():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 1))
    model = TARPPoissonRegressor("pcr", calibration_cv=None, **QUICK)
    model.fit(X, rng.poisson(np.exp(4 + X[:, 0] / 2)))
    exact = np.transpose(stats.poisson.interval(0.9, np.exp(4 + X[:50, 0] / 2)))
    assert_allclose(model.predict_interval(X[:50]), exact, atol=2)


@pytest.mark.parametrize("calibration_cv", [5, None])
def test_all_zero_counts_predict_zero(small, calibration_cv):
    model = TARPPoissonRegressor(calibration_cv=calibration_cv, **QUICK).fit(small[0], np.zeros(50))
    assert model.predict(small[2]).max() < 1e-3
    assert model.predict_interval(small[2]).max() <= 1


@pytest.mark.parametrize("projection", ["rp", "pcr", "very_sparse"])
def test_the_transformer_gives_the_first_replicates_features(small, projection):
    X, y, X_new, _ = small
    features = TARPProjection(projection, random_state=2).fit(X, y)
    r = TARPRegressor(projection, n_replicates=1, random_state=2).fit(X, y).replicate(0)
    assert_array_equal(features.columns_, r.columns)
    assert_allclose(features.components_, r.projection, atol=1e-10)
    expected = oracle.standardise(X_new, X)[:, r.columns] @ r.projection.T
    assert_allclose(features.transform(X_new), expected, atol=1e-9)


def test_the_transformer_tells_classes_from_numbers():
    X, labels = clusters((10, 10, 10), 0.3)

    def q(y, **params):
        return TARPProjection(**params).fit(X, y).inclusion_probabilities_

    assert_allclose(q(labels), q(np.array(["b", "c", "a"])[labels]))
    assert_allclose(q(labels, target_type="continuous"), q(labels + 0.5))
    assert not np.allclose(q(labels), q(labels + 0.5))


def test_ensembles_of_projections_serve_a_forest_and_a_gaussian_process():
    X, y, X_new, y_new = next(simulations(2, 150, 1000, 1))
    forest = make_pipeline(TARPProjection("pcr"), RandomForestRegressor(15))
    bagged = BaggingRegressor(forest, n_estimators=8, bootstrap=False, random_state=0).fit(X, y)
    assert len({member[0].n_components_ for member in bagged.estimators_}) > 1
    assert bagged.score(X_new, y_new) > 0.7

    process = GaussianProcessRegressor(RBF(30), alpha=0.02, optimizer=None, normalize_y=True)
    members = [
        (str(seed), make_pipeline(TARPProjection(random_state=seed), StandardScaler(), process))
        for seed in range(8)
    ]
    assert VotingRegressor(members).fit(X, y).score(X_new, y_new) > 0.85
