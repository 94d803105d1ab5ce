"""`evaluate` and `assess`, against scikit-learn, scikit-survival and SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import KFold, LeaveOneGroupOut
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import brier_score, concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

import tarp_gpu
from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPPoissonRegressor,
    TARPRegressor,
    TARPRegressorCV,
    TARPSurvivalCV,
    assess,
)
from tarp_gpu.method.concordance import concordance
from tarp_gpu.method.sweep.permutations import shuffles
from tests.report.studies import Page, study

pytestmark = pytest.mark.filterwarnings("ignore::tarp_gpu.estimators.remarks.NewDataWarning")

X, SHEET = study(n=200, p=20)
SHEET = SHEET.set_index("sample")
OLD, NEW = slice(0, 80), slice(80, None)
TIMES = Surv.from_arrays(SHEET.dead == 1, SHEET.months.round() + 1)
QUICK = {"n_replicates": 4, "random_state": 0}


def assert_estimates(result, rel=1e-6, **expected):
    for name, value in expected.items():
        assert result.metrics[name][0] == pytest.approx(value, rel=rel), name
    for name, (estimate, lower, upper) in result.metrics.items():
        assert np.isfinite([lower, upper]).all(), name
        assert lower <= estimate <= upper, name


def test_numbers():
    model = TARPRegressorCV(**QUICK).fit(X[OLD], SHEET.y[OLD])
    before = pickle.dumps(model)
    y, w, groups = SHEET.y[NEW], SHEET.trust[NEW], np.arange(120) % 4
    result = model.evaluate(X[NEW], y, groups=groups)
    predicted = model.predict(X[NEW])
    lower, upper = model.predict_interval(X[NEW]).T
    within = [own - own.groupby(groups).transform("mean") for own in (y, 0 * y + predicted)]
    assert_estimates(
        result,
        loss=metrics.mean_squared_error(y, predicted),
        r2=metrics.r2_score(y, predicted),
        mean_absolute_error=metrics.mean_absolute_error(y, predicted),
        correlation=stats.pearsonr(y, predicted)[0],
        correlation_in_2=stats.pearsonr(y[2::4], predicted[2::4])[0],
        correlation_within_groups=stats.pearsonr(*within)[0],
        calibration_slope=stats.linregress(predicted, y).slope,
        calibration_shift=np.mean(y - predicted),
        coverage=y.between(lower, upper).mean(),
    )
    weighted = model.evaluate(X[NEW], y, sample_weight=w)
    assert_estimates(weighted, r2=metrics.r2_score(y, predicted, sample_weight=w))
    assert_allclose(result.predictions, predicted)
    assert result.p_value is None
    assert pickle.dumps(model) == before


def test_two_classes():
    model = TARPClassifierCV(**QUICK).fit(X[OLD], SHEET.two[OLD])
    y = SHEET.two[NEW] == "well"
    chance, eta = model.predict_proba(X[NEW])[:, 1], model.decision_function(X[NEW])
    assert_estimates(
        model.evaluate(X[NEW], SHEET.two[NEW]),
        rel=1e-4,
        loss=metrics.log_loss(y, chance),
        auc=metrics.roc_auc_score(y, chance),
        brier=metrics.brier_score_loss(y, chance),
        accuracy=metrics.accuracy_score(y, chance > 0.5),
        recall_ill=metrics.recall_score(~y, chance <= 0.5),
        calibration_slope=LogisticRegression(C=1e9, tol=1e-9).fit(eta[:, None], y).coef_.item(),
        calibration_shift=optimize.brentq(lambda a: np.sum(y - stats.logistic.cdf(eta + a)), -9, 9),
    )


def test_three_classes():
    model = TARPClassifier(**QUICK).fit(X[OLD], SHEET.three[OLD])
    y, chances = SHEET.three[NEW], model.predict_proba(X[NEW])
    assert_estimates(
        model.evaluate(X[NEW], y),
        loss=metrics.log_loss(y, chances),
        auc=metrics.roc_auc_score(y, chances, multi_class="ovr"),
        auc_b=metrics.roc_auc_score(y == "b", chances[:, 1]),
        brier=((pd.get_dummies(y) - chances) ** 2).sum(axis=1).mean(),
    )


def test_counts():
    model = TARPPoissonRegressor(**QUICK).fit(X[OLD], SHEET["count"][OLD])
    y, rate = SHEET["count"][NEW], model.predict(X[NEW])
    assert_estimates(
        model.evaluate(X[NEW], y),
        rel=1e-4,
        loss=metrics.mean_poisson_deviance(y, rate),
        deviance_explained=metrics.d2_tweedie_score(y, rate, power=1),
        calibration_slope=PoissonRegressor(alpha=0, tol=1e-9)
        .fit(np.log(rate)[:, None], y)
        .coef_[0],
        calibration_shift=np.log(y.sum() / rate.sum()),
    )


def test_survival(tmp_path):
    model = TARPSurvivalCV(**QUICK).fit(X[OLD], TIMES[OLD])
    y, risk = TIMES[NEW], model.predict(X[NEW])
    result = model.evaluate(X[NEW], y, times=[3, 12])
    _, briers = brier_score(y, y, model.predict_survival(X[NEW], [3, 12]), [3, 12])
    is_low = risk <= np.quantile(model.oof_prediction_, 1 / 3)
    times, survival = kaplan_meier_estimator(y["event"][is_low], y["time"][is_low])
    last = TIMES["time"][OLD].max()
    expected = -np.log(np.diag(model.predict_survival(X[NEW], np.minimum(y["time"], last)))).sum()
    assert_estimates(
        result,
        rel=1e-5,
        concordance=concordance_index_censored(y["event"], y["time"], risk)[0],
        brier_3=briers[0],
        brier=briers.mean(),
        calibration_slope=CoxPHSurvivalAnalysis().fit(risk[:, None], y).coef_[0],
        calibration_shift=np.log(y["event"][y["time"] <= last].sum() / expected),
        survival_12_low_risk=survival[times <= 12][-1],
    )
    result.to_html(tmp_path / "r.html")
    at_risk = Page(tmp_path / "r.html").table("at risk at time").loc["low risk"]
    assert [int(count) for count in at_risk] == [
        (y["time"][is_low] >= float(t)).sum() for t in at_risk.index
    ]


@pytest.mark.parametrize("seed", range(5))
def test_concordance_with_ties_and_weights_is_that_of_copies(seed):
    rng = np.random.default_rng(seed)
    times, risks, copies = rng.integers(1, [[6], [4 + 9 * seed], [4]], size=(3, 40))
    events = rng.random(40) < 0.6
    expected = concordance_index_censored(*(a.repeat(copies) for a in (events, times, 1.0 * risks)))
    assert concordance(times, events, 1.0 * risks, 1.0 * copies) == pytest.approx(expected[0])


def test_the_covariates_alone_are_saved_and_compared_in_pairs(tmp_path):
    y, age = SHEET.of_age + SHEET.y, SHEET[["age"]]
    TARPRegressorCV(**QUICK).fit(X[OLD], y[OLD], covariates=age[OLD]).save(tmp_path / "m")
    model = tarp_gpu.load(tmp_path / "m")
    result = model.evaluate(X[NEW], y[NEW], covariates=age[NEW])
    alone = (y[NEW] - LinearRegression().fit(age[OLD], y[OLD]).predict(age[NEW])) ** 2
    gains = alone - (y[NEW] - model.predict(X[NEW], covariates=age[NEW])) ** 2
    assert_estimates(result, 1e-4, loss_covariates_alone=alone.mean(), loss_gain=gains.mean())
    paired = stats.ttest_1samp(gains, 0).confidence_interval()
    assert np.ptp(result.metrics["loss_gain"]) == pytest.approx(np.ptp(paired), rel=0.15)


def test_copies_in_one_group_do_not_narrow_the_intervals():
    model = TARPRegressorCV(**QUICK).fit(X.values[OLD], SHEET.y.values[OLD])
    rows = np.arange(80, 200).repeat(5)
    grouped, loose, plain = (
        np.ptp(model.evaluate(X.values[own], SHEET.y.values[own], groups=groups).metrics["loss"])
        for own, groups in ((rows, rows), (rows, None), (rows[::5], None))
    )
    assert grouped == pytest.approx(plain, rel=1e-6)
    assert loose < 0.6 * plain


def test_several_traits_have_their_own_measures_and_the_means():
    Y = SHEET[["y", "gappy"]]
    model = TARPRegressorCV(**QUICK).fit(X[OLD], Y[OLD])
    result = model.evaluate(X[NEW], Y[NEW][["gappy", "y"]])
    errors = ((Y[NEW] - model.predict(X[NEW])) ** 2).mean()
    assert_estimates(
        result, loss_gappy=errors.gappy, loss=errors.mean(), r2=model.score(X[NEW], Y[NEW])
    )


def test_a_cohort_that_cannot_be_judged(tmp_path):
    model = TARPClassifierCV(**QUICK).fit(X[OLD], SHEET.two[OLD])
    ill = SHEET.two == "ill"
    result = model.evaluate(X[ill], SHEET.two[ill])
    assert {"loss", "recall_ill"} <= set(result.metrics)
    assert {"auc", "calibration_slope"}.isdisjoint(result.metrics)
    result.to_html(tmp_path / "r.html")
    assert "all of one class" in Page(tmp_path / "r.html").verdict

    survival = TARPSurvivalCV(**QUICK).fit(X[OLD], TIMES[OLD])
    for call, cause in [
        (
            lambda: model.evaluate(X, SHEET.three),
            "class 'c', and the model knows only|class '[ab]'",
        ),
        (lambda: model.evaluate(X[:2], SHEET.two[:2]), "too few"),
        (lambda: model.evaluate(X, None), "give the observed y"),
        (lambda: model.evaluate(X, SHEET.two, times=[1]), "for a survival model"),
        (lambda: survival.evaluate(X[~TIMES["event"]], TIMES[~TIMES["event"]]), "had the event"),
        (lambda: assess(model, X, SHEET.two, repeats=0), "repeats must"),
        (lambda: assess(model, X, SHEET.two, groups=SHEET.dead), "at least 3 groups"),
        (lambda: assess(LinearRegression(), X, SHEET.y), "tarp_gpu's predictors"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize("estimator", [TARPRegressor, TARPClassifier, TARPSurvivalCV])
def test_no_row_reaches_its_own_nested_prediction(estimator):
    y = {TARPRegressor: SHEET.y.values, TARPClassifier: SHEET.dead.values}.get(estimator, TIMES)[
        OLD
    ]
    changed = y.copy()
    changed[:20] = y[20:40]
    model = estimator(
        **{"cv" if estimator is TARPSurvivalCV else "calibration_cv": KFold(4)}, **QUICK
    )
    one, other = (assess(model, X.values[OLD], own, repeats=1).predictions for own in (y, changed))
    assert_array_equal(one[:20], other[:20])
    assert not np.allclose(one[20:], other[20:])
    assert not hasattr(model, "coef_")


def test_assess_is_a_loop_of_fits_on_the_other_groups():
    groups, y, values = np.arange(80) % 4, SHEET.y.values[OLD], X.values[OLD]
    model = TARPRegressor(
        calibration_cv=LeaveOneGroupOut(), delta=0, projection="pcr", dimension=20
    )
    result = assess(model, values, y, repeats=1, groups=groups)
    expected = np.empty(80)
    for train, test in LeaveOneGroupOut().split(y, groups=groups):
        expected[test] = model.fit(values[train], y[train], groups=groups[train]).predict(
            values[test]
        )
    assert_allclose(result.predictions, expected, atol=1e-8)
    assert_estimates(result, loss=metrics.mean_squared_error(y, expected))


@pytest.mark.parametrize("y", [SHEET.y, SHEET.three, TIMES, SHEET[["y", "noise"]]])
def test_a_signal_gets_the_least_p_value(y, tmp_path):
    estimator = TARPSurvivalCV if y is TIMES else TARPRegressorCV
    model = (TARPClassifierCV if np.ndim(y) == 1 and y.dtype.kind not in "fV" else estimator)(
        **QUICK
    )
    result = assess(model, X[OLD], y[OLD], repeats=2, permutations=39)
    assert np.atleast_1d(result.p_value)[0] == 1 / 40
    result.to_html(tmp_path / "r.html")
    assert "p = 0.025" in Page(tmp_path / "r.html").text


def test_features_get_no_credit_for_a_covariate_or_for_groups():
    p_values = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        groups = np.arange(60) // 4
        age = rng.normal(size=(60, 1))
        features = rng.normal(size=(15, 20))[groups] + age + rng.normal(size=(60, 20)) / 2
        y = 2 * age[:, 0] + rng.normal(size=15)[groups] + rng.normal(size=60) / 4
        result = assess(TARPRegressor(**QUICK), features, y, 1, 19, groups=groups, covariates=age)
        p_values.append(result.p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_shuffles_keep_a_patients_outcome_together():
    patients = np.repeat([0, 1, 2, 3], [1, 2, 3, 9])
    y = np.array([[5.0, 6, 7, 8]])[:, patients]
    shuffled = shuffles(y, patients, True, 50, np.random.default_rng(0))[:, 0]
    firsts = shuffled[:, [0, 1, 3, 6]]
    assert_allclose(shuffled, firsts[:, patients])
    assert_allclose(np.sort(firsts), np.tile([5, 6, 7, 8], (50, 1)))
    assert len(np.unique(firsts.round(), axis=0)) > 12


@pytest.mark.parametrize("estimator", [TARPClassifier, TARPClassifierCV])
def test_out_of_fold_probabilities_of_noise_often_lose_to_none(estimator):
    rng = np.random.default_rng(0)
    y = np.arange(40) % 2
    fits = (estimator(**QUICK).fit(rng.normal(size=(40, 50)), y) for _ in range(12))
    assert sum(fit.oof_loss_ > np.log(2) + 1e-4 for fit in fits) >= 5
