"""Each kind of slip draws its warning, and clean data draw none."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tarp_gpu import TARPClassifierCV, TARPRegressorCV, TARPSurvivalCV, assess, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def study(n=90, p=60, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(8, 1, (n, p)), [f"s{i}" for i in range(n)]).add_prefix("g")
    return X, X.iloc[:, :4].sum(axis=1) + rng.normal(size=n)


def follow_up(y):
    return pd.DataFrame({"time": np.exp(-y / y.std()).rank(), "event": np.arange(len(y)) % 3 > 0})


def fit(X, y, kind=TARPRegressorCV, **given):
    return kind(random_state=0, n_replicates=2).fit(X, y, **given)


@pytest.mark.parametrize("seed", range(6))
def test_clean_data_are_not_remarked_on(seed):
    X, y = study(30 + 25 * seed, 10 + 30 * seed, seed)
    for values in X, np.exp(X), np.maximum(X - 8.5, 0), (X > 8) * 1:
        assert not fit(values, y)._findings
    assert not fit(X, y > y.median(), TARPClassifierCV)._findings
    assert not fit(X, np.random.default_rng(seed).poisson(2, len(y)))._findings
    assert not fit(X, follow_up(y), TARPSurvivalCV)._findings


@pytest.mark.parametrize("slip", [np.exp2, np.log10, np.zeros_like, lambda row: row * 10])
def test_a_row_on_another_scale_is_named(slip):
    X, y = study()
    X.loc["s7"] = slip(X.loc["s7"])
    with pytest.warns(UserWarning, match="another scale in sample 's7':"):
        fit(X, y)


def test_an_unlogged_row_does_not_flatten_the_probabilities():
    X, y = study(450)
    X = X / 4 + 6 + np.outer(y - 32, np.cos(np.arange(60))) / 5
    is_high = y > y.median()
    X.iloc[0] = 2 ** X.iloc[0]
    with pytest.warns(UserWarning, match="another scale"):
        model = fit(X[:150], is_high[:150], TARPClassifierCV)
    assert model.score(X[150:], is_high[150:]) > 0.85
    assert np.ptp(model.predict_proba(X[150:])[:, 1]) > 0.5


def test_wild_values_are_named_also_in_the_report(tmp_path):
    X, y = study()
    height = pd.DataFrame({"height": np.linspace(160, 190, 90)}, X.index)
    height.loc["s5"] = 1.7
    y[["s3", "s4"]] *= 10
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        evidence = assess(TARPRegressorCV(n_replicates=2), X, y, covariates=height, repeats=1)
    first, second = (str(warning.message) for warning in caught)
    assert "in sample 's3', and as far out in sample 's4'" in first
    assert second.startswith("Column 'height' of covariates is 1.7 in sample 's5'")
    evidence.to_html(tmp_path / "r.html")
    assert "as far out in" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("repeats", "noise", "classes"),
    [(2, 0.02, False), (3, 0.6, True), (6, 0.3, True), (2, 1.3, False)],
)
def test_near_copies_point_to_groups(repeats, noise, classes):
    X, y = study(30, 200)
    people = np.arange(30).repeat(repeats)
    X = X.to_numpy()[people] + np.random.default_rng(1).normal(0, noise, (len(people), 200))
    y = (y > y.median() if classes else y).to_numpy()[people]
    kind = TARPClassifierCV if classes else TARPRegressorCV
    with pytest.warns(UserWarning, match="nearly copies.*groups="):
        fit(X, y, kind)
    assert not fit(X, y, kind, groups=people)._findings


def test_rows_that_a_merge_has_repeated_are_noticed():
    X, y = study()
    rows = np.r_[:90, :20]
    with pytest.warns(UserWarning, match="20 row.s. repeat the name"):
        fit(X.iloc[rows], y.iloc[rows], sample_weight=1 * (rows != 50))


def test_a_second_row_with_another_time_is_no_repeat():
    X, y = study()
    Y = follow_up(y)
    again = Y[:20].assign(time=Y["time"] + 0.5)
    assert not fit(pd.concat([X, X[:20]]), pd.concat([Y, again]), TARPSurvivalCV)._findings


def test_a_feature_that_is_the_target_is_named():
    X, y = study()
    Y = follow_up(y)
    for leak, target, kind in [
        (np.log(y), y, TARPRegressorCV),
        (1.0 * (y > 32), y > 32, TARPClassifierCV),
        (Y["time"] / 30, Y, TARPSurvivalCV),
        (1.0 * Y["event"].mask(np.arange(90) % 30 == 1, False), Y, TARPSurvivalCV),
    ]:
        with pytest.warns(UserWarning, match="'other' nearly equal the target"):
            fit(X.assign(other=leak), target, kind)


@pytest.mark.parametrize("start", [2000, 42_000, 20_170_101])
def test_dates_are_not_times(start):
    X, y = study()
    with pytest.warns(UserWarning, match="look like dates"):
        fit(X, follow_up(y).eval(f"time = time + {start}"), TARPSurvivalCV)


@pytest.mark.parametrize("cut", [False, True])
def test_being_left_out_is_remarked_on_only_if_it_goes_with_the_outcome(cut):
    X, y = study()
    age = pd.DataFrame({"age": np.arange(90.0) % 40}, X.index)
    target, kind = (y > y.median(), TARPClassifierCV) if cut else (y, TARPRegressorCV)
    with pytest.warns(UserWarning, match="left out|Using"):
        biased = fit(X, target, kind, covariates=age[y < y.quantile(0.75)])
    with pytest.warns(UserWarning, match="Using"):
        fair = fit(X, target, kind, covariates=age[:67])
    assert biased._findings[0].startswith("The 23 samples that were left out differ")
    assert not fair._findings


def test_a_saved_model_knows_its_groups_and_its_covariates_range(tmp_path):
    X, y = study()
    days = pd.DataFrame({"days": np.geomspace(30, 3000, 90)}, X.index)
    fit(X, y, covariates=days, groups=np.arange(90) % 9).save(tmp_path / "m.tarp")
    model = load(tmp_path / "m.tarp")
    model.predict_interval(X, 0.9, covariates=days)
    with pytest.warns(UserWarning, match="9 groups, which are too few to calibrate 95%"):
        model.predict_interval(X, 0.95, covariates=days)
    with pytest.warns(UserWarning, match="'days' runs from.*wholly outside"):
        model.predict(X, covariates=days / 365)
