import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LassoCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from tarp_gpu import TARPClassifier, TARPClassifierCV, TARPRegressor, TARPRegressorCV
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.datasets import make_scheme
from tarp_gpu.method import stacking
from tarp_gpu.method.constants import GRID
from tests import oracle
from tests.sources.models import Counted

QUICK = {"n_replicates": 4, "random_state": 0}
PENALTIES = {name: cells.penalties for name, cells in GRID.items()}


def posterior_mean(kernel, y, C, train, penalty):
    """Of a Gaussian process beside a flat intercept and wide covariates, at every row."""
    kernel = kernel / penalty + 1e4 * C @ C.T
    ones = np.ones((len(train), 1))
    system = np.block([[kernel[np.ix_(train, train)] + np.eye(len(train)), ones], [ones.T, 0]])
    solved = np.linalg.solve(system, np.r_[y[train], 0])
    return kernel[:, train] @ solved[:-1] + solved[-1]


@pytest.mark.parametrize("covariates", [0, 2])
@pytest.mark.parametrize("p", [12, 300])
def test_the_ridge_and_marginal_cells_score_as_the_oracles(small, p, covariates):
    X, y, C = small[0][:, :p], small[1], small[0][:, 300 - covariates :] ** 2
    model = TARPRegressorCV(cv=KFold(3), **QUICK).fit(X, y, covariates=C)
    X, C = oracle.standardise(X, X), oracle.standardise(C, C)
    train, test = next(KFold(3).split(X))

    def score(variances, penalty):
        mean = posterior_mean(X * (variances / variances.sum()) @ X.T, y, C, train, penalty)
        return -np.mean((y - mean)[test] ** 2)

    residuals = (y - posterior_mean(np.zeros((50, 50)), y, C, train, 1))[train]
    scores, ridge = model.cv_results_["split0_test_score"], PENALTIES["ridge"]
    assert_allclose(scores[3 : len(ridge)], [score(np.ones(p), each) for each in ridge[3:]], 1e-6)
    marginal = [score(np.abs(residuals @ X[train]) ** 3, each) for each in PENALTIES["marginal"]]
    is_marginal = np.array(model.cv_results_["kind"]) == "marginal"
    assert_allclose(scores[is_marginal][3:], marginal[3:], 1e-3)


@pytest.mark.parametrize("p", [12, 300])
def test_a_ridge_cell_on_all_rows_is_the_oracles_and_its_single_setting(p, monkeypatch):
    def only_the_eighth(losses, held_out, judges):
        return np.tile(np.arange(losses.shape[1]) != 7, (1, len(judges), 1))

    monkeypatch.setattr(stacking, "mean_losses", only_the_eighth)
    rng = np.random.default_rng(3)
    X, C = rng.normal(size=(80, p)) + 9, rng.normal(size=(80, 1))
    y = X.sum(axis=1) / p**0.5 + 5 * C[:, 0] + rng.normal(size=80)
    model = TARPRegressorCV(combine="best", **QUICK).fit(X[:60], y[:60], covariates=C[:60])
    standard, ages = oracle.standardise(X, X[:60]), oracle.standardise(C, C[:60])
    penalty = PENALTIES["ridge"][7]
    expected = posterior_mean(standard @ standard.T / p, y, ages, np.arange(60), penalty)
    assert_allclose(model.predict(X, covariates=C), expected, atol=1e-6)
    single = TARPRegressor(**model.cv_results_["params"][7]).fit(X[:60], y[:60], covariates=C[:60])
    assert np.abs(single.predict(X, covariates=C) - expected).mean() < 0.1


@pytest.mark.parametrize("kind", [TARPRegressorCV, TARPClassifierCV])
def test_the_best_cell_alone_can_be_kept(small, kind):
    model = kind(combine="best", **QUICK).fit(small[0], np.sign(small[1]))
    assert model.weights_[model.best_index_] == 1


def test_every_cell_is_a_setting_and_none_needs_eigenvectors(small, monkeypatch):
    X, y = small[0][:20, :30], small[1][:20]
    for sweep, kind, target in (
        (TARPRegressorCV, TARPRegressor, y),
        (TARPClassifierCV, TARPClassifier, y > 0),
    ):
        with monkeypatch.context() as patch:
            patch.delattr(NumpyBackend, "eigh")
            grid = sweep(**QUICK).fit(X, target).cv_results_["params"]
        assert "rp" in {cell["projection"] for cell in grid}
        for cell in grid[::4]:
            single = kind(**cell, n_replicates=1, calibration_cv=None).fit(X, target)
            assert np.isfinite(single.coef_).all()


def test_x_is_read_at_most_three_times_and_the_budget_changes_nothing(monkeypatch):
    monkeypatch.setattr("tarp_gpu.estimators.base.audit", lambda *_: [])  # it samples 133 columns
    X, y, _ = make_scheme(2, 30, 9000, random_state=0)
    expected, source = TARPRegressorCV(**QUICK).fit(X, y), Counted(X)
    with sklearn.config_context(working_memory=1):
        model = TARPRegressorCV(**QUICK).fit(source, y)
    reads = source.reads[16:]  # the first few are also read to look for identical rows
    assert (reads.min(), reads.max()) == (2, 3)
    assert_allclose(model.coef_, expected.coef_, atol=1e-10)
    assert_allclose(model.predict_interval(X), expected.predict_interval(X), atol=1e-9)


def test_shortlists_leak_nothing_into_the_folds():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(4):
        X, y = rng.normal(size=(40, 12_000)), rng.normal(size=40)
        ratios.append(-TARPRegressorCV(**QUICK).fit(X, y).cv_results_["mean_test_score"] / y.var())
    assert np.mean(ratios, axis=0).min() > 0.95


def test_it_finds_few_effects_and_exact_relations(small):
    X = np.random.default_rng(0).normal(size=(450, 600))
    y = X[:, :4].sum(axis=1) + 0.2 * X[:, -1] ** 2
    assert TARPRegressorCV(**QUICK).fit(X[:70, :-1], y[:70]).score(X[70:, :-1], y[70:]) > 0.96
    assert TARPRegressorCV(**QUICK).fit(X[:, :20], X[:, 3]).score(-X[:, :20], -X[:, 3]) > 1 - 1e-8
    constant = TARPRegressorCV(**QUICK).fit(small[0], np.full(50, 2.0))
    assert_allclose(constant.predict_interval(small[2]), 2)


def test_its_draws_and_its_t_interval_have_each_rows_own_sd():
    X, y, _ = make_scheme(2, 60, 2000, random_state=0)
    model = TARPRegressorCV(**QUICK).fit(X, y)
    mean, sd = model.predict(X[:3], return_std=True)
    assert np.ptp(sd) > 0.01 * sd[0]
    draws = model.sample_y(X[:3], 20_000, random_state=0)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, sd], atol=0.03 * sd[0])
    paper = stats.t.interval(0.8, 60.04, mean, sd * (58.04 / 60.04) ** 0.5)
    assert_allclose(model.predict_interval(X[:3], 0.8, "paper").T, paper)


def test_sorting_the_rows_does_not_widen_the_intervals():
    rng, family = np.random.default_rng(1), np.arange(60) // 12
    X = rng.normal(size=(5, 100))[family] + rng.normal(size=(60, 100))
    y = 2.0 * family + 0.5 * rng.normal(size=60)
    shuffled, in_order = (TARPRegressorCV(cv=cv, **QUICK).fit(X, y).oof_loss_ for cv in (None, 5))
    assert shuffled < in_order / 3


@pytest.mark.parametrize(("value", "message"), [(np.inf, "infinity at row 4"), (1e200, "overflow")])
@pytest.mark.parametrize("p", [12, 300])
def test_values_that_are_not_finite_are_named(small, p, value, message):
    X = small[0][:, :p].copy()
    X[4, 7] = value
    with pytest.raises(ValueError, match=message):
        TARPRegressorCV().fit(X, small[1])


def test_folds_that_test_their_own_training_rows_are_pointed_out(small):
    splits = [(np.arange(40), np.arange(39, 50)), (np.arange(10, 50), np.arange(10))]
    with pytest.warns(UserWarning, match="1 of the 2 folds of cv are tested on rows that they"):
        TARPRegressorCV(cv=splits, **QUICK).fit(*small[:2])


def test_a_rare_class_is_not_taken_for_wild_rows():
    X, y, _ = make_scheme(2, 1200, 1000, random_state=0)
    is_case = y > np.quantile(y, 0.94)
    model = TARPClassifierCV(random_state=0).fit(X[:400], is_case[:400])
    null_cell = len(PENALTIES["ridge"]) - 1
    assert model.weights_[null_cell] < 0.5
    assert roc_auc_score(is_case[400:], model.predict_proba(X[400:])[:, 1]) > 0.95


def share_explained(model, X, y, signal, n):
    predicted = model.fit(X[:n], y[:n]).predict(X[n:])
    return 1 - np.var(predicted - signal[n:]) / np.var(signal[n:])


def test_a_rare_outcome_that_is_fitted_as_a_number_is_not_taken_for_wild_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 40))
    y = 1.0 * (X[:, :4].sum(axis=1) / 2 + rng.normal(size=3000) > 2.3)
    ours, lasso = (
        model.fit(X[:1500], y[:1500]).score(X[1500:], y[1500:])
        for model in (TARPRegressorCV(**QUICK), LassoCV())
    )
    assert ours > 0.93 * lasso > 0.1


def test_a_few_wild_rows_still_do_not_choose_the_cells():
    X, y, _ = make_scheme(1, 700, 300, random_state=0)
    clean, spoilt = y[:200].copy(), y[:200].copy()
    spoilt[:2] += 8 * y.std()
    scores = [
        TARPRegressorCV(**QUICK).fit(X[:200], each).score(X[200:], y[200:])
        for each in (clean, spoilt)
    ]
    assert scores[1] > 0.6 * scores[0] > 0.4


def test_one_weak_effect_in_linkage_is_found_better_than_by_the_lasso():
    shares = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(800, 60)).repeat(5, axis=1) + 0.5 * rng.normal(size=(800, 300))
        signal = 0.25 * X[:, 17]
        y = signal + rng.normal(size=800)
        ours = TARPRegressorCV(**QUICK)
        shares.append([share_explained(m, X, y, signal, 450) for m in (ours, LassoCV(eps=0.1))])
        assert ours.inclusion_probabilities_.argmax() // 5 == 3
    ours, lasso = np.mean(shares, axis=0)
    assert ours > max(0.8, lasso + 0.05)
