"""What a fitted model says and does when new rows are unlike its training rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bench.data import coverage
from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPPoissonRegressor,
    TARPProjection,
    TARPRegressor,
    TARPRegressorCV,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*nearly equal the target")
TRAINED = 80


def latent(rows=280, p=150, seed=0):
    """Columns that follow four factors, and a response that does too."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(rows, 4))
    X = factors @ rng.normal(size=(4, p)) / 2 + rng.normal(size=(rows, p))
    return X, factors.sum(axis=1) + 0.4 * rng.normal(size=rows)


def fitted(kind, X, y, **parameters):
    if kind in (TARPClassifier, TARPClassifierCV):
        y = y > 0
    if kind is TARPPoissonRegressor:
        y = np.random.default_rng(0).poisson(np.exp(2 + y / 3))
    return kind(random_state=0, **parameters).fit(X[:TRAINED], y[:TRAINED])


def remarks(model, X, **arguments):
    apply = getattr(model, "predict", None) or model.transform
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        apply(X, **arguments)
    return [str(warning.message) for warning in caught]


def widths(model, X):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.ptp(model.predict_interval(X), axis=1)


def codings():
    """Each as the model knows it, and the same samples coded another way."""
    X, _ = latent()
    counts = np.random.default_rng(1).poisson(np.exp(X / 2 + np.linspace(1, 7, X.shape[1])))
    betas = 1 / (1 + np.exp(-X / 2 - np.linspace(-2, 2, X.shape[1])))
    reflectance = 0.3 + 0.02 * X
    calls = np.digitize(X, [0, 1.2])
    return {
        "raw for logged": (np.log2(1 + counts), counts),
        "logged for raw": (counts, np.log2(1 + counts)),
        "M values for betas": (betas, np.log2(betas / (1 - betas))),
        "percent for fractions": (betas, 100 * betas),
        "fractions for percent": (100 * betas, betas),
        "absorbance for reflectance": (reflectance, -np.log10(reflectance)),
        "centred calls": (calls, calls - 1),
    }


EVERY_KIND = [
    TARPRegressorCV,
    TARPRegressor,
    TARPClassifierCV,
    TARPClassifier,
    TARPPoissonRegressor,
    TARPProjection,
]


@pytest.mark.parametrize("kind", EVERY_KIND)
@pytest.mark.parametrize("coding", codings())
def test_another_coding_draws_one_warning_and_usual_rows_none(kind, coding):
    usual, other = codings()[coding]
    model = fitted(kind, usual, latent()[1])
    assert remarks(model, usual[:TRAINED]) == []
    assert remarks(model, usual[TRAINED : TRAINED + 20]) == []
    for rows in (other[TRAINED:], other[-1:]):
        (message,) = remarks(model, rows)
        assert "scale and coding" in message


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_novelty_is_about_one_and_grows_with_the_distance(kind):
    X, y = latent()
    model = fitted(kind, X, y)
    usual = model.novelty(X[TRAINED:])
    assert 0.85 < np.median(usual) < 1.1
    assert_allclose(np.median(model.novelty(5 * X[TRAINED:]) / usual), 5, rtol=0.05)
    assert_allclose(model.novelty(X[-1:]), usual[-1:])


def test_the_warning_gives_both_scales_and_finds_one_row_in_a_batch():
    X, y = latent()
    model = fitted(TARPRegressorCV, X + 10, y)
    new = X[TRAINED:] + 10
    new[137] += 8
    (message,) = remarks(model, new)
    assert "row 137" in message
    assert f"mean {new[137].mean():.3g}" in message
    assert f"had {(X[:TRAINED] + 10).mean():.3g}" in message


@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array]
)
@pytest.mark.parametrize("value", [1e4, -1e30])
def test_a_wild_value_is_named_and_its_effect_is_bounded(form, value):
    X, y = latent()
    model = fitted(TARPRegressorCV, X, y)
    column = np.abs(model.coef_).argmax()
    new = X[TRAINED : TRAINED + 9].copy()
    assert_allclose(model.predict(form(new)), new @ model.coef_ + model.intercept_)
    usual_widths = widths(model, new)

    # The heaviest column's bound is the nearest one.
    trained = X[:TRAINED, column]
    new[4, column] = trained.mean() + np.sign(value) * 20 * trained.std(ddof=1)
    at_the_bound = new @ model.coef_ + model.intercept_
    new[4, column] = value
    with pytest.warns(match=f"row 4, column {column},.*bounded") as caught:
        assert_allclose(model.predict(form(new)), at_the_bound)
    assert len(caught) == 1
    assert_allclose(np.delete(widths(model, form(new)) / usual_widths, 4), 1)
    assert widths(model, form(new))[4] > 2 * usual_widths[4]


def test_a_single_setting_names_a_wild_value_and_uses_it():
    X, y = latent()
    frame = pd.DataFrame(X).add_prefix("gene")
    model = fitted(TARPRegressor, frame, y, delta=0)
    new = frame[-2:].assign(gene7=[0, 1e4])
    with pytest.warns(match="'gene7'"):
        assert_allclose(model.predict(new), new @ model.coef_ + model.intercept_)


def test_each_trait_has_its_own_bounds():
    X, y = latent()
    traits = np.column_stack([y, X[:, 3]])
    new = X[-5:].copy()
    new[2, [3, 9]] = 90, -1e5
    with pytest.warns(match="row 2"):
        together = fitted(TARPRegressorCV, X, traits).predict(sparse.csr_array(new))
    for trait in range(2):
        with pytest.warns(match="row 2"):
            alone = fitted(TARPRegressorCV, X, traits[:, trait]).predict(new)
        assert_allclose(together[:, trait], alone)


def test_a_covariate_in_other_units_is_named():
    X, y = latent()
    height = pd.DataFrame({"height": np.random.default_rng(0).normal(1.7, 0.1, len(y))})
    model = TARPRegressorCV(random_state=0).fit(X, y, covariates=height)
    assert remarks(model, X[:5], covariates=height[:5]) == []
    (message,) = remarks(model, X[:5], covariates=100 * height[:5])
    assert "'height'" in message


def test_the_default_sweep_widens_with_novelty():
    X, y = latent()
    model = fitted(TARPRegressorCV, X, y)
    rng = np.random.default_rng(0)
    noisier = [X[TRAINED:] + sd * rng.normal(size=X[TRAINED:].shape) for sd in (0, 1.5, 6)]
    usual, farther, farthest = (widths(model, rows).mean() for rows in noisier)
    assert 1.05 * usual < farther < farthest / 2


@pytest.mark.parametrize("kind", [TARPRegressorCV, TARPRegressor])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9, 1.0])
def test_intervals_cover_with_features_absent_and_never_narrow(kind, share):
    X, y = latent(rows=700)
    model = fitted(kind, X, y, missing="mean")
    is_absent = np.random.default_rng(0).random(X.shape[1]) < share
    incomplete = np.where(is_absent, np.nan, X[TRAINED:])
    with pytest.warns(match="of the model's signal") as caught:
        ends = model.predict_interval(incomplete)
    assert len(caught) == 1
    assert coverage(ends, y[TRAINED:]) > 0.85
    assert np.ptp(ends, axis=1).mean() > 0.99 * widths(model, X[TRAINED:]).mean()


@pytest.mark.parametrize("kind", [TARPRegressorCV, TARPRegressor, TARPClassifierCV])
def test_the_share_that_is_reported_is_that_of_the_predictions_variance(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(TRAINED + 5, 40))
    model = fitted(kind, X, 2 * X[:, 0] + X[:, 1] + 0.1 * rng.normal(size=len(X)), missing="mean")
    terms = X[:TRAINED] * np.ravel(model.coef_)
    for column in (0, 1, 30):
        new = X[TRAINED:].copy()
        new[:, column] = np.nan
        (message,) = remarks(model, new)
        reported = float(message.split("%")[0].split()[-1]) / 100
        assert abs(reported - terms[:, column].var() / terms.sum(axis=1).var()) < 0.12


def test_counts_intervals_widen_for_a_row_without_values():
    X, y = latent()
    model = fitted(TARPPoissonRegressor, X, y, missing="mean")
    average_row = X[:TRAINED].mean(axis=0, keepdims=True)
    assert widths(model, np.nan * average_row) > 1.5 * widths(model, average_row)


def test_gaps_like_the_training_rows_draw_no_warning_but_an_absent_feature_does():
    X, y = latent()
    X[np.random.default_rng(0).random(X.shape) < 0.03] = np.nan
    model = fitted(TARPRegressorCV, X, y, missing="mean")
    new = X[TRAINED : TRAINED + 10]
    assert remarks(model, new) == []
    new[:, np.abs(model.coef_).argmax()] = np.nan
    (remark,) = remarks(model, new)
    assert "of the model's signal" in remark


def test_a_few_columns_may_all_be_zero():
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(300, 3))
    model = TARPRegressorCV(random_state=0).fit(X, X @ [1, 2, 3] + rng.normal(size=300))
    assert remarks(model, np.zeros((1, 3))) == []


def test_whole_weights_give_the_novelty_of_copies():
    X, y = latent()
    weights = np.random.default_rng(0).integers(1, 4, TRAINED)
    fold = np.arange(TRAINED) % 4

    def novelty(rows, sample_weight):
        splits = [
            (np.flatnonzero(fold[rows] != k), np.flatnonzero(fold[rows] == k)) for k in range(4)
        ]
        model = TARPRegressorCV(cv=splits, random_state=0).fit(X[rows], y[rows], sample_weight)
        return model.novelty(X[TRAINED:])

    rows = np.arange(TRAINED)
    assert_allclose(novelty(rows, weights), novelty(np.repeat(rows, weights), None), rtol=1e-6)


def test_predicting_leaves_x_as_it_was():
    X, y = latent()
    new = sparse.csr_array(1000 * X[TRAINED:])
    remarks(fitted(TARPRegressorCV, X, y), new)
    assert_array_equal(new.toarray(), 1000 * X[TRAINED:])
