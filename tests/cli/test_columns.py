"""What each column of a table is used for, and what in a table is not data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tarp_gpu import TARPRegressor
from tests.cli import studies
from tests.cli.conftest import FIT, PREDICT
from tests.cli.tables import (
    NEW,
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

QUICK = {"n_replicates": 4, "random_state": 0}


@pytest.mark.parametrize("targets", ["--target yield,age", "--target yield --target age"])
def test_each_of_several_targets_is_fitted_on_its_own_rows(shell, targets):
    write("train.csv", with_cell(with_cell(TRAIN, 1, 1, "NA"), 2, -1, ""))
    out, _ = shell.run(FIT.replace("--target yield", targets))
    assert "error of age in 29 samples" in out
    shell.run(PREDICT)
    for name, y, rows in (("yield", Y, np.r_[0, 2:N]), ("age", X[:, 0], np.r_[1:N])):
        model = TARPRegressor(**QUICK).fit(X[rows, 1:], y[rows])
        expected = np.c_[model.predict(X[N:, 1:]), model.predict_interval(X[N:, 1:])]
        assert_allclose(
            numbers(*(f"{k}_{name}" for k in ("prediction", "lower", "upper"))), expected
        )
    shell.run("weights model.tarp -o out.csv")
    assert list(read()) == ["feature", "weight_yield", "weight_age", "effect_yield", "effect_age"]


def test_weights_reach_the_estimator(shell):
    weights = np.arange(N) % 4 / 3
    write("train.csv", with_column(TRAIN, "reliability", weights))
    assert "22 samples, 8 predictors" in shell.run(f"{FIT} --weights reliability")[0]
    shell.run(PREDICT)
    model = TARPRegressor(**QUICK).fit(X[:N], Y[:N], weights)
    assert_allclose(numbers("prediction")[:, 0], model.predict(X[N:]))
    assert "column 'größe': the weight is negative" in shell.refuse(f"{FIT} --weights größe")


@pytest.mark.parametrize(("labels", "gap"), [(Y[:N], "NA"), (Y[:N], ""), ("ab" * 15, "N/A")])
def test_samples_without_a_target_are_left_out_and_counted(shell, labels, gap):
    write("train.csv", with_cell(with_target(labels), 4, -1, gap))
    found = studies.read("train.csv --target yield")
    assert "Using 29 of 30" in found.notes
    assert_allclose(found.X, np.delete(X[:N], 3, axis=0))


def test_a_list_given_twice_adds_up_and_one_column_is_not_given_twice(shell):
    found = studies.read("train.csv --target yield --drop age --drop 'gene 5' --covariates größe")
    assert_allclose(found.X, X[:N, 2:-1])
    assert "given twice" in shell.refuse(f"{FIT} --groups age --groups sample")
    assert "--seed is given twice" in shell.run(f"{FIT} --seed 1")[1]


def test_the_id_column_is_remembered(shell):
    write("train.csv", with_column(without(TRAIN, 0), "tag", range(5000, 5000 + N)))
    shell.run(f"{FIT} --id tag")
    shell.run("predict model.tarp train.csv -o out.csv")
    assert read()["sample"][:2] == ["5000", "5001"]


def test_a_total_is_not_predicted(shell):
    shell.run(FIT)
    write("new.csv", [*NEW, ["Total", *X[N:].sum(axis=0)]])
    assert "line 8 is a total" in shell.refuse(PREDICT)


def test_a_total_or_an_average_is_found_under_any_name_and_in_any_row(shell):
    write("train.csv", [TRAIN[0], ["Gesamt", *X[:N].sum(axis=0), Y[:N].sum()], *TRAIN[1:]])
    assert "line 2 is a total" in shell.refuse(FIT)
    write("train.csv", [*TRAIN, ["Mittel", *X[:N].mean(axis=0).round(3), Y[:N].mean()]])
    assert "line 32 is the average" in shell.run(FIT)[1]


@pytest.mark.parametrize("classes", ["ab", "abc"])
def test_the_weights_of_a_classifier_give_its_odds(shell, classes):
    write(
        "train.csv",
        with_target([classes[r * len(classes) // N] for r in Y[:N].argsort().argsort()]),
    )
    shell.run(FIT)
    out, _ = shell.run("weights model.tarp -o out.csv")
    intercepts = [float(line.split()[-1]) for line in out.splitlines() if "intercept" in line]
    sums = X[N:] @ numbers(*(name for name in read() if name.startswith("weight"))) + intercepts
    shell.run(PREDICT)
    logs = np.log(numbers(*(f"probability_{label}" for label in classes)))
    assert_allclose(np.diff(logs), sums if classes == "ab" else np.diff(sums), atol=1e-9)


@pytest.mark.parametrize("column", [-1, 3])
def test_a_code_for_missing_is_named(shell, column):
    write("train.csv", with_cell(TRAIN, 4, column, -999))
    assert "-999" in shell.run(FIT)[1]


def test_numbers_with_separators_are_not_classes(shell):
    write("train.csv", with_target(['"1,200.5"', '"1,300.5"', '"2,000.0"'] * 10))
    assert_allclose(studies.read("train.csv --target yield").study.y, [1200.5, 1300.5, 2000] * 10)


def test_levels_that_look_alike_are_named(shell):
    write("train.csv", with_column(TRAIN, "site", ["süd", "su\u0308d", "North", "north."] * 8))
    found = studies.read("train.csv --target yield --covariates site")
    assert found.study.schema.covariates[0].levels == ("North", "north.", "süd")
    assert "'North' and 'north.'" in found.notes


def test_a_constant_target_is_called_so(shell):
    write("train.csv", with_target([1] * N))
    out, err = shell.run(FIT)
    assert "'yield' is constant" in err
    assert "error: none" in out


def test_repeated_scans_stay_in_one_fold(shell):
    write("train.csv", with_column(without(TRAIN, 0), "sample", [f"s{i % 10}" for i in range(N)]))
    by_name, _ = shell.run(FIT)
    codes = studies.read("train.csv --target yield").study.sample_codes
    assert list(codes) == [i % 10 for i in range(N)]
    write("train.csv", without(TRAIN, 0))
    assert shell.run(FIT)[0].splitlines()[1] != by_name.splitlines()[1]


def test_codes_get_a_mean_each_on_request_and_a_new_level_is_named(shell):
    batch = np.arange(N + 6) % 3 + 1
    write("train.csv", with_column(with_target(Y[:N] + 30 * (batch[:N] == 2)), "batch", batch))
    assert "--categorical batch" in shell.run(f"{FIT} --covariates batch")[1]
    shell.run(f"{FIT} --categorical batch")
    write("new.csv", with_column(NEW, "batch", batch[N:] * 1.0))
    shell.run(PREDICT)
    assert_allclose(numbers("prediction")[:, 0], Y[N:] + 30 * (batch[N:] == 2), atol=6)
    write("new.csv", with_column(NEW, "batch", batch[N:] + 1))
    assert "did not see: '4'" in shell.refuse(PREDICT)


def test_a_wavelength_is_one_heading_however_it_is_spelled(shell):
    write("train.csv", [[*range(1100, 1108), "yield"], *without(TRAIN, 0)[1:]])
    shell.run(FIT)
    rows = [[f"{nm}.0" for nm in range(1100, 1108)], *without(NEW, 0)[1:]]
    write("new.csv", text(rows, ";").replace(".", ","))
    shell.run(PREDICT)
    model = TARPRegressor(**QUICK).fit(X[:N], Y[:N])
    assert_allclose(numbers("prediction")[:, 0], model.predict(X[N:]))
