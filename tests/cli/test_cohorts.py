"""Genotypes with phenotype and covariate files, as PLINK, R, TASSEL and GEMMA write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tarp_gpu import load, open_plink
from tests.cli import tables
from tests.cli.studies import read
from tests.cli.tables import numbers, text
from tests.readers.genotypes.files import AUTOSOMAL, G, N, needs_plink2, plink2, write, y

QUICK = "--seed 0 --replicates 4 -o model.tarp"
NAMES, FAMILIES = [f"s{i}" for i in range(N)], [f"f{i // 4}" for i in range(N)]
AGE, FIELD = 20 + np.arange(N) * 7 % 31, np.array(["east", "west", "hill"])[np.arange(N) % 3]
TABLE = pd.DataFrame({"FID": FAMILIES, "IID": NAMES, "height": y, "age": AGE})[::-1]
LINES = TABLE.drop(columns="FID").to_csv(sep="\t", index=False, header=False)


def write_cohort(names=NAMES, calls=G, traits=y):
    write("g", calls, AUTOSOMAL)
    rows = zip(FAMILIES, names, traits, strict=True)
    tables.write("g.fam", text(([fid, iid, 0, 0, 1, trait] for fid, iid, trait in rows), " "))


@pytest.fixture(autouse=True)
def _cohort(shell):
    write_cohort()


PHENOTYPES = {
    "plink2": TABLE.rename(columns={"FID": "#FID"}).to_csv(sep="\t", index=False),
    "IID last": TABLE[["height", "IID"]].to_csv(index=False),
    "spreadsheet": "Trial of 2024;;;\n\n" + TABLE.to_csv(index=False, sep=";", decimal=","),
    "write.table": TABLE.to_csv(sep=" ", index_label=False, quoting=2),
    "aligned": TABLE.to_string(index=False, float_format=str),
    "no header": TABLE.drop(columns="age").to_csv(sep=" ", index=False, header=False),
    "GAPIT": "Taxa\theight\tage\n" + LINES,
    "TASSEL 4": "# a comment\n<Trait>\theight\tage\n" + LINES,
    "TASSEL 5": "<Phenotype>\ntaxa\tdata\tcovariate\nTaxa\theight\tage\n" + LINES,
    "GEMMA": text([value] for value in y),
}


@pytest.mark.parametrize("form", PHENOTYPES)
def test_a_tools_phenotype_file_gives_the_trait(form):
    tables.write("p.txt", PHENOTYPES[form])
    read("g --pheno p.txt --target height").assert_is(G, y)


def test_tassel_has_its_own_missing_code_environments_and_factors():
    header = "<Trait>\theight\theight\n<Header name=env>\tdry\twet\n"
    tables.write("p.txt", header + LINES.replace(repr(float(y[0])), "-999"))
    read("g --pheno p.txt --target height_dry").assert_is(G[1:], y[1:])
    rows = [["taxa", "factor"], ["Taxa", "rep"], *zip(NAMES, AGE % 3, strict=True)]
    tables.write("c.txt", "<Phenotype>\n" + text(rows, "\t"))
    assert read("g --covar c.txt --id Taxa").study.schema.covariates[0].levels == ("0", "1", "2")
    rows = [["<Marker>", "m1", "m2"], *zip(NAMES, AGE, AGE % 2, strict=True)]
    tables.write("m.txt", "<Numeric>\n" + text(rows, "\t"))
    read("m.txt --pheno g.fam").assert_is(np.c_[AGE, AGE % 2], y)


def test_gemmas_files_have_no_names_and_go_by_position(shell):
    tables.write("p.txt", text(zip(["NA", *AGE[1:] / 3], y, strict=True), "\t"))
    tables.write("c.txt", text(([1, age / 10, ""] for age in AGE), "\t"))
    options = "g --pheno p.txt --target PHENO2 --covar c.txt"
    found = read(options)
    found.assert_is(G, y)
    assert_allclose(found.study.covariates, [np.ones(N), AGE / 10])
    assert found.notes.count("in the order of the genotypes") == 2
    shell.run(f"fit {options} {QUICK}")
    tables.write("p.txt", text([i, i, value] for i, value in enumerate(y)))
    assert "no sample ID in common" in shell.refuse(f"fit g --pheno p.txt {QUICK}")


def test_a_lone_phenotype_does_not_stand_in_for_the_groups(shell):
    tables.write("p.txt", PHENOTYPES["no header"])
    assert "'herd'" in shell.refuse(f"fit g --pheno p.txt --groups herd {QUICK}")


def test_a_fam_with_several_traits_says_which_is_used():
    write_cohort(traits=[f"{age} {value}" for age, value in zip(AGE, y, strict=True)])
    assert "PHENO2" in read("g").notes
    read("g --target PHENO2").assert_is(G, y)


def test_numbers_that_could_be_ids_are_not_guessed_between(shell):
    write_cohort(names=range(1, N + 1))
    table = pd.DataFrame({"plot": np.arange(N, 0, -1), "animal": np.arange(N) + 1, "height": y})
    table.to_csv("p.txt", sep=" ", index=False)
    found = read("g --pheno p.txt --target height")
    found.assert_is(G, y)
    assert "'animal' is taken to name the samples" in found.notes
    table.rename(columns={"animal": "cow"}).to_csv("p.txt", index=False)
    assert "--id" in shell.refuse(f"fit g --pheno p.txt --target height {QUICK}")
    read("g --pheno p.txt --target height --id cow").assert_is(G, y)


def test_a_first_row_of_small_numbers_is_not_a_header_of_numbered_samples():
    write_cohort(names=range(1, N + 1))
    tables.write("p.txt", text(zip(FAMILIES, range(1, N + 1), AGE % 5 + 2, AGE, strict=True), " "))
    read("g --pheno p.txt --target PHENO2").assert_is(G, AGE)


def test_the_family_is_part_of_a_name_that_repeats(shell):
    write_cohort(names=np.arange(N) % 4 + 1)
    TABLE.assign(IID=TABLE.index % 4 + 1).to_csv("p.txt", index=False)
    read("g --pheno p.txt --target height").assert_is(G, y)
    shell.run(f"fit g {QUICK}")
    shell.run("predict model.tarp g -o out.csv")
    assert tables.read()["FID"] == FAMILIES
    TABLE.assign(IID=TABLE.index % 4 + 1).drop(columns="FID").to_csv("p.txt", index=False)
    assert "several families" in shell.refuse(f"fit g --pheno p.txt --target height {QUICK}")


def test_covariate_files_add_up_and_families_stay_in_one_fold(shell):
    pc = np.random.default_rng(1).normal(size=N)
    tables.write("g.eigenvec", text(list(zip(FAMILIES, NAMES, pc, strict=True))[::-1], " "))
    tables.write(
        "c.cov", text([["#IID", "SID", "field"], *zip(NAMES, AGE, FIELD, strict=True)], "\t")
    )
    covar = "--covar g.eigenvec --covar c.cov"
    study = read(f"g {covar} --groups FID").study
    assert_allclose(study.covariates, [pc, *(name == FIELD for name in ("east", "hill", "west"))])
    assert list(study.group_names[study.groups]) == FAMILIES
    assert len(read(f"g {covar} --covariates PC1").study.covariates) == 1
    shell.run(f"fit g {covar} {QUICK}")
    shell.run("predict model.tarp g --covar c.cov --covar g.eigenvec -o out.csv")
    known = pd.DataFrame({"PC1": pc, "field": FIELD})
    expected = load("model.tarp").predict(open_plink("g"), covariates=known.set_axis(NAMES))
    assert_allclose(numbers("prediction")[:, 0], expected)
    assert "--covar" in shell.refuse("predict model.tarp g -o out.csv")


@needs_plink2
def test_plink2s_own_covariates_and_vcf_names_are_joined():
    pytest.importorskip("cyvcf2")
    TABLE.assign(field=FIELD[::-1]).to_csv("p.txt", sep="\t", index=False)
    plink2("--bfile g --covar p.txt --covar-name age field --write-covar --export vcf --out h")
    found = read("h.vcf --pheno p.txt --target height --covar h.cov")
    found.assert_is(G, y)
    assert_allclose(found.study.covariates[:2], [AGE, FIELD == "east"])
    assert "FID_IID" in found.notes


@needs_plink2
@pytest.mark.parametrize("export", ["A", "A include-alt"])
def test_a_raw_file_holds_genotypes_whose_alleles_are_matched(shell, export):
    write_cohort(traits=[-9, *y[1:]])
    plink2(f"--bfile g --export {export} --out h")
    found = read("h.raw")
    assert_allclose(found.X, 2 - G[1:])  # plink2 counts REF
    assert_allclose(found.study.y, y[1:], rtol=1e-5)
    for fitted, other in (("h.raw --drop FID,PAT,MAT,SEX", "g"), ("g", "h.raw")):
        shell.run(f"fit {fitted} {QUICK}")
        shell.run(f"predict model.tarp {fitted.split()[0]} -o out.csv")
        expected = numbers("prediction", "lower")
        assert shell.run(f"predict model.tarp {other} -o out.csv")[1] == ""
        assert_allclose(numbers("prediction", "lower"), expected)


@needs_plink2
@pytest.mark.parametrize("name", ["g", "h.pgen"])
def test_plink2_scores_the_weights_to_the_predictions(shell, name):
    pytest.importorskip("pgenlib")
    write_cohort(calls=np.nan_to_num(G))
    Path("g.bim").write_text(Path("g.bim").read_text().replace("rs1\t", ".\t"))
    plink2("--bfile g --make-pgen --out h")
    shell.run(f"fit {name} {QUICK}")
    shell.run("predict model.tarp g -o out.csv")
    out, err = shell.run("weights model.tarp -o w.tsv")
    naming = err[err.index("--set-missing") :].strip(".\n").replace("'", "")
    score = "--score w.tsv 1 2 3 header no-mean-imputation cols=+scoresums"
    plink2(f"--bfile g {naming} {score} --out s")
    sums = np.array(tables.read("s.sscore", "\t")["SCORE1_SUM"], float)
    assert_allclose(sums + float(out.split()[1]), numbers("prediction")[:, 0], atol=1e-4)
