"""`max_features`: a sweep that is cut down to a few features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from tarp_gpu import TARPClassifierCV, TARPRegressorCV, TARPSurvivalCV, load
from tarp_gpu.method.sweep import greedy


def study(n=90, p=150, seed=0):
    """Three features have the signal. g3 nearly copies g0."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("g")
    X["g3"] = X["g0"] + 0.5 * X["g3"]
    return X, (3 * X["g0"] - 2 * X["g1"] + 2 * X["g2"]).to_numpy() + rng.normal(size=n)


def outcome(estimator, y):
    if estimator is TARPSurvivalCV:
        return pd.DataFrame({"time": np.exp(-y / 3), "event": np.arange(len(y)) % 4 > 0})
    return np.digitize(y, [-2, 2]) if estimator is TARPClassifierCV else y


@pytest.mark.parametrize("seed", range(4))
def test_each_choice_is_the_best_by_least_squares(seed):
    rng = np.random.default_rng(seed)
    Z, b = rng.normal(size=(20, 12)), rng.normal(size=(12, 2))
    S = Z.T @ Z / 20
    given = S[None], (S @ b).T[None], b.T[None]
    ((order,),) = greedy.choose(*given, np.array([0.25]), 5, np.zeros(1))
    root = np.vstack([Z / 20**0.5, 0.5 * np.eye(12)])
    for step in range(5):
        left = {
            j: np.linalg.lstsq(root[:, [*order[:step], j]], root @ b, rcond=None)[1].sum()
            for j in set(range(12)) - set(order[:step])
        }
        assert order[step] == min(left, key=left.get)
    expected = np.linalg.lstsq(root[:, order], root @ b, rcond=None)[0]
    assert_allclose(greedy.refit(*given, 0.25, order[None])[0][:, order], expected.T)


@pytest.mark.parametrize("estimator", [TARPRegressorCV, TARPClassifierCV, TARPSurvivalCV])
def test_a_panel_is_an_ordinary_model_of_its_own_features(estimator, tmp_path):
    X, y = study()
    y, age = outcome(estimator, y), {"covariates": np.arange(90.0)[:, None] % 7}
    model = estimator(max_features=6, random_state=0).fit(X, y, **age)
    support = model.get_support()
    assert support.sum() == 6
    assert support[:3].all()
    assert_array_equal(np.atleast_2d(model.coef_).any(axis=0), support)
    assert model.selection_frequency_.sum() == pytest.approx(6)
    assert model.selection_frequency_[:3].min() > 0.8

    whole = estimator(random_state=0).fit(X, y, **age)
    assert model.panel_results_["size"].tolist() == [1, 2, 5, 6, 150]
    assert_allclose(model.panel_results_["oof_loss"][-2:], [model.oof_loss_, whole.oof_loss_])

    model.save(tmp_path / "m.tarp")
    opened = load(tmp_path / "m.tarp")
    assert opened.stand_ins_ == model.stand_ins_
    own = X.loc[:, support]
    with_gaps = X.where(np.tile(support, (90, 1)))
    for new in X, own, own.iloc[:, ::-1].assign(note="text"), with_gaps, own.to_numpy():
        assert_array_equal(opened.predict(new, **age), model.predict(X, **age))
    assert opened.evaluate(own, y, **age).metrics == model.evaluate(X, y, **age).metrics
    opened.evaluate(own, y, **age).to_html(tmp_path / "r.html")
    assert "closest stand-ins" in (tmp_path / "r.html").read_text()
    with pytest.raises(ValueError, match="lack 1 of the 6 features: 'g1'"):
        model.predict(own.drop(columns="g1"), **age)
    with pytest.raises(ValueError, match="NaN"):
        model.predict(own.assign(g1=np.nan), **age)


def test_a_stand_in_has_its_correlation():
    X, y = study()
    name, r = next(iter(TARPRegressorCV(max_features=3).fit(X, y).stand_ins_["g0"].items()))
    assert (name, r) == ("g3", pytest.approx(X["g0"].corr(X["g3"])))


def test_each_trait_has_the_panel_that_it_gets_alone():
    X, y = study()
    Y = np.c_[y, X["g9"] + 0.1 * y, np.ones(90)]
    Y[:10, 1] = np.nan
    model = TARPRegressorCV(max_features=2, random_state=0).fit(X, Y)
    alone = TARPRegressorCV(max_features=2, random_state=0).fit(X[10:], Y[10:, 1])
    assert_allclose(model.coef_[1], alone.coef_, atol=1e-8)
    assert np.count_nonzero(model.coef_, axis=1).tolist() == [2, 2, 0]
    assert_allclose(model.predict_interval(X)[:, 2], 1)


def test_the_choice_does_not_leak_into_the_held_out_rows():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(60, 1000)), rng.normal(size=60)
        ratios.append(TARPRegressorCV(max_features=10, cv=KFold(5)).fit(X, y).oof_loss_ / y.var())
    assert np.mean(ratios) > 0.98


def test_a_size_above_p_keeps_all():
    X, y = study(p=20)
    model = TARPRegressorCV(max_features=21, random_state=0).fit(X, y)
    assert_array_equal(model.coef_, TARPRegressorCV(random_state=0).fit(X, y).coef_)
    assert model.get_support().all()
    assert model.panel_results_["oof_loss"][-1] == model.oof_loss_


@pytest.mark.parametrize(
    "wrong",
    [
        {"max_features": 0},
        {"max_features": 2.5},
        {"max_features": 3, "nonlinear": True},
        {"max_features": 3, "param_grid": {"delta": [1]}},
    ],
)
def test_a_wrong_size_is_refused(wrong):
    with pytest.raises(ValueError, match="max_features"):
        TARPRegressorCV(**wrong).fit(*study())


def test_packed_calls_give_the_panel_of_their_floats():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (2100, 60)).astype(np.int8)
    y = X[:, :4] @ [4.0, 3, 2, 1] + rng.normal(size=2100)
    packed, plain = (TARPRegressorCV(max_features=4, cv=2).fit(own, y) for own in (X, X + 0.5))
    assert packed.get_support(indices=True).tolist() == [0, 1, 2, 3]
    assert_allclose(packed.coef_, plain.coef_, atol=1e-3)
