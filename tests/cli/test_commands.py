"""The commands give what the Python API gives."""

import gzip
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu import TARPClassifier, TARPPoissonRegressor, TARPRegressor, TARPRegressorCV
from tests.cli.conftest import FIT, PREDICT
from tests.cli.tables import (
    NEW,
    SAMPLES,
    TRAIN,
    N,
    X,
    Y,
    numbers,
    read,
    text,
    with_cell,
    with_column,
    with_target,
    without,
    write,
)

SETTINGS = {"n_replicates": 4, "random_state": 0}


def assert_output_is(model, new=X[N:], level=0.9, **covariates):
    ends = model.predict_interval(new, level, **covariates)
    expected = np.column_stack([model.predict(new, **covariates), ends])
    assert_allclose(numbers("prediction", "lower", "upper"), expected, rtol=1e-12)


def test_demo_beats_the_mean_and_covers_about_nine_rows_in_ten(shell):
    out, err = shell.run("demo")
    error, null = map(float, re.search(r"error +(\S+) .* against (\S+)", out).groups())
    assert error < null / 2
    assert 85 < float(re.search(r"coverage +(\S+)%", out)[1]) < 97
    assert re.search(r"time +\S+ s .*\nbackend +numpy", out)
    assert err == ""


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_table_gives_the_model_of_the_api(shell, delimiter):
    write("train.csv", text(TRAIN, delimiter))
    out, err = shell.run(FIT)
    model = TARPRegressor(**SETTINGS).fit(X[:N], Y[:N])
    assert "30 samples, 8 predictors" in out
    assert f"out-of-fold error: {model.oof_loss_:.4g}" in out
    assert (err, *shell.run(PREDICT)) == ("", "", "")
    assert list(read()) == ["sample", "prediction", "lower", "upper"]
    assert read()["sample"] == SAMPLES[N:]
    assert_output_is(model)


@pytest.mark.parametrize("mark", ".,")
def test_a_npy_with_one_column_of_responses_gives_the_model_of_the_api(shell, mark):
    np.save("train.npy", X[:N])
    np.save("new.npy", X[N:])
    write("y.csv", text([["yield"], *Y[:N, None]]).replace(".", mark))
    shell.run("fit train.npy --pheno y.csv --seed 0 --replicates 4 -o model.tarp")
    shell.run("predict model.tarp new.npy -o out.csv")
    assert read()["sample"] == list("123456")
    assert_output_is(TARPRegressor(**SETTINGS).fit(X[:N], Y[:N]))


def test_a_npy_takes_names_and_covariates_from_its_table(shell):
    np.save("train.npy", X[:N, 1:])
    np.save("new.npy", X[N:, 1:])
    shell.run(FIT.replace("train.csv", "train.npy --pheno train.csv --covariates age"))
    shell.run("predict model.tarp new.npy --pheno new.csv -o out.csv")
    assert read()["sample"] == SAMPLES[N:]
    model = TARPRegressor(**SETTINGS).fit(X[:N, 1:], Y[:N], covariates=X[:N, 0])
    assert_output_is(model, X[N:, 1:], covariates=X[N:, 0])


def test_matching_by_position_is_noted(shell):
    model = TARPRegressor(**SETTINGS).fit(X[:N], Y[:N])
    model.save("model.tarp")
    assert "by position" in shell.run(PREDICT)[1]
    assert_output_is(model)
    shell.run(FIT)
    np.save("new.npy", X[N:])
    assert "by position" in shell.run("predict model.tarp new.npy -o out.csv")[1]
    assert_output_is(model)


@pytest.mark.parametrize(
    ("labels", "option"),
    [
        (["ill", "well"], ""),
        ([0, 1], ""),
        (["FALSE", "TRUE"], ""),
        (["none", "none", "mild"], ""),
        (["T1", "T2", "T3"], ""),
        ([1, 2, 3], "--task classification"),
    ],
)
def test_classes_get_the_probabilities_of_the_api(shell, labels, option):
    y = np.array(labels)[Y[:N].argsort().argsort() * len(labels) // N]
    write("train.csv", with_target(y))
    out, _ = shell.run(f"{FIT} {option}")
    shell.run(PREDICT)
    model = TARPClassifier(**SETTINGS).fit(X[:N], y)
    assert f"{labels[0]} ({(y == labels[0]).sum()})" in out
    assert read()["prediction"] == list(map(str, model.predict(X[N:])))
    headings = [f"probability_{label}" for label in model.classes_]
    assert_allclose(numbers(*headings), model.predict_proba(X[N:]), rtol=1e-12)


def test_counts_get_the_intervals_of_the_api(shell):
    y = np.abs(Y[:N]).astype(int)
    write("train.csv", with_target(y))
    assert "Poisson deviance" in shell.run(f"{FIT} --task counts")[0]
    shell.run(PREDICT)
    assert_output_is(TARPPoissonRegressor(**SETTINGS).fit(X[:N], y))


def test_a_sweep_with_covariates_and_a_level_is_that_of_the_api(shell):
    assert "7 predictors and 1 covariate" in shell.run(f"{FIT} --sweep --covariates Age")[0]
    shell.run(f"{PREDICT} --level 0.5")
    model = TARPRegressorCV(**SETTINGS).fit(X[:N, 1:], Y[:N], covariates=X[:N, 0])
    assert_output_is(model, X[N:, 1:], 0.5, covariates=X[N:, 0])


def test_a_sweep_classifies(shell):
    write("train.csv", with_target(np.where(Y[:N] > 4, "high", "low")))
    assert "TARPClassifierCV" in shell.run(f"{FIT} --sweep")[0]
    shell.run(PREDICT)
    assert_allclose(numbers("probability_high", "probability_low").sum(axis=1), 1)


def test_groups_dropped_columns_and_settings_reach_the_estimator(shell):
    farms = [f"farm {i % 6}" for i in range(N)]
    write("train.csv", with_column(with_column(TRAIN, "farm", farms), "remark", ["fine"] * N))
    shell.run(f"{FIT} --groups farm --drop remark,age --projection pcr --delta 1")
    shell.run(PREDICT)
    model = TARPRegressor("pcr", delta=1.0, **SETTINGS).fit(X[:N, 1:], Y[:N], groups=farms)
    assert_output_is(model, X[N:, 1:])


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "#N/A", "-"])
def test_missing_cells_take_the_training_mean_on_request(shell, gap):
    write("train.csv", with_cell(TRAIN, 3, 2, gap))
    write("new.csv", with_cell(NEW, 1, 2, gap))
    shell.run(f"{FIT} --missing mean")
    shell.run(PREDICT)
    gappy = X.copy()
    gappy[[2, N], 1] = np.nan
    assert_output_is(TARPRegressor(missing="mean", **SETTINGS).fit(gappy[:N], Y[:N]), gappy[N:])


def test_predict_matches_columns_by_name_and_ignores_others(shell):
    shell.run(FIT)
    write("new.csv", with_column([row[::-1] for row in NEW], "remark", ["fine", ""] * 3, at=0))
    shell.run(PREDICT)
    assert read()["sample"] == SAMPLES[N:]
    assert_output_is(TARPRegressor(**SETTINGS).fit(X[:N], Y[:N]))


def test_fit_takes_the_columns_in_the_order_of_the_file(shell):
    write("train.csv", [row[::-1] for row in TRAIN])
    shell.run(FIT)
    shell.run(PREDICT)
    assert_output_is(TARPRegressor(**SETTINGS).fit(X[:N, ::-1], Y[:N]), X[N:, ::-1])


def test_numbers_that_may_be_sample_names_are_noted_until_they_are_named(shell):
    write("train.csv", with_column(without(TRAIN, 0), "line", [f"{i:03}" for i in range(N)], at=0))
    assert "--id" in shell.run(FIT)[1]
    assert shell.run(f"{FIT} --id line")[1] == ""
    shell.run("predict model.tarp train.csv --id line -o out.csv")
    assert read()["sample"][7] == "007"


def test_text_in_the_output_is_not_a_formula_but_negative_numbers_are_numbers(shell):
    write("train.csv", with_target(["+", "-"] * 15))
    names = ["=1+1", "@SUM(A1)", "+A1", "-A1", '"a, ""b"""', "007"]
    write("new.csv", with_column(without(NEW, 0), "sample", names, at=0))
    shell.run(FIT)
    shell.run(PREDICT)
    assert read()["sample"] == ["'=1+1", "'@SUM(A1)", "'+A1", "'-A1", 'a, "b"', "007"]
    assert set(read()["prediction"]) <= {"'+", "'-"}
    write("train.csv", with_target(Y[:N] - 100))
    shell.run(FIT)
    shell.run(PREDICT)
    assert_array_equal(np.sign(numbers("prediction")), -1)


def test_the_name_of_the_output_chooses_its_format(shell):
    shell.run(FIT)
    for name in ("out.csv", "out.TSV", "out.tsv.gz"):
        shell.run(PREDICT.replace("out.csv", name))
    assert read("out.TSV", "\t") == read()
    assert gzip.decompress(Path("out.tsv.gz").read_bytes()) == Path("out.TSV").read_bytes()
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbfsample")  # for the ë


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(shell, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    out, err = shell.run(FIT)
    assert "%|" not in out
    assert "100%" in err if terminal else err == ""


def test_the_examples_in_the_manual_run_as_printed(shell):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    commands = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
    assert len(commands) >= 4
    for command in commands:
        assert shell.run(command.removeprefix("tarp-gpu "))[1] == ""
        assert Path(command.split()[-1]).is_file()
