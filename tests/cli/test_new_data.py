"""`predict` on files that are laid out or named differently from the training data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tarp_gpu
from tests.cli import studies
from tests.cli.conftest import FIT, PREDICT
from tests.cli.studies import COUNTS, GENES, SAMPLES, SHEET, N, P
from tests.cli.tables import NEW, numbers, read, with_column, without, write

QUICK = "--seed 0 --replicates 4 --backend numpy -o model.tarp"


def fit_genes(shell, genes=GENES, sheet=SHEET, options=""):
    genes.to_csv("x.csv")
    sheet.to_csv("sheet.csv")
    shell.run(f"fit x.csv --pheno sheet.csv --target weight {options} {QUICK}")
    return predict(shell, "x.csv")[0]


def predict(shell, options):
    _, notes = shell.run(f"predict model.tarp {options} -o out.csv")
    return numbers("prediction", "lower", "upper"), notes


def after_numbers(genes, heading, serial):
    return genes.reset_index().set_axis(pd.Index(serial, name=heading))


@pytest.mark.parametrize(
    ("heading", "serial"),
    [
        ("No.", range(1, P + 1)),
        ("id", range(P)),
        (None, range(5, 7 * P, 7)),
        ("X", range(P, 0, -1)),
    ],
)
def test_row_numbers_do_not_name_the_features(shell, heading, serial):
    expected = fit_genes(shell, after_numbers(GENES, heading, serial))
    assert list(tarp_gpu.load("model.tarp").feature_names_in_) == list(GENES.index)
    after_numbers(GENES[::-1], heading, serial).to_csv("new.csv")
    predictions, notes = predict(shell, "new.csv")
    assert_allclose(predictions, expected)
    assert notes == ""


def test_the_names_are_found_past_other_columns_and_may_be_numbers(shell):
    SHEET.to_csv("sheet.csv")
    entrez = [str(7 * j + 3) for j in range(P)]
    serial = pd.RangeIndex(1, P + 1, name="No.")
    layouts = [
        (GENES.assign(chr="chr1").set_index("chr", append=True).swaplevel(), GENES.index),
        (GENES.set_axis(pd.Index(entrez, name="Entrez ID")), entrez),
    ]
    for genes, names in layouts:
        genes.reset_index().set_axis(serial).to_csv("x.csv")
        got = studies.read("x.csv --pheno sheet.csv --target weight")
        got.assert_is()
        assert list(got.study.schema.feature_names) == list(names)
    after_numbers(GENES, "entrez", entrez).to_csv("x.csv")
    got = studies.read("x.csv --pheno sheet.csv --target weight")
    assert list(got.study.schema.feature_names) == entrez


def test_a_model_that_knows_only_numbers_says_so(shell):
    expected = fit_genes(shell, GENES.set_axis(pd.RangeIndex(1, P + 1, name="No.")))
    after_numbers(GENES, "No.", range(1, P + 1)).to_csv("new.csv")
    predictions, notes = predict(shell, "new.csv")
    assert_allclose(predictions, expected)
    assert "only by number" in notes


def test_numbered_axes_are_read_as_in_the_fit(shell):
    bins = GENES[:20].set_axis(pd.RangeIndex(1, 21, name="bin")).set_axis(range(1, N + 1), axis=1)
    sheet = SHEET.set_axis(pd.RangeIndex(1, N + 1, name="sample"))
    expected = fit_genes(shell, bins, sheet, "--features-in-rows")
    assert len(expected) == N
    for n_samples in (20, 12):
        bins.iloc[:, :n_samples].to_csv("new.csv")
        assert_allclose(predict(shell, "new.csv")[0], expected[:n_samples])
    bins.T.to_csv("new.csv")
    assert "--samples-in-rows" in shell.refuse(PREDICT)
    bins.T.rename_axis("sample").to_csv("new.csv")
    assert_allclose(predict(shell, "new.csv")[0], expected)


@pytest.mark.parametrize("turned", [False, True])
def test_gene_versions_do_not_matter_unless_two_clash(shell, turned):
    expected = fit_genes(shell)
    versioned = GENES.rename(index=lambda name: f"{name}.3")[::-1]
    (versioned if turned else versioned.T).to_csv("new.csv")
    predictions, notes = predict(shell, "new.csv")
    assert_allclose(predictions, expected)
    assert "'ENSG00000.3' is taken as the model's 'ENSG00000'" in notes
    versioned.loc["ENSG00000.4"] = 1
    (versioned if turned else versioned.T).to_csv("new.csv")
    assert "'ENSG00000.3', 'ENSG00000.4' where the model has 'ENSG00000'" in shell.refuse(PREDICT)


def test_a_table_without_any_feature_is_shown_along_both_axes(shell):
    fit_genes(shell)
    GENES.rename(index=lambda name: f"probe_{name}").to_csv("new.csv")
    message = shell.refuse(f"{PREDICT} --missing mean")
    assert all(name in message for name in ("'ENSG00000'", "'S0-b'", "'probe_ENSG00000'"))


@pytest.mark.parametrize("first_line", ["", "ENSG99999\t7\n", "N_unmapped\t7\n"])
def test_counts_without_a_header_are_one_sample(shell, first_line):
    expected = fit_genes(shell, options="--log-cpm")
    lines = GENES["S3-b"].to_csv(sep="\t", header=False)
    write("liver.counts", f"{first_line}{lines}__no_feature\t5000\n")
    assert_allclose(predict(shell, "liver.counts")[0], expected[[3]])
    assert read()["sample"] == ["liver"]


def test_one_sample_keeps_its_heading_and_several_need_theirs(shell):
    expected = fit_genes(shell)
    for corner, name in [(None, "S3-b"), ("gene", "17")]:
        GENES["S3-b"].rename(name).rename_axis(corner).to_csv("new.csv")
        assert_allclose(predict(shell, "new.csv")[0], expected[[3]])
        assert read()["sample"] == [name]
    GENES["S3-b"].reset_index().to_csv("new.csv")  # after row numbers
    assert_allclose(predict(shell, "new.csv")[0], expected[[3]])
    GENES.iloc[:, :3].to_csv("new.csv", header=False)
    assert "no header" in shell.refuse(PREDICT)


def test_absent_features_are_filled_on_request(shell):
    shell.run(FIT)
    write("empty.csv", with_column(without(NEW, 2), "größe", [""] * 6))
    expected, _ = predict(shell, "empty.csv --missing mean")
    write("new.csv", without(NEW, 2))
    assert "predict with --missing mean" in shell.refuse(PREDICT)
    predictions, notes = predict(shell, "new.csv --missing mean")
    assert_allclose(predictions, expected)
    assert "lack 1 of the 8 features, which are taken as empty: 'größe'" in notes
    assert notes.count("signal") == 1
    shell.run(f"{FIT} --missing mean")
    assert_allclose(predict(shell, "new.csv")[0], expected)


@pytest.mark.parametrize("task", ["regression", "classification", "counts"])
def test_novelty_is_the_last_column_and_a_remark_is_made_once(shell, task):
    logs = np.log1p(COUNTS)
    logs.assign(y=np.arange(N) % 2).to_csv("x.csv")
    shell.run(f"fit x.csv --target y --task {task} {QUICK}")
    assert shell.run("predict model.tarp x.csv --novelty -o out.csv")[1] == ""
    assert list(read())[-1] == "novelty"
    assert_allclose(numbers("novelty")[:, 0], tarp_gpu.load("model.tarp").novelty(logs))
    pd.concat([logs + 4] * 20).to_csv("new.csv")  # so many rows that `predict` samples them
    assert shell.run(PREDICT)[1].count("unlike the training data") == 1


def test_novelty_needs_a_model_that_describes_its_data(shell):
    old = Path(__file__).parents[1] / "saved" / "v2" / "rp.tarp"
    np.save("new.npy", np.ones((3, tarp_gpu.load(old).n_features_in_)))
    assert "Fit it again" in shell.refuse(f"predict {old} new.npy --novelty -o out.csv")


@pytest.mark.parametrize("header", [",{}", '"","{}"', "{}", ",{},"])
def test_a_lone_heading_names_its_covariate(shell, header):
    rows = SHEET["age"].to_csv(header=False)
    write("age.csv", f"{header.format('age')}\n{rows}")
    write("dose.csv", f"{header.format('dose')}\n{rows}")
    COUNTS.join(SHEET["weight"]).to_csv("x.csv")
    shell.run(f"fit x.csv --target weight --covar age.csv {QUICK}")
    assert "'age'" in shell.refuse("predict model.tarp x.csv --covar dose.csv -o out.csv")


def test_a_covariate_that_was_fitted_without_a_heading_may_have_one(shell):
    SHEET["age"].to_csv("plain.csv", header=False)
    SHEET["age"].rename_axis(None).to_csv("headed.csv")
    COUNTS.join(SHEET["weight"]).to_csv("x.csv")
    shell.run(f"fit x.csv --target weight --covar plain.csv {QUICK}")
    predictions, notes = predict(shell, "x.csv --covar headed.csv")
    assert "'age' in headed.csv is taken as 'COVAR1'" in notes
    assert_allclose(predictions, predict(shell, "x.csv --covar plain.csv")[0])


def test_sample_numbers_are_joined_without_their_zeros(shell):
    GENES.set_axis([f"{i:02}" for i in range(N)], axis=1).to_csv("x.csv")
    SHEET.set_axis(pd.RangeIndex(N, name="sample"))[::-1].to_csv("sheet.csv")
    studies.read("x.csv --pheno sheet.csv --target weight").assert_is()


@pytest.mark.parametrize(
    ("data", "heading"),
    [
        (GENES, "hybrid"),
        (COUNTS.rename_axis("hybrid"), "hybrid"),
        (COUNTS.reset_index(), "sample"),
        (COUNTS.reset_index(), "IID"),
    ],
)
def test_the_groups_may_be_the_names(shell, data, heading):
    data.rename(columns={"sample": heading}).to_csv("x.csv")
    SHEET.rename_axis(heading)[::-1].reset_index().to_csv("sheet.csv")
    got = studies.read(f"x.csv --pheno sheet.csv --target weight --groups {heading}")
    got.assert_is()
    assert list(got.study.group_names[got.study.groups]) == SAMPLES
