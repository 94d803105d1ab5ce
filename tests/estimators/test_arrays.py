"""Awkward arrays, each with its right result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import KFold, cross_val_score

from tarp_gpu import TARPRegressor
from tests import oracle

# These tests predict odd rows on purpose. test_new_data.py checks what is said of such rows.
pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:.*nearly equal the target",
    "ignore::tarp_gpu.estimators.remarks.NewDataWarning",
)
both = pytest.mark.parametrize("projection", ["rp", "pcr"])


def fit(X, y, projection="rp", **params):
    return TARPRegressor(projection, n_replicates=8, random_state=0, **params).fit(X, y)


def outputs(model, X):
    return np.c_[model.predict(X), model.predict_interval(X, 0.7)]


def named(X):
    return pd.DataFrame(X, columns=[f"g{j}" for j in range(X.shape[1])])


@both
@pytest.mark.parametrize("screening", ["correlation", "holp", "reweighted", np.ones(300)])
def test_constant_columns_are_never_kept(small, projection, screening):
    X, y, X_new, _ = small
    X[:, 0], X[:, 1], X[:, 2] = 0, 14.62, 14.62
    X[3, 2] = 15  # constant in the fold that holds row 3 out
    model = fit(X, y, projection, delta=0, screening=screening, calibration_cv=KFold(5))
    assert_array_equal(model.inclusion_probabilities_[:2], 0)
    assert_array_equal(model.coef_[:2], 0)
    assert np.isfinite(outputs(model, X_new)).all()
    assert model.oof_loss_ < 2 * y.var()


@both
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e8), (3, -500)])
def test_units_do_not_matter(small, projection, scale, shift):
    X, y, X_new, _ = small
    expected = outputs(fit(X, y, projection), X_new)
    some = np.arange(300) % 3 > 0
    a, b = np.where(some, scale, 1), np.where(some, shift, 0)
    assert_allclose(outputs(fit(X * a + b, y, projection), X_new * a + b), expected, atol=1e-5)
    rescaled = outputs(fit(X, y * scale + shift, projection), X_new)
    assert_allclose((rescaled - shift) / scale, expected, atol=1e-5)


def test_float32_with_a_large_mean_has_its_float64_copys_statistics(small):
    X, y = (small[0] + 1e5).astype(np.float32), small[1]
    r = oracle.correlations(X.astype(np.float64) - 1e5, y)
    assert_allclose(fit(X, y, delta=1).inclusion_probabilities_, r / r.max(), atol=1e-9)
    assert_allclose(fit(X, y).coef_, fit(X.astype(np.float64), y).coef_, atol=1e-12)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "int8": lambda X: X.astype(np.int8),
    "uint16": lambda X: X.astype(np.uint16),
    "float16": lambda X: X.astype(np.float16),
    "long double": lambda X: X.astype(np.longdouble),
    "big-endian": lambda X: X.astype(">f8"),
    "bool": lambda X: X.astype(bool),
    "object": lambda X: X.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "lists": np.ndarray.tolist,
    "pandas": named,
    "mixed pandas": lambda X: named(X).astype({"g0": bool, "g1": "Int64", "g2": object}),
    "polars": pl.DataFrame,
}


@both
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_float64_model_and_is_left_unchanged(small, projection, form):
    X, y = (small[0] > 0).astype(np.float64), small[1]
    given = FORMS[form](X.copy())
    found = outputs(fit(given, y.tolist(), projection), given)
    assert_allclose(found, outputs(fit(X, y, projection), X), atol=1e-9)
    assert_array_equal(np.asarray(given, dtype=np.float64), X)


@both
def test_the_model_does_not_follow_later_changes_to_x(small, projection):
    X, y, X_new, _ = small
    model = fit(X, y, projection, delta=0)
    expected, X[:], y[:] = outputs(model, X_new), 0, 0
    assert_array_equal(outputs(model, X_new), expected)


DEGENERATE = {
    "duplicates": lambda X, y: (np.tile(X[:, :2], 60), y),
    "a copy of y": lambda X, y: (np.c_[X, y], y),
    "rank 3": lambda X, y: (X[:, :3] @ X[:3], y),
    "p < n": lambda X, y: (X[:, :10], y),
    "p = 1": lambda X, y: (X[:, :1], y),
    "n = 3": lambda X, y: (X[:3], y[:3]),
    "n = 2": lambda X, y: (X[:2], y[:2]),
}


@both
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_designs_are_correct(small, projection, case):
    X, y = DEGENERATE[case](*small[:2])
    model = fit(X, y, projection)
    mean, _, ends = oracle.mixture([f for _, f in oracle.members(model, X, y, 2 * X)], y, 0.5)
    assert_allclose(model.predict(2 * X), mean, atol=1e-7)
    assert_allclose(model.predict_interval(2 * X, 0.5, kind="paper"), ends, atol=1e-7)
    assert len(y) == 2 or np.isfinite(outputs(model, X)).all()


@both
@pytest.mark.parametrize("screening", ["correlation", "holp", "reweighted"])
def test_a_constant_y_is_predicted(small, projection, screening):
    model = fit(small[0], np.full(50, 14.62), projection, screening=screening)
    assert_array_equal(outputs(model, small[2]), 14.62)
    assert not model.replicate(0).theta.any()


def test_a_y_that_is_constant_in_one_fold_calibrates(small):
    assert np.isfinite(fit(small[0], np.arange(50) == 0).predict_interval(small[2], 0.98)).all()


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (np.full((5, 4), 14.62), np.arange(5), r"No column of X varies.*\(5, 4\)"),
        (np.ones((1, 4)), [1], r"\(1, 4\).*1 sample"),
        (np.ones((0, 4)), [], r"no rows.*\(0, 4\)"),
        (np.eye(5, 9), np.arange(4), r"\(5, 9\).*\(4,\).*inconsistent"),
        (np.eye(9, 5), np.arange(5), r"\(9, 5\).*\(5,\).*transposed"),
        (np.eye(5) * 1e200, np.arange(5), "overflow"),
        (np.eye(3), ["a", "b", "c"], "y must hold numbers"),
    ],
)
def test_unusable_data_names_the_cause(X, y, message):
    with pytest.raises(ValueError, match=message):
        fit(X, y)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, 'NaN.*missing="mean"'), (-np.inf, "infinity")]
)
def test_the_first_value_that_is_not_finite_is_named(small, form, value, word):
    X, y = small[:2]
    X[:, 250] = 1  # never kept, so only a real check can see it at predict
    model, X[[7, 7, 9], [250, 290, 3]] = fit(X, y), value
    for call in (lambda X: fit(X, y), model.predict, model.predict_interval, model.sample_y):
        with pytest.raises(ValueError, match=word) as raised:
            call(form(X))
        assert "row 7, column 250" in str(raised.value)
    with pytest.raises(ValueError, match=r"column 250 \('g250'\)"):
        fit(named(X), y)
    y[11] = value
    with pytest.raises(ValueError, match=r"y contains .* at row 11"):
        fit(np.eye(50), y)


@both
def test_missing_values_take_the_training_mean(small, projection):
    X, y, X_new, _ = small
    for values in (X, X_new):
        values[:, :100] += 1e4
        values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    means, X[:, 5] = np.nanmean(X, axis=0), np.nan
    filled, filled_new = (np.where(np.isnan(values), means, values) for values in (X, X_new))
    model = fit(X, y, projection, missing="mean", calibration_cv=None)
    expected = outputs(fit(filled, y, projection, calibration_cv=None), filled_new)
    actual = outputs(model, X_new)
    assert_allclose(actual[:, 0], expected[:, 0], atol=1e-8)
    assert (actual[:, 2] >= expected[:, 2] - 1e-8).all()  # gaps never narrow an interval
    assert_array_equal(outputs(model, np.ma.masked_invalid(X_new)), actual)

    train, test = np.arange(35), np.arange(35, 50)
    part = fit(X[train], y[train], projection, missing="mean")
    folded = fit(X, y, projection, missing="mean", calibration_cv=[(train, test)])
    assert_allclose(folded.oof_loss_, np.mean((part.predict(X[test]) - y[test]) ** 2))
    X[4, 9] = np.inf
    with pytest.raises(ValueError, match="infinity at row 4, column 9"):
        fit(X, y, missing="mean")


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "values", [["a", "b", "c"], ["1", "2", "3"], np.arange(3).astype("M8[ms]")]
)
def test_a_text_or_date_column_is_named(library, values):
    with pytest.raises(ValueError, match="'visit'"):
        fit(library({"x": [1.0, 2.0, 4.0], "visit": values}), [1, 2, 3])


def test_reordered_or_absent_columns_are_named(small):
    X = named(small[0])
    model = fit(X, small[1])
    with pytest.raises(ValueError, match=r"same order(.|\n)*'g1', 'g0'"):
        model.predict(X[["g1", "g0", *X.columns[2:]]])
    with pytest.raises(ValueError, match="missing:\n- g17"):
        model.predict_interval(X.drop(columns="g17"))


def test_numbered_columns_out_of_order_are_named_too(small):
    X = pd.DataFrame(small[0], columns=900 + 2 * np.arange(300))
    with pytest.raises(ValueError, match=r"same order(.|\n)*1498"):
        fit(X, small[1]).predict(X.iloc[:, ::-1])


def test_covariates_must_match_at_predict(small):
    X, y = small[:2]
    C = pd.DataFrame({"age": X[:, 0], "sex": X[:, 1] > 0, "site": 1.0})
    model = TARPRegressor(n_replicates=2).fit(X, y, covariates=C)
    assert model.covariate_coef_[2] == 0
    for given, message in (
        (None, "3 covariate"),
        (C[["sex", "age", "site"]], "'sex', 'age'"),
        (C[:9], r"\(9, 3\).*50 rows"),
        (C.assign(age=np.nan), "NaN at row 0, column 'age'"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict(X, covariates=given)


def test_an_unusable_level_gives_the_range(small):
    model = fit(*small[:2])
    with pytest.raises(ValueError, match=r"0 < level <= 0\.9803"):
        model.predict_interval(small[2], 0.99)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval(small[2], 90)
    assert np.isfinite(model.predict_interval(small[2], 50 / 51)).all()
    with pytest.raises(ValueError, match="calibration_cv"):
        fit(*small[:2], calibration_cv=None).predict_interval(small[2], kind="calibrated")


def test_more_than_two_billion_entries():
    n, p, rng = 2050, 2**20, np.random.default_rng(0)
    X = np.zeros((n, p), dtype=np.int8)  # pages that are only read take no memory
    X[:, -3:] = rng.integers(3, size=(n, 3))
    y = X[:, -3:] @ [1.0, -2.0, 3.0]
    model = fit(X, y, "pcr", delta=0, dimension=3, calibration_cv=None)
    assert n * p > 2**31
    assert_allclose(model.coef_[-4:], [0, 1, -2, 3], atol=0.01)
    assert_allclose(model.predict(X), y, atol=0.01)


def test_a_job_too_large_is_refused_before_x_is_read():
    X = np.broadcast_to(np.nan, (100_000, 200_000))
    with pytest.raises(MemoryError, match=r"m = 7\d,\d{3}.*GB.*dimension"):
        TARPRegressor(random_state=0).fit(X, np.arange(100_000))


def test_nothing_leaks_through_screening():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 5000)), rng.normal(size=100)
    assert cross_val_score(TARPRegressor(calibration_cv=None, random_state=0), X, y).mean() < 0.02
    assert fit(X, y).oof_loss_ > 0.95 * y.var()
