"""A sheet with a row for each plot, beside DATA with a row for each line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tarp_gpu
from tarp_gpu.inputs import make_folds
from tests.cli import studies
from tests.cli.studies import COUNTS, GENES, SAMPLES, SHEET, N
from tests.cli.tables import numbers, read
from tests.inputs.helpers import genotypes

_SEASONS = [
    pd.DataFrame({"env": env, "yield": SHEET["weight"] + shift})
    for env, shift in [("dry", 0), ("wet", 4)]
]
PLOTS = pd.concat(_SEASONS)[:-3].rename_axis("line").sample(frac=1, random_state=0)
OPTIONS = "--pheno plots.csv --target yield --covariates env"
QUICK = "--seed 0 --replicates 4 -o model.tarp"


@pytest.mark.parametrize("data", ["rows.csv", "columns.csv", "g"])
def test_every_plot_is_fitted_with_its_line_s_row_in_one_fold(shell, tmp_path, data):
    COUNTS.to_csv("rows.csv")
    GENES.to_csv("columns.csv")
    _, calls = genotypes(tmp_path, ["f"] * N, SAMPLES)
    X = pd.DataFrame(calls, SAMPLES) if data == "g" else COUNTS
    PLOTS.drop("S2-b").to_csv("plots.csv")
    SHEET[["age"]].to_csv("lines.csv")
    got = studies.read(f"{data} {OPTIONS},age --covar lines.csv")

    plots = PLOTS.drop("S2-b")
    got.assert_is(X.loc[plots.index], plots["yield"])
    assert_array_equal(got.study.covariates[-1], SHEET["age"][plots.index])
    assert "43 records of 23 samples" in got.notes
    assert "23 of the 24 samples" in got.notes
    for train, test in make_folds(got.study, 5, seed=0)[0]:
        assert set(plots.index[train]).isdisjoint(plots.index[test])


def test_predictions_are_for_each_plot_if_there_are_covariates(shell):
    COUNTS.to_csv("x.csv")
    PLOTS.to_csv("plots.csv")
    shell.run(f"fit x.csv {OPTIONS} {QUICK}")
    shell.run("predict model.tarp x.csv --pheno plots.csv --novelty -o out.csv")
    out = read()
    assert list(out)[4:] == ["env", "record", "novelty"]
    assert (out["sample"], out["env"]) == (list(PLOTS.index), list(PLOTS["env"]))
    assert_array_equal(numbers("record")[:, 0], np.arange(len(PLOTS)) + 1)
    model = tarp_gpu.load("model.tarp")
    expected = model.predict(COUNTS.loc[PLOTS.index], covariates=PLOTS[["env"]])
    assert_allclose(numbers("prediction")[:, 0], expected)

    shell.run(f"fit x.csv --pheno plots.csv --target yield {QUICK}")
    shell.run("predict model.tarp x.csv --pheno plots.csv -o out.csv")
    assert read()["sample"] == SAMPLES


def test_the_first_plot_may_lack_its_yield(shell):
    COUNTS.to_csv("x.csv")
    PLOTS.assign(**{"yield": np.r_[np.nan, PLOTS["yield"][1:]]}).to_csv("plots.csv")
    studies.read(f"x.csv {OPTIONS}").assert_is(COUNTS.loc[PLOTS.index[1:]], PLOTS["yield"][1:])


def test_two_sheets_of_plots_must_list_the_same_ones(shell):
    COUNTS.to_csv("x.csv")
    PLOTS.to_csv("plots.csv")
    rain = PLOTS[["env"]].assign(rain=np.arange(len(PLOTS)) / 7)
    rain.to_csv("rain.csv")
    got = studies.read(f"x.csv {OPTIONS},rain --covar rain.csv")
    assert_allclose(got.study.covariates[-1], rain["rain"])
    for other in (rain[::-1], rain.replace({"dry": "wet", "wet": "dry"})):
        other.to_csv("rain.csv")
        assert "Merge them" in shell.refuse(f"fit x.csv {OPTIONS},rain --covar rain.csv {QUICK}")


def test_a_stray_repeat_is_fitted_only_on_request(shell):
    COUNTS.to_csv("x.csv")
    pd.concat([SHEET, SHEET[:1].assign(weight=1)]).to_csv("sheet.csv")
    options = "x.csv --pheno sheet.csv --target weight"
    assert "add --groups sample" in shell.refuse(f"fit {options} {QUICK}")
    assert len(studies.read(f"{options} --groups sample").study.y) == N + 1


def test_a_column_of_blocks_does_not_pass_for_numbered_lines(shell):
    COUNTS.set_axis(pd.RangeIndex(1, N + 1, name="sample")).to_csv("x.csv")
    SHEET[["weight"]].assign(block=np.arange(N) % 6 + 1).rename_axis("tag").to_csv("sheet.csv")
    assert "Duplicate" in shell.refuse(f"fit x.csv --pheno sheet.csv --target weight {QUICK}")
