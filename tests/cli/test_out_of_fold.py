"""`fit --oof`."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sksurv.metrics import concordance_index_censored

import tarp_gpu
from tests.report.studies import FIT, TASKS, N, study, write


def error_in(table, task):
    weights = table.get("sample_weight")
    if task == "survival":
        return concordance_index_censored(table.event == 1, table.observed, table.prediction)[0]
    if "classes" in task:
        return log_loss(table.observed, table.filter(like="probability_"), sample_weight=weights)
    if task == "traits":
        table = table.dropna(subset="observed_gappy")
        weights = table.get("sample_weight")
        table = table.rename(columns=lambda name: name.removesuffix("_gappy"))
    error = mean_poisson_deviance if task == "counts" else mean_squared_error
    return error(table.observed, table.prediction, sample_weight=weights)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("more", ["", "--covariates age --weights trust"])
def test_the_file_has_predicts_columns_and_gives_the_printed_error(shell, task, more):
    write(*study())
    if task == "survival":  # scikit-survival's concordance takes no weights
        more = more.removesuffix("--weights trust")
    out, _ = shell.run(f"{FIT.replace('--report r.html', '')} {TASKS[task]} {more}")
    table = pd.read_csv("oof.csv")
    printed = re.findall(r"^out-of-fold[^:]*: ([\d.]+)", out, re.MULTILINE)[task == "traits"]
    assert error_in(table, task) == pytest.approx(float(printed), rel=1e-3)

    shell.run("predict m.tarp x.csv --pheno sheet.csv -o new.csv")
    predicted = pd.read_csv("new.csv")
    assert list(table)[: predicted.shape[1]] == list(predicted)
    assert list(table)[predicted.shape[1]].startswith("observed")
    assert table["sample"].equals(predicted["sample"])


@pytest.mark.parametrize("task", ["numbers", "single setting", "counts"])
def test_the_intervals_are_those_that_the_model_was_calibrated_to(shell, task):
    write(*study())
    shell.run(f"{FIT} {TASKS[task]}")
    table = pd.read_csv("oof.csv")
    assert_allclose(table.prediction, tarp_gpu.load("m.tarp").oof_prediction_)
    n_inside = table.observed.between(table.lower - 1e-9, table.upper + 1e-9).sum()
    assert n_inside == np.ceil(0.9 * (N + 1)) or (task == "counts" and n_inside > 0.9 * N)
    assert (table.upper - table.lower).nunique() > 3


def test_each_row_keeps_its_name_when_others_are_left_out(shell):
    features, sheet = study()
    sheet.loc[[2, 5], "y"] = np.nan
    sheet.loc[7, "age"] = np.nan
    sheet.loc[9, "trust"] = 0
    sheet.loc[11, "sample"] = "=1+1"
    write(features.rename({"s11": "=1+1"}), sheet.drop(20)[::-1])
    shell.run(f"{FIT} --target y --covariates age --weights trust")
    table = pd.read_csv("oof.csv")
    kept = sheet.drop([2, 5, 7, 9, 20])
    assert list(table["sample"]) == list(kept["sample"].replace("=1+1", "'=1+1"))
    assert_allclose(table[["observed", "sample_weight"]], kept[["y", "trust"]])


@pytest.mark.parametrize("covariates", ["", "--covariates site"])
def test_each_record_of_a_line_has_a_row(shell, covariates):
    features, lines = study(n=30)
    plots = pd.concat([lines.assign(site="east"), lines.assign(site="west", y=lines.y + 5)])
    plots = plots[["sample", "site", "y"]].sample(frac=1, random_state=0).reset_index(drop=True)
    plots.loc[3, "y"] = np.nan
    write(features, plots)
    shell.run(f"{FIT} --target y {covariates}")
    table = pd.read_csv("oof.csv")
    assert len(table) == 59
    own = plots.iloc[table.record - 1]
    assert list(table["sample"]) == list(own["sample"])
    assert_allclose(table.observed, own.y)
    assert ("site" in table) == bool(covariates)


def test_rows_without_names_keep_their_numbers(shell):
    features, sheet = study()
    features.assign(y=sheet.y.mask(sheet.index == 1).to_numpy()).to_csv("x.csv", index=False)
    shell.run("fit x.csv --target y --replicates 4 -o m.tarp --oof oof.tsv")
    assert list(pd.read_csv("oof.tsv", sep="\t")["sample"][:3]) == [1, 3, 4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--oof x.csv", "overwrite an input"),
        ("--report sheet.csv", "overwrite an input"),
        ("--oof ./m.tarp", "-o and --oof are the same file"),
        ("--oof a --report a", "--report and --oof are the same file"),
        ("--report nowhere/r.html", "its folder does not exist"),
    ],
)
def test_a_bad_path_is_refused_before_the_fit(shell, options, cause):
    write(*study())
    assert cause in shell.refuse(f"fit x.csv --pheno sheet.csv --target y -o m.tarp {options}")


def test_only_a_fit_that_could_be_a_sweep_is_told_so(shell):
    write(*study())
    fit = "fit x.csv --pheno sheet.csv --replicates 4 -o m.tarp"
    told = [
        task for task, options in TASKS.items() if "--sweep" in shell.run(f"{fit} {options}")[0]
    ]
    assert told == ["single setting", "three classes"]
