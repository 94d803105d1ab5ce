"""`share_traits=True`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import ShuffleSplit

from tarp_gpu import TARPRegressorCV, assess, load
from tarp_gpu.method import conditioning


def trial(n=500, t=4, seed=0):
    """The traits have one signal and much of their noise in common."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 60)), [f"s{i}" for i in range(n)]).add_prefix("g")
    common = X.to_numpy() @ rng.normal(size=60) / 8 + rng.normal(size=n)
    Y = pd.DataFrame(common[:, None] + rng.normal(size=(n, t)) / 2, X.index).add_prefix("env")
    return X, Y * np.arange(1, t + 1) + 10, Y.where(rng.random((n, t)) < 0.6).notna()


def fit(X, Y, cv=None, **given):
    return TARPRegressorCV(share_traits=True, cv=cv, random_state=0).fit(X, Y, **given)


@pytest.mark.parametrize("seed", range(3))
def test_conditioning_is_that_of_a_normal_law(seed):
    rng = np.random.default_rng(seed)
    C = np.corrcoef(rng.normal(size=(9, 14)))
    errors = np.where(rng.random((30, 9)) < rng.random((30, 1)), rng.normal(size=(30, 9)), np.nan)
    for row, mean, variance in zip(errors, *conditioning.conditioned(C, errors), strict=True):
        known = ~np.isnan(row)
        slopes = C[:, known] @ np.linalg.inv(C[np.ix_(known, known)])
        assert_allclose(mean, slopes @ row[known], atol=1e-9)
        assert_allclose(variance, 1 - np.diag(slopes @ C[known]), atol=1e-9)


def test_em_finds_the_correlations_where_what_is_missing_depends_on_a_known_trait():
    rng = np.random.default_rng(0)
    errors = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 4000)
    errors[abs(errors[:, 0]) < 0.5, 1] = np.nan
    correlations, _ = conditioning.learn(errors, np.ones(4000), np.arange(4000) % 5)
    assert correlations[0, 1] == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("cv", [None, ShuffleSplit(3, test_size=0.3, random_state=0)])
def test_gaps_and_new_rows_gain_from_the_known_traits(cv, tmp_path):
    X, Y, is_seen = trial()
    age = np.arange(500.0)[:, None] % 11
    Y += age
    is_seen.loc[is_seen["env0"], "env1"] = False  # no row has both
    seen = Y.where(is_seen)
    given = {"groups": np.arange(200) // 2, "sample_weight": 1 + np.arange(200) % 3 / 2}
    model = fit(X[:200], seen[:200], cv, covariates=age[:200], **given)
    alone = TARPRegressorCV(cv=cv, random_state=0).fit(
        X[:200], seen[:200], covariates=age[:200], **given
    )

    def error(predicted, rows):
        return np.nanmean((predicted - Y.mask(is_seen)[rows]) ** 2)

    old, new = slice(200), slice(200, None)
    assert not np.isnan(model.completed_traits_).any()
    assert_array_equal(model.completed_traits_[is_seen[old]], Y[old].to_numpy()[is_seen[old]])
    assert error(model.completed_traits_, old) < 0.7 * error(
        alone.predict(X[old], covariates=age[old]), old
    )

    model.save(tmp_path / "m.tarp")
    model = load(tmp_path / "m.tarp")
    assert not hasattr(model, "completed_traits_")
    plain = model.predict(X[new], covariates=age[new])
    assert_allclose(
        plain, X[new] @ model.coef_.T + age[new] @ model.covariate_coef_.T + model.intercept_
    )
    assert error(plain, new) < error(alone.predict(X[new], covariates=age[new]), new)
    ends = model.predict_interval(X[new], covariates=age[new], known=seen[new])
    assert error(ends.mean(axis=2), new) < 0.6 * error(plain, new)
    is_covered = (ends[..., 0] <= Y[new]) & (Y[new] <= ends[..., 1])
    # Three splits hold out a few dozen values of a trait, so their coverage has an sd of 0.04.
    assert (0.82 if cv else 0.86) < is_covered.to_numpy()[~is_seen[new]].mean() < 0.96


def test_the_coefficients_give_the_completed_value_of_a_row_whose_others_say_nothing():
    X, Y, _ = trial(120, 3)
    Y["env2"] = 5.0  # a constant has no error
    Y.iloc[:9, :2] = np.nan
    age = np.arange(120.0)[:, None] % 11
    model = fit(X, Y, covariates=age)
    assert_allclose(
        model.completed_traits_[:9], model.predict(X[:9], covariates=age[:9]), rtol=1e-8
    )


def test_a_rows_own_traits_do_not_reach_its_out_of_fold_prediction():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(100, 300)), rng.normal(size=(100, 1)) + rng.normal(size=(100, 8)) / 10
    model = fit(X, np.where(rng.random(Y.shape) < 0.7, Y, np.nan))
    assert np.nanmean((model.oof_prediction_ - Y) ** 2) > 0.97 * Y.var()


def test_known_is_joined_by_its_names():
    X, Y, _ = trial(100)
    model = fit(X, Y)
    known = np.full((100, 4), np.nan)
    known[10:, 2] = Y["env2"][10:]
    for table in Y[["env2"]][10:], Y["env2"][:9:-1]:
        assert_allclose(model.predict(X, known=table), model.predict(X, known=known))
    with_known, plain = (model.predict(X, True, known=own)[1] for own in (known, None))
    assert_allclose(with_known[:10], plain[:10])
    assert (with_known[10:] < plain[10:]).all()
    for wrong, message in (
        (Y.add_suffix("x"), "'env0x'"),
        (known[:, :3], "shape"),
        (known[1:], "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict(X, known=wrong)
    with pytest.raises(ValueError, match="share_traits=True"):
        TARPRegressorCV().fit(X, Y).predict(X, known=known)
    with pytest.raises(ValueError, match="several traits"):
        fit(X, Y["env0"])
    assert assess(model, X, Y, repeats=1).metrics["r2"][0] > 0
