import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

import tarp_gpu
from bench.data import write_plink
from tarp_gpu import TARPSurvivalCV
from tarp_gpu.method.sweep import assembly
from tests.oracle import efron_curves

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:Using the NumPy backend",
    "ignore::tarp_gpu.estimators.remarks.NewDataWarning",
)


def follow_up(eta, seed=0):
    """The true cumulative hazard at time t is t exp(eta)."""
    rng = np.random.default_rng(seed)
    event_times = rng.exponential(size=len(eta)) * np.exp(-eta)
    censoring_times = rng.exponential(2, size=len(eta))
    return Surv.from_arrays(event_times < censoring_times, np.minimum(event_times, censoring_times))


def correlated(n, p, seed=0):
    """X, and a log hazard ratio with an sd of 1."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 4))
    return np.tile(factors, p // 4) + rng.normal(size=(n, p)), factors[:, 0]


X, eta = correlated(90, 60)
y = follow_up(eta)
frame = pd.DataFrame({"time": y["time"], "event": y["event"]})


def fit(X=X, y=y, *arguments, parameters=None, **keywords):
    model = TARPSurvivalCV(n_replicates=3, random_state=0, **(parameters or {}))
    return model.fit(X, y, *arguments, **keywords)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_it_is_a_cox_model_with_efrons_baseline_on_its_out_of_fold_predictions():
    tied = Surv.from_arrays(y["event"], (5 * y["time"]).round())
    weights = np.random.default_rng(0).integers(1, 4, 90)
    model = fit(X, tied, weights)
    copies = np.repeat(np.arange(90), weights)
    honest = (tied["event"][copies], tied["time"][copies], model.oof_prediction_[copies])

    risks = model.predict(X)
    assert_allclose(risks, X @ model.coef_ + model.intercept_, atol=1e-12)
    assert np.average(risks, weights=weights) == pytest.approx(0, abs=1e-12)
    times = [0, 0.5, 1, 7]
    assert_allclose(
        model.predict_survival(X, times), efron_curves(honest[2], *honest[:2], risks, times)
    )
    assert model.oof_concordance_ == pytest.approx(metrics.concordance_index_censored(*honest)[0])
    expected = metrics.concordance_index_censored(*honest[:2], risks[copies])[0]
    assert model.score(X, tied, weights) == pytest.approx(expected)
    assert_allclose(fit(X[copies], tied[copies]).predict(X), risks, atol=1e-8)


def test_its_probabilities_are_calibrated_and_a_covariates_effect_is_recovered():
    """Chance moves an estimate by 0.12, so it is held against one that knows X's true effect."""
    gaps = []
    for seed in range(4):
        X, of_x = correlated(3500, 200, seed)
        # Each draw has its own seed, or the treatment would go with the times by accident.
        draws = np.random.default_rng(100 + seed).random((3500, 1))
        treated = 1.0 * (draws < 0.5 + 0.1 * np.sign(X[:, :1]))
        eta = of_x + 0.7 * treated[:, 0]
        outcome = follow_up(eta, 200 + seed)[:500]
        model = fit(X[:500], outcome, covariates=treated[:500])
        informed = CoxPHSurvivalAnalysis().fit(np.c_[treated, of_x][:500], outcome)
        assert model.covariate_coef_[0] == pytest.approx(informed.coef_[0], abs=0.06)

        predicted = model.predict_survival(X[500:], [0.5], covariates=treated[500:])[:, 0]
        errors = predicted - np.exp(-0.5 * np.exp(eta[500:]))
        gaps.append([fifth.mean() for fifth in np.split(errors[predicted.argsort()], 5)])
    assert np.abs(np.mean(gaps, axis=0)).max() < 0.03


def test_without_a_signal_in_x_the_covariates_have_coxs_own_coefficients():
    rng = np.random.default_rng(1)
    covariates = rng.normal(size=(300, 2)) * [10, 1] + 50
    outcome = follow_up((covariates - 50) @ [0.08, -0.5])
    noise = rng.normal(size=(300, 500))
    model = fit(noise, outcome, covariates=covariates)
    plain = CoxPHSurvivalAnalysis().fit(covariates, outcome)
    assert_allclose(model.covariate_coef_, plain.coef_, rtol=0.05)
    assert model.oof_concordance_ == pytest.approx(plain.score(covariates, outcome), abs=0.02)


def test_noise_is_at_chance_and_follows_kaplan_meier():
    concordances = []
    gaps = []
    for seed in range(8):
        noise = np.random.default_rng(seed).normal(size=(250, 400))
        outcome = follow_up(np.zeros(150), seed)
        covariates = noise[:, :10] if seed % 2 else noise[:, :0]  # which must not look useful
        model = fit(noise[:150, 10:], outcome, covariates=covariates[:150])
        times, survival = kaplan_meier_estimator(outcome["event"], outcome["time"])
        curves = model.predict_survival(noise[150:, 10:], times[:120], covariates=covariates[150:])
        concordances.append(model.oof_concordance_)
        gaps.append(np.abs(curves - survival[:120]).mean())
    assert np.mean(concordances) == pytest.approx(0.5, abs=0.03)
    assert max(gaps[::2]) < 0.05


@pytest.fixture
def stacks(monkeypatch):
    """Those of each fit that is made."""
    models = assembly.models
    seen = []
    monkeypatch.setattr(assembly, "models", lambda stack: seen.append(stack) or models(stack))
    return seen


def test_a_folds_own_times_have_no_say_in_its_cells(stacks):
    changed = y.copy()
    changed["time"][:30] = 100 * X[:30, 0] ** 2
    changed["event"][:30] ^= True
    for outcome in (y, changed):
        fit(X, outcome, covariates=X[:, 1:2] ** 2, parameters={"cv": KFold(3), "nonlinear": True})
    seen = [np.concatenate([fits.fitted[0] for fits in s.cells.values()], axis=1) for s in stacks]
    assert_allclose(seen[0][1], seen[1][1], atol=1e-12)
    assert np.abs(seen[0][2] - seen[1][2]).max() > 0.1


def test_the_folds_share_out_the_events_and_keep_groups_whole(stacks):
    rare = Surv.from_arrays(np.arange(90) % 9 == 0, y["time"])
    fit(X, rare)
    fit(X, rare, groups=np.arange(90) // 3)
    seen = [stack.batch.folds.tests[1:] for stack in stacks]
    for tests in seen:
        assert [rare["event"][test].sum() for test in tests] == [2] * 5
    assert all((np.bincount(test // 3) % 3 == 0).all() for test in seen[1])


def test_kernels_find_a_risk_that_rises_at_both_ends():
    X, _ = correlated(700, 8)
    outcome = follow_up(0.7 * (X[:, ::4].mean(axis=1) ** 2).clip(max=5))
    covariates = X[:, 1:2] + 9
    model = fit(X[:300], outcome[:300], covariates=covariates[:300], parameters={"nonlinear": True})
    assert model.score(X[300:], outcome[300:], covariates=covariates[300:]) > 0.62
    risks = model.predict(X[:300], covariates=covariates[:300])
    assert abs(risks.mean()) < 0.2


def structured(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


FORMS = {
    "any names": structured(Status=y["event"], days=y["time"]),
    "time first": structured(days=y["time"], dead=y["event"]),
    "whole events": structured(time=y["time"], status=y["event"] * 1),
    "frame": frame,
    "more columns": frame.assign(event=frame["event"] * 1.0, site="a").rename(columns=str.title),
    "nullable": frame.convert_dtypes(),
    "polars": pl.DataFrame({"event": y["event"], "time": y["time"]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_y_gives_one_model(model, form):
    assert_array_equal(fit(X, FORMS[form]).coef_, model.coef_)
    assert model.score(X, FORMS[form]) == model.score(X, y)


@pytest.mark.parametrize(
    ("censored", "event"),
    [
        (1, 2),
        ("Alive", "Dead"),
        ("0:LIVING", "1:DECEASED"),
        ("0:DiseaseFree", "1:Recurred/Progressed"),
        ("no", "yes"),
    ],
)
def test_a_note_says_which_value_is_the_event(model, censored, event):
    coded = frame.assign(event=np.where(frame["event"], event, censored))
    with pytest.warns(UserWarning, match=f"'{event}' as the event, and '{censored}' as censored"):
        assert_array_equal(fit(X, coded).coef_, model.coef_)


def cycling(*values):
    return frame.assign(event=np.resize(np.array(values, dtype=object), 90))


MISTAKES = {
    "three codes": (cycling(0, 1, 2), "3 values.*State it as True and False"),
    "a third word": (cycling("dead", "alive", "unknown"), "'unknown'.*State it"),
    "unknown words": (cycling("A", "B"), "not clear.*State it"),
    "two events": (cycling("dead", "relapse"), "not clear"),
    "0 and 2": (cycling(0, 2), "not clear"),
    "a code against its label": (cycling("0:DECEASED", "1:LIVING"), "not clear"),
    "swapped": (frame.rename(columns={"time": "event", "event": "time"}), "swapped"),
    "swapped fields": (structured(a=y["time"], b=y["event"] * 1.0), "swapped"),
    "negative": (frame.assign(time=frame["time"].where(frame.index != 4, -1)), "-1 at row 4"),
    "infinite": (frame.assign(time=frame["time"].where(frame.index != 4, np.inf)), "inf at row 4"),
    "a gap": (frame.assign(time=frame["time"].where(frame.index != 4)), "lacks.*row 4"),
    "durations": (frame.assign(time=pd.to_timedelta(frame["time"], "D")), "numbers, such as days"),
    "few events": (frame.assign(event=frame.index < 4), "too few events: 4 in 90"),
    "no events": (frame.assign(event=0), "too few events: 0"),
    "plain": (frame.to_numpy(float), "structured array.*plain array"),
    "times alone": (y["time"], "structured array"),
    "other columns": (frame.add_prefix("os_"), "'os_time'"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_y_is_named(mistake):
    outcome, words = MISTAKES[mistake]
    with pytest.raises(ValueError, match=words):
        fit(X, outcome)


def test_times_of_zero_and_no_censoring_are_accepted():
    outcome = frame.assign(time=frame["time"].where(frame.index > 9, 0), event=1)
    at_zero = fit(X, outcome).predict_survival(X, 0)
    assert at_zero.mean() == pytest.approx(80 / 90, abs=0.03)


def test_a_time_past_the_last_follow_up_draws_a_warning(model):
    last = y["time"].max()
    expected = model.predict_survival(X, [last])
    with pytest.warns(UserWarning, match=f"last follow-up .* {last:g}.*'1000'"):
        assert_array_equal(model.predict_survival(X, [1000]), expected)
    for times in ([-1], [np.nan], ["soon"]):
        with pytest.raises(ValueError, match="times must"):
            model.predict_survival(X, times)


def test_rows_are_joined_by_name(model):
    names = [f"patient{row}" for row in range(90)]
    with pytest.warns(UserWarning, match="joined by label"):
        joined = fit(pd.DataFrame(X, names), frame.set_axis(names)[::-1])
    assert_allclose(joined.oof_prediction_, model.oof_prediction_, atol=1e-10)


def test_it_works_in_pipelines_and_searches_and_with_scikit_survivals_metrics(model):
    pipeline = make_pipeline(StandardScaler(), clone(model))
    grid = {"tarpsurvivalcv__combine": ["stack", "best"]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y)
    assert search.best_score_ > 0.6
    times = np.quantile(y["time"], [0.3, 0.5, 0.7])
    assert metrics.integrated_brier_score(y, y, model.predict_survival(X, times), times) < 0.2
    assert metrics.as_cumulative_dynamic_auc_scorer(clone(model), times).fit(X, y).score(X, y) > 0.7
    for cv in (StratifiedKFold(3), RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)):
        assert fit(parameters={"cv": cv}).oof_concordance_ > 0.6


def test_scikit_survivals_brier_scorer_takes_its_curves_from_a_pipeline():
    times = np.array([0.2, 0.5, 1.0])
    pipeline = make_pipeline(StandardScaler(), TARPSurvivalCV(n_replicates=3, random_state=0))
    scorer = metrics.as_integrated_brier_score_scorer(pipeline, times).fit(X, y)
    probabilities = fit().predict_survival(X, times)
    assert_allclose(-scorer.score(X, y), metrics.integrated_brier_score(y, y, probabilities, times))


def test_a_curve_steps_where_scikit_survivals_does(model):
    (curve,) = model.predict_survival_function(X[:1])
    breslow = BreslowEstimator().fit(model.oof_prediction_, y["event"], y["time"])
    (expected,) = breslow.get_survival_function(model.predict(X[:1]))
    assert_array_equal(curve.x, np.sort(y["time"][y["event"]]))
    assert_allclose(curve.y, expected(curve.x))
    assert curve(0.5) == pytest.approx(expected(0.5))
    with pytest.warns(UserWarning, match="last follow-up"):
        curve(1000)


def test_every_kind_of_x_gives_one_model(tmp_path):
    write_plink(tmp_path / "g", 90, 300)
    genotypes = tarp_gpu.open_plink(tmp_path / "g")
    calls = genotypes.read(slice(None))
    dense = np.where(calls < 0, np.nan, calls)
    with_gaps = {"missing": "mean"}
    expected = fit(dense, parameters=with_gaps).predict_survival(dense, [1])
    for same in (genotypes, sparse.csr_array(dense), da.from_array(dense, chunks=(-1, 100))):
        with dask.config.set(scheduler="synchronous"):
            actual = fit(same, parameters=with_gaps).predict_survival(same, [1])
        assert_allclose(actual, expected, atol=1e-8)


def test_it_is_saved_whole_and_knows_unusual_rows(model, tmp_path):
    model.save(tmp_path / "model")
    for copy in (tarp_gpu.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict_survival(X, [0.3]), model.predict_survival(X, [0.3]))
        assert_array_equal(copy.oof_prediction_, model.oof_prediction_)
        assert copy.oof_concordance_ == model.oof_concordance_
        assert copy.best_params_ == model.best_params_
        assert copy.get_params() == model.get_params()
        assert np.median(copy.novelty(3 * X)) > 2 * np.median(copy.novelty(X))
