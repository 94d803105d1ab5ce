"""`evaluate`, and the options of `fit` that validate."""

import re

import numpy as np
import pandas as pd
import pytest

import tarp_gpu
from tests.report.studies import FIT, TASKS, Page, study, write

EVALUATE = "evaluate m.tarp new.csv --pheno sheet.csv --report e.html"


@pytest.fixture
def cohort(shell):
    features, sheet = study(n=160)
    write(features[:80], sheet.assign(site=np.arange(160) % 4))
    features[80:].to_csv("new.csv")
    return features[80:], sheet.set_index("sample")[80:]


def figure(out, label):
    return float(re.search(rf"^  {label}: (\S+) \(95% interval", out, re.MULTILINE)[1])


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("more", ["", "--covariates age"])
def test_a_model_finds_its_own_columns_in_a_new_cohort(shell, cohort, task, more):
    shell.run(f"fit x.csv --pheno sheet.csv --seed 0 --replicates 8 -o m.tarp {TASKS[task]} {more}")
    out, _ = shell.run(f"{EVALUATE} --groups site" + " --times 3,12" * (task == "survival"))
    page = Page("e.html")
    assert "on 80 samples" in out
    assert ("with the covariates alone" in out) == bool(more)
    assert "In this cohort" in page.text
    assert not re.search(r"\b(nan|inf|None)\b", out + page.text)


def test_it_gives_pythons_figures_and_leaves_out_samples_that_lack_a_value(shell, cohort):
    features, sheet = cohort
    shell.run(f"{FIT} --target y --covariates age --sweep")
    sheet = sheet.assign(age=sheet.age.mask(sheet.index == "s90"))
    sheet.rename(columns={"y": "outcome"}).to_csv("sheet.csv")
    assert "'y'" in shell.refuse(EVALUATE)
    out, _ = shell.run(f"{EVALUATE} --target outcome")
    sheet = sheet.drop("s90")
    score = tarp_gpu.load("m.tarp").evaluate(
        features.drop("s90"), sheet.y, covariates=sheet[["age"]]
    )
    assert figure(out, "mean squared error") == pytest.approx(score.metrics["loss"][0], rel=1e-3)


def test_the_events_are_coded_as_they_were_at_the_fit(shell, cohort):
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(dead=np.where(sheet.dead, "cancer", "other")).to_csv("sheet.csv", index=False)
    shell.run(f"{FIT} --target months --event dead=cancer")
    assert f"events: {sheet.dead[80:].sum()}," in shell.run(EVALUATE)[0]


def test_a_shifted_cohort_is_amber(shell, cohort):
    shell.run(f"{FIT} --target y --sweep")
    cohort[1].assign(y=cohort[1].y + 9).to_csv("sheet.csv")
    out, _ = shell.run(EVALUATE)
    assert figure(out, "calibration shift") == pytest.approx(9, abs=0.3)
    assert Page("e.html").verdict.startswith("The model ranks the samples")


def test_the_summary_compares_with_the_covariates_alone(shell, cohort):
    out, _ = shell.run(f"{FIT} --target of_age --covariates age --sweep")
    assert figure(out, "mean squared error with the covariates alone") < 0.4
    assert abs(figure(out, "fall in mean squared error that the features bring")) < 0.03


def test_repeats_and_permutations_are_those_of_assess(shell):
    features, sheet = study()
    write(features, sheet)
    out, _ = shell.run(f"{FIT} --target y --sweep --repeats 2 --permutations 19")
    model = tarp_gpu.TARPRegressorCV(n_replicates=8, random_state=0)
    expected = tarp_gpu.assess(model, features, sheet.y.values, repeats=2, permutations=19)
    assert figure(out, "mean squared error") == pytest.approx(expected.metrics["loss"][0], rel=1e-3)
    assert "p-value of the features: 0.05" in out
    assert "In nested validation" in Page().text


@pytest.mark.parametrize(("option", "count"), [("3", 3), ("groups --groups site", 4)])
def test_folds(shell, cohort, option, count):
    shell.run(f"{FIT} --target y --sweep --folds {option}")
    assert sum(name.startswith("split") for name in tarp_gpu.load("m.tarp").cv_results_) == count


def test_a_rare_class_that_is_never_called_is_mentioned(shell):
    features, sheet = study(n=200)
    risk = features.g3.values + 2 * sheet.noise
    write(features, sheet.assign(two=np.where(risk > risk.quantile(0.95), "rare", "usual")))
    out, _ = shell.run(f"{FIT} --target two --sweep")
    assert all('none of the 10 of "rare"' in text for text in (out, Page().text))
    assert "share of the class that is found" in Page().labels
    assert (
        "none of the 10" not in shell.run(f"{FIT} --target two --sweep --class-weight balanced")[0]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--folds groups", "needs the column"),
        ("--class-weight balanced", "is for classes"),
        ("--repeats 0", "--repeats must"),
    ],
)
def test_options_that_do_not_apply(shell, cohort, options, cause):
    assert cause in shell.refuse(f"{FIT} --target y {options}")
