"""What a user can expect of `nonlinear=True`. The oracle's tests have its arithmetic."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import tarp_gpu
from bench.data import coverage, write_plink
from tarp_gpu import TARPClassifierCV, TARPRegressorCV

pytestmark = pytest.mark.filterwarnings(
    "ignore::tarp_gpu.estimators.remarks.NewDataWarning", "ignore:The model file holds"
)


def simulate(n, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 2 * X[:, 0] + 2 * np.sin(2 * X[:, 1]) + X[:, 2] ** 2 + 0.3 * rng.normal(size=n)


X, y = simulate(200)
X_new, y_new = simulate(1000, seed=1)


def fit(X=X, y=y, nonlinear=True, **arguments):
    model = TARPRegressorCV(nonlinear=nonlinear, missing="mean", n_replicates=4, random_state=0)
    return model.fit(X, y, **arguments)


@pytest.fixture(scope="module")
def curved():
    return fit()


@pytest.fixture(scope="module")
def straight():
    return fit(nonlinear=False)


def test_it_learns_a_curve(curved, straight):
    assert 1 - curved.score(X_new, y_new) < 0.4 * (1 - straight.score(X_new, y_new))


@pytest.mark.parametrize("absent_share", [0, 0.3])
def test_its_intervals_cover_on_average_also_with_gaps(absent_share):
    holes = np.where(np.random.default_rng(0).random(X_new.shape) < absent_share, np.nan, X_new)
    models = [fit(*simulate(200, seed=seed)) for seed in range(2, 7)]
    assert 0.87 < np.mean([coverage(m.predict_interval(holes), y_new) for m in models]) < 0.95


def test_it_separates_classes_that_no_plane_can():
    def is_outside(X):
        return (X[:, :2] ** 2).sum(axis=1) > 1.4

    model = TARPClassifierCV(nonlinear=True, random_state=0).fit(X[:, :3], is_outside(X))
    assert model.score(X_new[:, :3], is_outside(X_new)) > 0.9


@pytest.mark.parametrize("distance", [6, 1e3, 1e200])
def test_far_from_the_data_it_is_the_linear_model_with_wide_intervals(curved, straight, distance):
    far = X_new[:20] + distance * np.array([1, 0, 0, 0, 0, 1])
    mean, sd = curved.predict(far, return_std=True)
    if distance == 6:  # farther values are held to bounds, which depend on each model's error
        assert_allclose(mean, straight.predict(far), atol=0.01)
    assert mean.min() > y.mean() + y.std()
    assert sd.min() > straight.oof_loss_**0.5


def test_coef_is_the_defaults_and_says_how_much_it_describes(curved, straight):
    is_linear = np.char.find(curved.cv_results_["kind"], "kernel") < 0
    assert_allclose(curved.linear_share_, curved.weights_[is_linear].sum(), atol=1e-12)
    assert straight.linear_share_ == 1
    with pytest.warns(UserWarning, match=f"not linear.* {curved.linear_share_:.0%} of the stack"):
        assert_allclose(curved.coef_, straight.coef_, rtol=1e-12)


def test_kernels_without_weight_leave_no_trace_of_the_rows(tmp_path, recwarn):
    wide = np.random.default_rng(0).normal(size=(80, 2000))
    response = wide[:, 0] + 0.001 * y[:80]
    model = fit(wide, response)
    recwarn.clear()  # the audit sees that a feature is the target
    model.save(tmp_path / "model")
    assert_allclose(model.predict(wide), wide @ model.coef_ + model.intercept_, atol=1e-10)
    assert not recwarn


def test_the_file_holds_a_sketch_that_is_far_smaller_than_x(tmp_path):
    wide = X[:, :3] @ np.random.default_rng(0).normal(size=(3, 30_000))
    model = fit(wide, y)
    with pytest.warns(UserWarning, match="The model file holds .*training rows"):
        model.save(tmp_path / "model")
    assert model.linear_share_ < 0.5
    assert (tmp_path / "model").stat().st_size < wide.nbytes / 10
    for copy in (tarp_gpu.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict_interval(wide[:9]), model.predict_interval(wide[:9]))
        assert copy.cv_results_["kind"] == model.cv_results_["kind"]


@pytest.mark.parametrize("seed", range(3))
def test_the_columns_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    spiky = np.column_stack([X, rng.poisson(0.05, size=(200, 20))])
    rescaled = spiky * rng.lognormal(sigma=4, size=26) + rng.normal(size=26)
    expected = fit(spiky)
    assert not expected.cv_results_["dropped"][
        np.equal(expected.cv_results_["kind"], "damped")
    ].any()
    assert_allclose(fit(rescaled).predict(rescaled), expected.predict(spiky), atol=1e-6)


def test_rows_of_a_group_do_not_make_new_groups_look_far():
    model = fit(X[:100].repeat(2, axis=0), y[:100].repeat(2), groups=np.arange(200) // 2)
    linear = fit(X[:100], y[:100], nonlinear=False)
    assert model.score(X_new, y_new) > linear.score(X_new, y_new) + 0.1


def test_every_kind_of_x_and_any_budget_give_one_model(tmp_path):
    write_plink(tmp_path / "g", 120, 200)
    genotypes = tarp_gpu.open_plink(tmp_path / "g")
    calls = genotypes.read(slice(None))
    dense = np.where(calls < 0, np.nan, calls)
    response = np.exp(np.nanmean(dense[:, 150:160], axis=1) * 2) + 0.02 * y[:120]
    expected = fit(dense, response)
    assert expected.linear_share_ < 0.9

    for same in (genotypes, sparse.csr_array(dense), da.from_array(dense, chunks=(-1, 70))):
        with sklearn.config_context(working_memory=0.2), dask.config.set(scheduler="synchronous"):
            actual = fit(same, response).predict_interval(same)
        assert_allclose(actual, expected.predict_interval(dense), atol=1e-6)


@pytest.mark.parametrize("n", [3, 30])
def test_a_constant_response_is_predicted_as_it_is(n):
    assert_allclose(fit(X[:n], np.full(n, 7.0)).predict(X_new[:3]), 7)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"nonlinear": "yes"}, "True or False"),
        ({"nonlinear": True, "param_grid": {"delta": [1]}}, "Leave out param_grid"),
    ],
)
def test_a_mistaken_parameter_is_named(parameters, words):
    with pytest.raises(ValueError, match=words):
        TARPRegressorCV(**parameters).fit(X, y)


@pytest.mark.filterwarnings("ignore::UserWarning")  # that such weights count as many copies
def test_heavy_rows_do_not_magnify_the_rounding_of_a_big_jobs_kernels():
    """Without noise, the race goes on to the smallest penalty."""
    rows = np.random.default_rng(0).normal(size=(920, 3))
    curve = np.sin(2 * rows[:, 0]) * rows[:, 1]
    model = fit(rows[:900], curve[:900], sample_weight=np.full(900, 1000))
    assert np.mean((model.predict(rows[900:]) - curve[900:]) ** 2) < 0.1 * curve.var()
