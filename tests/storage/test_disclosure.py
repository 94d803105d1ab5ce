"""What a file gives away about single rows, and that its owner is told."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn import clone, config_context

import tarp_gpu
from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPPoissonRegressor,
    TARPProjection,
    TARPRegressor,
    TARPRegressorCV,
    TARPSurvivalCV,
)
from tarp_gpu.cli import main
from tarp_gpu.storage.archive import read_archive

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*nearly equal the target")

ROOT = Path(__file__).parents[2]
N = 41  # a prime, and the length of no axis but that of the rows
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 120))
y = X[:, :3].sum(axis=1) + rng.normal(size=N)
ranks = y.argsort().argsort()
counts = ranks // 6
traits = np.c_[y, X[:, 5]]
follow_up = np.rec.fromarrays([np.ones(N, bool), np.exp(y)])
curved = (X**2).mean(axis=1)


def classes(count):
    return count * ranks // N


def save(model, path):
    """The warning, or "" if there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.save(path)
    assert [warning.filename for warning in caught] in ([], [__file__])
    return "".join(str(warning.message) for warning in caught)


def keys_with_a_value_for_each_row(part, key=None):
    if isinstance(part, dict):
        return set().union(*(keys_with_a_value_for_each_row(v, k) for k, v in part.items()))
    if isinstance(part, list) and len(part) != N:
        return set().union(*(keys_with_a_value_for_each_row(entry, key) for entry in part))
    return {key} if isinstance(part, list) or N in np.shape(part) else set()


SCORES = {"scores", "score_weights"}
ROWS = {"values", "basis"}
ANCHORS = {"anchors", "coefficients"}
FEW = {"n_replicates": 3}
GRID = {"delta": [1, 2]}
KINDS = {
    "regressor": (TARPRegressor(), y, SCORES, ""),
    "traits": (TARPRegressor(**FEW), traits, SCORES, ""),
    "uncalibrated": (TARPRegressor("very_sparse", calibration_cv=None, **FEW), y, set(), ""),
    "pcr of columns": (TARPRegressor("pcr", delta=6, **FEW), y, SCORES, ""),
    "pcr of rows": (TARPRegressor("pcr", delta=0, **FEW), y, SCORES | ROWS, "all training rows"),
    "m past n": (TARPRegressor(delta=0, dimension=50, **FEW), y, SCORES, "was trained on"),
    "sweep": (TARPRegressorCV(), y, SCORES, ""),
    "swept traits": (TARPRegressorCV(), traits, SCORES, ""),
    "kernels": (TARPRegressorCV(nonlinear=True), curved, SCORES | ANCHORS, "rows' values"),
    "survival": (TARPSurvivalCV(), follow_up, {"event_times", "log_cumulative_hazards"}, ""),
    "grid": (TARPRegressorCV(GRID, **FEW), y, SCORES, ""),
    "pcr grid": (
        TARPRegressorCV({"delta": [0]}, projection="pcr", **FEW),
        y,
        SCORES | ROWS,
        "all training rows",
    ),
    "2 classes": (TARPClassifier(), classes(2), set(), "can be rebuilt"),
    "3 classes": (TARPClassifier(), classes(3), set(), "can be rebuilt"),
    "10 classes": (TARPClassifier(), classes(10), {"design", "row_weights"}, "can be rebuilt"),
    "few replicates": (TARPClassifier(**FEW), classes(2), set(), ""),
    "chosen m": (
        TARPClassifier(dimension=20, n_replicates=1, delta=0),
        classes(8),
        {"design", "row_weights"},
        "projections of all",
    ),
    "class sweep": (TARPClassifierCV(), classes(10), set(), ""),
    "class grid": (TARPClassifierCV(GRID, projection="pcr", **FEW), classes(10), set(), ""),
    "counts": (TARPPoissonRegressor(), counts, SCORES, "can be rebuilt"),
    "few counts": (TARPPoissonRegressor(**FEW), counts, SCORES, ""),
    "features": (TARPProjection(), y, set(), ""),
    "pcr features": (TARPProjection("pcr", delta=0), y, ROWS, "all training rows"),
}


def assert_holds(model, path, keys, words):
    if getattr(model, "oof_prediction_", None) is not None:
        keys = keys | {"out_of_fold", "fitted_rows"}
    warning = save(model, path)
    assert words in warning if words else not warning
    with path.open("rb") as file:
        assert keys_with_a_value_for_each_row(read_archive(file)) == keys
    page = (ROOT / "docs" / "saved-models.md").read_text()
    section = page.split("### Data about single rows")[1].split("\n#")[0]
    assert keys <= set(re.findall(r"`(\w+)`", section))


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_holds_only_what_the_docs_list_about_single_rows(kind, tmp_path):
    model, target, keys, words = KINDS[kind]
    model = clone(model).set_params(random_state=0)
    names = [f"patient{row}" for row in range(N)]
    model.fit(pd.DataFrame(X, names), target, sample_weight=np.linspace(0.98, 1.02, N))
    assert_holds(model, tmp_path / "model", keys, words)
    assert b"patient" not in (tmp_path / "model").read_bytes()


def test_traits_that_share_the_rows_say_so(tmp_path):
    with config_context(working_memory=0.01):
        model = TARPRegressor(random_state=0, **FEW).fit(X, traits, covariates=X[:, :1] ** 2)
    keys = SCORES | {"values", "row_weights", "fixed"}
    assert_holds(model, tmp_path / "model", keys, "all training rows")


def test_scores_are_not_in_the_order_of_the_rows(tmp_path):
    TARPRegressorCV(random_state=0).fit(X, y).save(tmp_path / "model")
    with (tmp_path / "model").open("rb") as file:
        (trait,) = read_archive(file)["traits"]
    assert (np.diff(trait["scores"]) >= 0).all()


def test_the_modes_of_many_classes_do_give_the_rows_away():
    """So leaving out Z and the factors would not be enough."""
    rows = X[:12, :15]
    indicators = np.arange(12)[:, None] % 6 == np.arange(6)
    model = TARPClassifier(n_replicates=20, delta=0, calibration_cv=None, random_state=0)
    model.fit(rows, indicators.argmax(axis=1))
    members = [model.replicate(number) for number in range(20)]

    def misfit(guess):
        """At a mode, theta = Z' residuals. Returns the squared error of that, and its gradient."""
        guess = guess.reshape(rows.shape)
        total = 0
        gradient = np.zeros(rows.shape)
        for member in members:
            Z = guess @ member.projection.T
            chances = expit(Z @ member.theta.T + member.intercept)
            error = (indicators - chances).T @ Z - member.theta
            total += (error**2).sum() / 2
            through_chances = (Z @ error.T * chances * (1 - chances)) @ member.theta
            gradient += ((indicators - chances) @ error - through_chances) @ member.projection
        return total, gradient.ravel()

    start = np.random.default_rng(1).normal(0, 0.3, rows.size)
    rebuilt = minimize(misfit, start, jac=True, method="L-BFGS-B").x.reshape(rows.shape)
    standardised = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
    assert np.corrcoef(standardised, rebuilt)[:12, 12:].max(axis=1).min() > 0.99


def test_traits_that_differ_by_one_row_give_it_away(tmp_path):
    model = TARPRegressorCV(random_state=0).fit(X, np.c_[y, np.where(np.arange(N) == 7, np.nan, y)])
    assert "three training rows or fewer" in save(model, tmp_path / "model")
    with (tmp_path / "model").open("rb") as file:
        whole, lacking = read_archive(file)["traits"]
    assert_allclose(N * whole["means"] - (N - 1) * lacking["means"], X[7])


def test_so_does_a_class_of_one_row_or_a_tiny_study(tmp_path):
    model = TARPClassifierCV(random_state=0)
    with pytest.warns(UserWarning, match="tested on a class"):
        model.fit(X, np.where(np.arange(N) == 7, 2, classes(2)))
    assert "three training rows or fewer" in save(model, tmp_path / "model")
    assert "three training" in save(TARPRegressorCV().fit(X[:3], y[:3]), tmp_path / "model")


def test_a_row_that_is_alone_in_a_level_is_in_the_factors(tmp_path):
    model = TARPRegressor(delta=0, n_replicates=1, calibration_cv=None, random_state=0)
    assert not save(model.fit(X, y, covariates=(ranks < 2)[:, None]), tmp_path / "model")
    model.fit(X, y, covariates=(np.arange(N) == 7)[:, None])
    assert "alone in a column or level" in save(model, tmp_path / "model")

    with (tmp_path / "model").open("rb") as file:
        (batch,) = read_archive(file)["traits"][0]["ensemble"]["batches"]
    R = model.replicate(0).projection
    factor = np.zeros((1 + len(R), 1 + len(R)))
    factor[np.tril_indices_from(factor)] = batch["posteriors"][0]["factor"][0]
    row = (X[7] - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    assert_allclose((factor @ factor.T)[0, 1:], np.sqrt(N) * R @ row)


@pytest.mark.parametrize(("carriers", "warns"), [(1, True), (2, False)])
@pytest.mark.parametrize("usual", [0, 2])
def test_so_is_a_row_with_a_variant_of_its_own(tmp_path, usual, carriers, warns):
    variant = np.where(np.arange(N) < carriers, 1, usual)
    model = TARPRegressor(delta=0, n_replicates=20, calibration_cv=None, random_state=0)
    model.fit(np.c_[variant, X[:, :30]], y)
    assert ("alone" in save(model, tmp_path / "model")) == warns


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("v1/default_sweep", "all training rows of the kept columns.*data.$"),
        ("v2/pcr_of_rows", "all training rows of the kept columns.*data.$"),
        ("v2/many_classes", "as you would share the training data.$"),
    ],
)
def test_the_owner_of_an_older_file_is_warned(name, words, tmp_path):
    with pytest.warns(UserWarning, match=f"{name}.tarp: .*{words}"):
        model = tarp_gpu.load(ROOT / "tests" / "saved" / f"{name}.tarp")
    assert save(model, tmp_path / "model")
    tarp_gpu.load(tmp_path / "model")  # whoever saved this one has been told


@pytest.mark.parametrize("name", ["v1/rp", "v2/default_sweep", "v2/default_class_sweep"])
def test_a_harmless_older_file_opens_in_silence(name):
    tarp_gpu.load(ROOT / "tests" / "saved" / f"{name}.tarp")


def test_the_command_line_says_what_a_fit_reveals_or_caps(tmp_path, capsys):
    pd.DataFrame(X).add_prefix("g").assign(weight=y).to_csv(tmp_path / "data.csv", index=False)

    def fit(options):
        files = [str(tmp_path / "data.csv"), "-o", str(tmp_path / "model")]
        assert main(["fit", *files, "--target", "weight", "--seed", "0", *options.split()]) == 0
        return capsys.readouterr()

    out, err = fit("--projection pcr --delta 0 --replicates 2")
    assert "holds all training rows" in out
    assert not err
    assert "--replicates 64 is capped at 32" in fit("--sweep --replicates 64").err
    out, err = fit("--sweep")
    assert "holds" not in out
    assert not err
