"""`windows=`: each trait on its own columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from bench import genes
from tarp_gpu import TARPRegressorCV, load

STUDY = genes.simulated(n=80, width=300, genes=24, covariates=2)
X, Y, C = STUDY.X[:80], STUDY.Y, STUDY.covariates


def fit(Y, windows, X=X, max_features=None, **given):
    model = TARPRegressorCV(random_state=0, max_features=max_features)
    return model.fit(X, Y, covariates=C, windows=windows, **given)


@pytest.mark.parametrize(
    "given", [{}, {"groups": np.arange(80) // 2, "sample_weight": 1 + Y[:, 0] % 1}]
)
def test_each_trait_gets_what_it_gets_alone(given):
    windows = [slice(7 * g, 7 * g + [1, 40, 130, 300][g % 4]) for g in range(24)]
    windows[5] = [600, 3, 90]
    gappy = np.where((np.arange(80)[:, None] < 9) & (np.arange(24) == 6), np.nan, Y)
    model = fit(gappy, windows, **given)
    together = model.predict_interval(X, covariates=C)
    for g in range(12):
        alone = fit(gappy[:, [g]], [windows[g]], **given)
        assert_allclose(alone.predict_interval(X, covariates=C)[:, 0], together[:, g], atol=1e-6)
        assert_allclose(alone.window_results_["p_value"], model.window_results_["p_value"][g])
        assert set(model.coef_[[g]].indices) <= set(np.arange(X.shape[1])[windows[g]])
    vector = fit(Y[:, 3], [windows[3]], **given)
    assert_allclose(vector.predict_interval(X, covariates=C), together[:, 3], atol=1e-6)


def test_a_saved_model_is_its_sparse_coefficients(tmp_path):
    model = fit(np.tile(Y, 3), STUDY.windows * 3, max_features=5)
    model.save(tmp_path / "m.tarp")
    opened = load(tmp_path / "m.tarp")
    assert sparse.issparse(opened.coef_)
    assert np.diff(opened.coef_.indptr).max() == 5
    expected = X @ opened.coef_.T + C @ opened.covariate_coef_.T + opened.intercept_
    assert_allclose(model.predict(X, covariates=C), expected, atol=1e-10)
    assert_array_equal(
        opened.predict_interval(X, covariates=C), model.predict_interval(X, covariates=C)
    )
    assert pd.DataFrame(opened.window_results_).equals(pd.DataFrame(model.window_results_))

    design = np.c_[np.ones(80), C]
    left = np.linalg.lstsq(design, Y, rcond=None)[1]
    errors = ((model.oof_prediction_[:, :24] - Y) ** 2).sum(axis=0)
    assert_allclose(model.window_results_["r2"][:24], 1 - errors / left, atol=0.2)


@pytest.mark.parametrize("width", [1, 60])
def test_noise_has_uniform_p_values(width):
    noise = np.random.default_rng(0).standard_t(4, size=(80, 400)) + C[:, :1]
    p_values = fit(noise, [slice(g, g + width) for g in range(400)]).window_results_["p_value"]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert p_values.min() > 1e-4


def test_traits_without_a_model_say_why():
    odd = Y[:, :5].copy()
    odd[:, 1], odd[1:, 2] = 3, np.nan
    with pytest.warns(UserWarning, match="4 of 5 traits get no weights"):
        model = fit(odd, [[], slice(9), slice(9), [0], slice(1, 9)], X=np.c_[np.ones(80), X])
    notes = ["no variant", "no variation", "fewer than 20 samples", "no variant varies", ""]
    assert model.window_results_["note"].tolist() == notes
    predicted = model.predict(np.c_[np.ones(80), X], covariates=C)
    assert_allclose(predicted[:, 1:3], np.tile(odd[0, 1:3], (80, 1)))


@pytest.mark.parametrize(
    "windows", [[slice(3)], slice(3), [[0], [-1]], [[0], [10**6]], [[0], [0.5]]]
)
def test_wrong_windows_are_refused(windows):
    with pytest.raises(ValueError, match="window"):
        fit(Y[:, :2], windows)


def test_a_gap_is_named_by_its_place_in_x():
    gappy = X.astype(float)
    gappy[4, 205] = np.nan
    with pytest.raises(ValueError, match="row 4, column 205"):
        fit(Y[:, 0], [slice(200, 210)], X=gappy)


def test_dask_workers_share_the_traits():
    distributed = pytest.importorskip("distributed")
    expected = fit(Y, STUDY.windows).coef_.toarray()
    with distributed.Client(n_workers=2, processes=False, dashboard_address=None) as client:
        assert_allclose(fit(Y, STUDY.windows).coef_.toarray(), expected, atol=1e-12)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 2
