"""Every public output of the default sweep is that of an oracle written from specification.md."""

from dataclasses import replace

import numpy as np
import pytest

from tarp_gpu.method import constants
from tests.method.sweep import oracle
from tests.method.sweep.cases import (
    CASES,
    expected_for,
    fit_model,
    fit_oracle,
    shortlists_of_4000,
    simulate,
    with_fractional_weights,
    with_times,
    with_whole_weights,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::tarp_gpu.estimators.remarks.NewDataWarning", "ignore:This model is not linear"
)

LEVELS = (0.313, 0.627, 0.871)  # no (h + 1) x level is whole, where rounding would pick the rank

# Cells with the least penalties lose the most digits, and still agree to 1e-9.
TOLERANCE = 1e-8


def assert_close(actual, expected, name):
    """To a share of the largest entry, since a small one may be a difference of large ones."""
    np.testing.assert_allclose(
        actual,
        expected,
        rtol=0,
        atol=TOLERANCE * np.abs(expected).max(),
        equal_nan=False,
        err_msg=name,
    )


def assert_scores_match(results, expected):
    for fold, scores in enumerate(expected.fold_scores.T):
        name = f"split{fold}_test_score"
        np.testing.assert_allclose(
            results[name], scores, rtol=TOLERANCE, equal_nan=False, err_msg=name
        )
    assert_close(results["mean_test_score"], expected.fold_scores.mean(axis=1), "mean_test_score")


def expected_attributes(case, expected):
    attributes = {
        "weights_": expected.weights,
        "inclusion_probabilities_": expected.inclusion_probabilities,
        "oof_loss_": expected.oof_loss,
    }
    # A classifier keeps a row for each response, and a regressor has no such axis.
    responses = slice(None) if case.has_classes else 0
    attributes["coef_"] = expected.coef[responses]
    attributes["intercept_"] = expected.intercept[responses]
    if case.covariates is not None:
        attributes["covariate_coef_"] = expected.covariate_coef[responses]
    return attributes


def assert_probabilities_match(model, case, expected):
    probabilities = expected.predict_proba(case.X_new, case.new_covariates)
    actual = model.predict_proba(case.X_new, covariates=case.new_covariates)
    assert_close(actual, probabilities, "predict_proba")
    labels = model.predict(case.X_new, covariates=case.new_covariates)
    np.testing.assert_array_equal(labels, probabilities.argmax(axis=1))


def assert_hazards_match(model, case, expected):
    new = {"covariates": case.new_covariates}
    eta = expected.predict(case.X_new, **new)
    assert_close(model.predict(case.X_new, **new), eta, "predict")
    times, hazards = np.transpose(list(expected.family.baseline.items()))
    curves = np.exp(-np.outer(np.exp(eta), hazards))
    assert_close(model.predict_survival(case.X_new, times, **new), curves, "predict_survival")


def assert_predictions_match(model, case, expected, trait=...):
    """`trait` picks a column of the results. By default there is only one."""
    X = case.X_new
    covariates = case.new_covariates
    mean, sd = model.predict(X, return_std=True, covariates=covariates)
    assert_close(mean[:, trait], expected.predict(X, covariates), "predict")
    assert_close(sd[:, trait], expected.sd(X, covariates), "return_std")
    for level in LEVELS:
        actual = model.predict_interval(X, level, covariates=covariates)
        assert_close(actual[:, trait], expected.predict_interval(X, level, covariates), "interval")


@pytest.mark.parametrize("name", CASES)
def test_every_output_is_the_oracles(name, monkeypatch):
    if name == "a_penalty_below_its_floor":
        # Two columns agree to 3e-4, so the condition number is near 1e7. On ARM, rounding
        # then moves their coefficients by 2e-8.
        monkeypatch.setitem(globals(), "TOLERANCE", 1e-7)
    assert_every_output_matches(CASES[name](), expected_for(name))


@pytest.mark.parametrize("name", ["tall", "constant_columns_and_holes", "two_classes"])
def test_a_papers_cell_that_passes_its_trial_is_the_oracles(name, monkeypatch):
    monkeypatch.setattr(constants, "PAPER_MARGIN", np.inf)
    case = with_whole_weights(CASES[name]())
    assert_every_output_matches(case, fit_oracle(case, paper_margin=np.inf))


@pytest.mark.parametrize("constant_share", [0, 0.9])
def test_a_draw_of_the_dense_columns_is_the_oracles(monkeypatch, constant_share):
    monkeypatch.setattr(constants, "FEWEST_DRAWN_COLUMNS", 100)
    monkeypatch.setattr(constants, "DRAWN_COLUMNS_PER_ROW", 12)
    case = with_whole_weights(simulate(n=40, p=4403, effects=4403, noise=0.3, linkage=1), low=1)
    X = case.X.copy()
    X[:, np.random.default_rng(7).random(4403) < constant_share] = 1
    case = replace(case, X=X)
    expected = fit_oracle(case, fewest_drawn=100, drawn_per_row=12)

    assert_every_output_matches(case, expected)
    is_drawn = not np.allclose(expected.fold_scores, fit_oracle(case).fold_scores)
    assert is_drawn == (constant_share == 0)


@pytest.mark.parametrize(
    "name", ["curved_and_tall", "curved_in_a_few_columns", "curved_two_classes"]
)
def test_a_draw_of_the_anchors_is_the_oracles(monkeypatch, name):
    monkeypatch.setattr(constants, "LARGEST_KERNEL", 50)
    monkeypatch.setattr(constants, "DRAWN_ANCHORS", 30)
    case = CASES[name]()
    expected = fit_oracle(case, most_anchors=30)
    assert {len(kept.alpha) for kept in expected.kernels} == {30}
    assert_every_output_matches(case, expected)


@pytest.mark.parametrize("outcome", ["numbers", "classes", "survival"])
def test_a_sweep_with_a_mixture_is_the_oracles(monkeypatch, outcome):
    monkeypatch.setattr(constants, "FEWEST_MIXTURE_ROWS", 50)
    monkeypatch.setattr(constants, "RACE_MARGIN", np.inf)
    shares = (0.3, 0.3, 0.4) if outcome == "classes" else None
    p = 550 if outcome == "numbers" else 70
    case = simulate(n=90, p=p, effects=4, noise=0.4, covariates=1, class_shares=shares)
    case = with_times(case) if outcome == "survival" else with_whole_weights(case, low=1)
    expected = fit_oracle(case, fewest_for_a_mixture=50)
    assert expected.weights[0] > 0.01
    assert_every_output_matches(case, expected)


def test_each_curved_trait_is_the_oracles_on_its_own_rows():
    case = CASES["curved_and_tall"]()
    traits = np.column_stack([case.y, np.abs(case.y - case.y.mean()), case.y])
    traits[::4, 2] = np.nan
    model = fit_model(replace(case, y=traits))
    for trait, y in enumerate(traits.T):
        assert_predictions_match(model, case, fit_oracle(replace(case, y=y)), trait)


def assert_every_output_matches(case, expected):
    model = fit_model(case)

    assert_scores_match(model.cv_results_, expected)
    for attribute, value in expected_attributes(case, expected).items():
        assert_close(getattr(model, attribute), value, attribute)
    assert_close(model.novelty(case.X_new), expected.profile.novelty(case.X_new), "novelty")
    if case.has_times:
        assert_hazards_match(model, case, expected)
    elif case.has_classes:
        assert_probabilities_match(model, case, expected)
    else:
        assert_predictions_match(model, case, expected)


@pytest.mark.parametrize("add_weights", [with_whole_weights, with_fractional_weights])
def test_each_trait_is_the_oracles_on_its_own_rows(add_weights):
    case = add_weights(simulate(n=64, p=150, effects=3, noise=0.6, covariates=2))
    rng = np.random.default_rng(5)
    traits = np.column_stack(
        [
            case.y,
            case.X[:, 1] + rng.normal(size=64),
            case.X.sum(axis=1) + rng.normal(scale=20, size=64),
            case.X[:, 2] + rng.normal(size=64),
        ]
    )
    traits[:12, [1, 3]] = np.nan  # two traits that can share their rows' work
    traits[::3, 2] = np.nan
    model = fit_model(replace(case, y=traits))

    for trait, y in enumerate(traits.T):
        expected = fit_oracle(replace(case, y=y))
        assert_scores_match(model.cv_results_[trait], expected)
        for attribute, value in expected_attributes(case, expected).items():
            assert_close(getattr(model, attribute)[trait], value, attribute)
        assert_predictions_match(model, case, expected, trait)


@pytest.mark.parametrize("p", [30, 4200])
def test_traits_that_are_fitted_in_teams_are_the_oracles(p):
    case = simulate(n=36, p=p, effects=3, noise=0.6, covariates=1)
    traits = case.X[:, :13] + np.random.default_rng(8).normal(size=(36, 13))
    model = fit_model(replace(case, y=traits))

    for trait in (0, 4, 12):
        expected = fit_oracle(replace(case, y=traits[:, trait]))
        assert_scores_match(model.cv_results_[trait], expected)
        assert_predictions_match(model, case, expected, trait)


# A fault shows only where the data give it room. These tests hold the cases to that.


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("ridge", "wide_with_little_signal"),
        ("leading", "tall"),
        ("damped", "spiky_and_wide"),
        ("kernel", "curved_and_tall"),
        ("screened_kernel", "curved_in_a_few_columns"),
        ("marginal", "wide_with_few_effects"),
        ("joint", "constant_columns_and_holes"),
        ("sparse", "shortlists_of_4000"),
        ("single", "one_weak_effect"),
        ("paper", "more_replicates_than_a_fold_takes"),
    ],
)
def test_each_kind_earns_real_weight_in_some_case(kind, name):
    expected = expected_for(name)
    assert expected.weights[kind == oracle.names_of_cells(expected.held_out.kinds)].sum() > 0.15


@pytest.mark.parametrize("name", ["wide_with_few_effects", "two_classes", "best_cell"])
def test_the_honest_weights_differ_between_folds(name):
    honest_weights = expected_for(name).honest_weights
    assert np.ptp(honest_weights, axis=0).max() > 0.01


def test_the_cut_at_4000_changes_every_screened_cell():
    with_cut = expected_for("shortlists_of_4000")
    without_cut = fit_oracle(shortlists_of_4000(), shortest_list=4300)
    change = np.abs(with_cut.fold_scores / without_cut.fold_scores - 1).max(axis=1)
    screened = ~np.isin(oracle.KIND_OF_CELL, ["ridge", "leading", "damped", "single"])
    assert change[screened].min() > 10 * TOLERANCE
