"""Several traits at once."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone

import tarp_gpu
from tarp_gpu import TARPRegressor, TARPRegressorCV
from tests.sources.models import Counted

QUICK = {"n_replicates": 5, "random_state": 2}
MODELS = {
    "rp": TARPRegressor(**QUICK),
    "pcr": TARPRegressor("pcr", delta=0.5, calibration_cv=3, **QUICK),
    "holp": TARPRegressor(screening="holp", calibration_cv=2, **QUICK),
    "grid": TARPRegressorCV({"projection": ["rp", "pcr"], "delta": [1, 3]}, 3, **QUICK),
    "default": TARPRegressorCV(**QUICK),
}


@pytest.fixture
def traits(small):
    X, y, X_new, _ = small
    rng = np.random.default_rng(0)
    Y = np.c_[y, 100 + X[:, 5] + rng.normal(size=50), rng.normal(size=50), X[:, 200] * 1e-3]
    Y[rng.permutation(50)[:14], 1] = Y[:9, 3] = np.nan
    return X, Y, X_new


@pytest.mark.parametrize("with_extras", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_each_trait_is_its_own_fit_on_its_measured_rows(traits, name, with_extras):
    (X, Y, X_new), rng = traits, np.random.default_rng(1)
    given = {"sample_weight": rng.uniform(0.5, 2, 50), "covariates": rng.normal(size=(50, 2))}
    given, new = (given, {"covariates": rng.normal(size=(20, 2))}) if with_extras else ({}, {})
    together = clone(MODELS[name]).fit(X, Y, **given)
    (means, sds), ends = (
        together.predict(X_new, True, **new),
        together.predict_interval(X_new, **new),
    )
    assert ends.shape == (20, 4, 2)
    for k, rows in enumerate(~np.isnan(Y.T)):
        alone = clone(MODELS[name]).fit(
            X[rows], Y[rows, k], **{n: v[rows] for n, v in given.items()}
        )
        close = {"atol": 1e-9 * np.nanstd(Y[:, k]), "rtol": 1e-9}
        assert_allclose([means[:, k], sds[:, k]], alone.predict(X_new, True, **new), **close)
        assert_allclose(ends[:, k], alone.predict_interval(X_new, **new), **close)
        assert_allclose(together.coef_[k], alone.coef_, **close)
        assert together.oof_loss_[k] == pytest.approx(alone.oof_loss_, rel=1e-8)
        assert together.delta_[k] == pytest.approx(alone.delta_)


@pytest.mark.parametrize("name", ["rp", "pcr", "default"])
def test_a_small_budget_and_a_file_change_nothing(traits, name, tmp_path):
    X, Y, X_new = traits
    expected = clone(MODELS[name]).fit(X, Y)
    with sklearn.config_context(working_memory=0.2):
        clone(MODELS[name]).fit(X, Y).save(tmp_path / "model")
    model = tarp_gpu.load(tmp_path / "model")
    assert_allclose(model.predict_interval(X_new), expected.predict_interval(X_new), atol=1e-8)
    assert_allclose(model.sample_y(X_new, 3, 0), expected.sample_y(X_new, 3, 0), atol=1e-8)
    if name != "default":
        found, wanted = model.replicate(1, trait=3), expected.replicate(1, trait=3)
        assert_allclose(found.theta_scale, wanted.theta_scale, atol=1e-9)


def test_frames_keep_their_trait_names(traits):
    X, Y, _ = traits
    frame = pd.DataFrame(Y, columns=["yield", "height", "noise", "oil"])
    model = clone(MODELS["rp"]).fit(X, frame)
    assert_array_equal(model.trait_names_, frame.columns)
    assert_array_equal(model.replicate(0, trait="oil").theta, model.replicate(0, trait=3).theta)
    with pytest.raises(ValueError, match=r"trait must be one of.*yield"):
        model.replicate(0)
    explained = 1 - np.nanmean((Y - model.predict(X)) ** 2, axis=0) / np.nanvar(Y, axis=0)
    assert model.score(X, frame.iloc[:, ::-1]) == pytest.approx(explained.mean())


def test_a_sweep_reports_on_each_trait(traits):
    X, Y, _ = traits
    model, alone = clone(MODELS["grid"]).fit(X, Y), clone(MODELS["grid"]).fit(X, Y[:, 2])
    assert model.best_params_[2] == alone.best_params_
    assert_allclose(model.weights_[2], alone.weights_, atol=1e-9)
    assert_allclose(model.cv_results_[2]["mean_test_score"], alone.cv_results_["mean_test_score"])


def test_draws_of_two_equal_traits_are_independent(small):
    model = clone(MODELS["rp"]).fit(small[0], np.c_[small[1], small[1]])
    draws = model.sample_y(small[2][:1], 2000, random_state=0)
    assert draws.shape == (1, 2, 2000)
    assert abs(np.corrcoef(draws[0])[0, 1]) < 0.1


@pytest.mark.parametrize("name", ["rp", "default"])
def test_traits_share_the_passes_over_x(name):
    X, y, _ = tarp_gpu.datasets.make_scheme(1, 30, 30_000, random_state=0)
    passes = []
    for Y in (y, np.c_[y, y + X[:, 0], X[:, 9]]):
        source = Counted(X)
        clone(MODELS[name]).set_params(delta=12).fit(source, Y)
        passes.append(np.median(source.reads))
    assert passes[1] == passes[0] == 1


def test_a_trait_with_too_few_rows_is_named_and_leaves_the_others_calibrated(small):
    X, y = small[:2]
    Y = pd.DataFrame({"full": y, "rare": np.where(np.arange(50) < 2, y, np.nan)})
    model, alone = TARPRegressor(**QUICK).fit(X, Y), TARPRegressor(**QUICK).fit(X, y)
    assert_allclose(model.predict_interval(X)[:, 0], alone.predict_interval(X, kind="calibrated"))
    with pytest.raises(ValueError, match=r"Trait 'rare'.*3 rows"):
        model.predict_interval(X, kind="calibrated")
    with pytest.raises(ValueError, match=r"Trait 'rare'.*No fold"):
        TARPRegressorCV().fit(X, Y)
    with pytest.raises(ValueError, match="at least 2 rows"):
        model.score(X[:1], Y[:1])
    Y.loc[2, "rare"] = 0.0
    with pytest.raises(ValueError, match=r"Trait 'rare'.*usable range"):
        model.fit(X, Y).predict_interval(X)


def test_traits_that_are_solved_apart_still_read_their_columns_together(traits, monkeypatch):
    monkeypatch.setattr("tarp_gpu.estimators.base.audit", lambda *_: [])  # it samples 133 columns
    (X, Y, X_new), model = traits, clone(MODELS["rp"])
    expected, source = model.fit(X, Y).predict(X_new), Counted(X)
    with sklearn.config_context(working_memory=0.5):
        assert_allclose(model.fit(source, Y).predict(X_new), expected, atol=1e-9)
    reads = source.reads[16:]  # the first few are also read to look for identical rows
    assert reads.max() == 3  # the scan, the kept columns, and the profiles' columns
