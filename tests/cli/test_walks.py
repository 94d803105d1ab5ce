"""The pages about files run as printed, on files such as they describe."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.tables import read
from tests.readers.genotypes.files import needs_plink2, plink2, write
from tests.report.studies import Page

DOCS = Path(__file__).parents[2] / "docs"


def follow(shell, section):
    for kind, code in re.findall(r"^```(sh|python)\n(.*?)^```", section, re.MULTILINE | re.DOTALL):
        if kind == "python":
            exec(code, {})
        for line in code.splitlines() if kind == "sh" else ():
            program, _, options = line.partition(" ")
            {"tarp-gpu": shell.run, "plink2": plink2, "pip": check_extras}[program](options)


def check_extras(options):
    project = (DOCS.parent / "pyproject.toml").read_text("utf-8")
    for extra in re.fullmatch(r"install '\.\[(.*)\]'", options)[1].split(","):
        assert f"\n{extra} = [" in project


def walk(shell, title, name, truth):
    """Returns the share of the variance in the last 20 rows that is left unexplained."""
    page = (DOCS / "walks.md").read_text("utf-8")
    follow(shell, page.split(f"## {title}\n")[1].split("\n## ")[0])
    assert re.match("The (model predicts|features predict)", Page(f"{name}.html").verdict)
    predicted = np.array(read(f"{name}.csv")["prediction"], float)
    return np.mean((predicted[-20:] - truth[-20:]) ** 2) / truth[-20:].var()


def cohort(n, p):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (n, p))
    bim = [["1", f"rs{j}", "0", str(j + 1), "A", "G"] for j in range(p)]
    return calls, bim, [f"s{i}" for i in range(n)], calls[:, :3].sum(1) + rng.normal(size=n) / 4


def write_counts():
    """Fifty samples to fit, of which five lack a weight, and twenty new ones. Returns all 70."""
    rng = np.random.default_rng(0)
    names = [f"s{i}" for i in range(70)]
    factor = rng.normal(size=70)
    batch = np.arange(70) % 3 + 1
    log_rates = rng.normal(3, 1, (80, 1)) + rng.normal(size=(80, 1)) * factor / 3
    counts = rng.poisson(rng.uniform(1, 20, 70) * np.exp(log_rates))
    counts = pd.DataFrame(counts, columns=names).rename("g{}".format).rename_axis("gene")
    counts.iloc[:, :50].to_csv("counts.tsv", sep="\t")
    counts.iloc[:, 50:].to_csv("new_counts.tsv", sep="\t")
    sex = np.where(np.arange(70) % 2, "M", "F")
    weight = 20 + factor + 2 * (sex == "M")
    sheet = pd.DataFrame({"sample": names, "weight": weight, "sex": sex, "batch": batch})
    death = 15 * np.exp(-factor) * rng.exponential(size=70)
    sheet["months"] = np.minimum(death, 24)
    sheet["status"] = np.where(death < 24, "dead", "alive")
    sheet.loc[:4, "weight"] = np.nan
    sheet[:50][::-1].to_csv("samples.csv", index=False)
    sheet[50:][["sample", "sex"]].to_csv("new_samples.csv", index=False)
    sheet[50:].to_csv("cohort.csv", index=False)
    return weight


def test_the_walk_for_expression(shell):
    weight = write_counts()
    assert walk(shell, "Expression", "liver", weight) < 0.2
    alive = np.array(read("survival.csv")["survival_12"], float)
    assert np.corrcoef(alive, weight[50:])[0, 1] < -0.5  # the heavy die sooner


def test_the_walk_for_a_panel(shell):
    weight = write_counts()
    counts = pd.read_csv("new_counts.tsv", sep="\t", index_col=0)
    counts.to_csv("assay.tsv", sep="\t")
    assert walk(shell, "A panel", "panel", weight) < 0.8  # half is sex, which it lacks
    expected = Path("panel.csv").read_text()
    weights = pd.read_csv("panel.tsv", sep="\t")
    assert list(weights) == ["feature", "weight", "effect", "chosen_in", "stand_ins"]

    assay = counts.loc[weights["feature"]]
    assert len(assay) == 10
    assay.to_csv("assay.tsv", sep="\t")
    for option in "", "--missing mean", "--missing zero":
        assert "library_size" in shell.refuse(f"predict panel.tarp assay.tsv -o p.csv {option}")
    assay.loc["library_size"] = counts.sum() // 1000
    assay.to_csv("assay.tsv", sep="\t")
    assert "in the panel alone" in shell.refuse("predict panel.tarp assay.tsv -o p.csv")
    assay.loc["library_size"] = counts.sum()
    for table in assay, assay.T:
        table.to_csv("assay.tsv", sep="\t")
        walk(shell, "A panel", "panel", weight)
        assert Path("panel.csv").read_text() == expected


def test_the_commands_in_the_readme(shell):
    weight = write_counts()
    page = (DOCS.parent / "README.md").read_text("utf-8")
    for command in re.findall(r"^tarp-gpu (.*)", page, re.MULTILINE):
        shell.run(command)
    assert "weight" in Page("report.html").verdict
    predicted = np.array(read("predictions.csv")["prediction"], float)
    assert np.corrcoef(predicted, weight[50:])[0, 1] > 0.5


def test_the_commands_that_check_a_gpu(shell):
    follow(shell, (DOCS / "gpu.md").read_text("utf-8").split("## Use")[0])
    assert "CPU kernels" in Path("report.txt").read_text()


@needs_plink2
def test_the_walk_for_genotypes(shell):
    for module in ("pgenlib", "cyvcf2"):
        pytest.importorskip(module)
    calls, bim, names, height = cohort(80, 40)
    write("g", calls[:60], bim, names[:60])
    Path("g.fam").write_text("".join(f"f{i // 6} s{i} 0 0 0 -9\n" for i in range(60)))
    plink2("--bfile g --make-pgen --out trial")
    plink2(f"--bfile {write('h', calls[60:], bim, names[60:])} --export vcf bgz --out candidates")
    pd.DataFrame({"IID": names, "height": height})[:60].to_csv("traits.txt", sep=" ", index=False)
    assert walk(shell, "Genotypes", "height", height) < 0.5


@needs_plink2
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_about_genotypes(shell):
    calls, bim, names, height = cohort(50, 30)
    write("chr1", calls[:, :15], bim[:15], names)
    write("chr2", calls[:, 15:], bim[15:], names)
    table = {"IID": names, "height": height, "age": np.arange(50) + 20, "sex": np.arange(50) % 2}
    pd.DataFrame(table).to_csv("pheno.txt", sep=" ", index=False)
    follow(shell, (DOCS / "genotypes.md").read_text("utf-8"))
    scores = np.array(read("chr1.sscore", "\t")["SCORE1_SUM"], float)
    assert np.corrcoef(scores, height)[0, 1] > 0.8


def test_the_walk_for_every_gene(shell):
    calls, bim, names, _ = cohort(120, 40)
    bim = [
        [str(1 + j // 20), f"rs{j}", "0", str(1 + j % 20 * 200_000), "A", "G"] for j in range(40)
    ]
    write("donors", calls[:90], bim, names[:90])
    swapped = [[f"chr{c}", *rest, other, counted] for c, *rest, counted, other in bim]
    write("biobank", 2 - calls[90:, ::-1], swapped[::-1], names[90:])
    rng = np.random.default_rng(1)
    age = rng.normal(size=90)
    values = rng.normal(size=(6, 90)) / 3 + age
    values[:2] += calls[:90, [5, 32]].T
    values[4] = 1
    values[5, 10:] = np.nan
    places = {
        "#chr": ["chr1", "chr2", "chr2", "chr9", "chr1", "chr1"],
        "start": [0, 3_400_000] + [0] * 4,
    }
    bed = pd.DataFrame(places).assign(end=lambda bed: bed["start"] + 1, gene_id=list("ABCDEF"))
    bed = bed.join(pd.DataFrame(values, columns=names[:90]).iloc[:, ::-1])
    bed.to_csv("expression.bed.gz", sep="\t", index=False, na_rep="NA")
    covariates = pd.DataFrame([age, np.arange(90) % 2], ["age", "sex"], names[:90])
    covariates.rename_axis("ID").to_csv("covariates.txt", sep="\t")
    follow(shell, (DOCS / "walks.md").read_text("utf-8").split("## A model for every gene")[1])

    genes = pd.read_csv("genes.csv", index_col="gene")
    assert genes["n_variants"].tolist() == [6, 8, 6, 0, 0, 0]  # A and B each have one at the edge
    assert genes["note"].tolist()[3:] == ["no variant", "no variation", "fewer than 20 samples"]
    assert (genes["r2"][:2] > 0.7).all()
    assert Page("genes.html").verdict.startswith("The variants predict 2 of 6 genes")

    predicted = pd.read_csv("expression.csv")
    with closing(sqlite3.connect("genes.db")) as database:
        query = 'SELECT "pred.perf.pval", "n.snps.in.model" FROM extra WHERE gene = ?'
        for gene in "AB":
            p_value, count = database.execute(query, gene).fetchone()
            assert p_value < 1e-6
            rows = database.execute("SELECT * FROM weights WHERE gene = ?", gene).fetchall()
            assert len(rows) == count
            assert {row[3:5] for row in rows} == {("G", "A")}
            scores = sum(row[5] * calls[90:, int(row[1][2:])] for row in rows)
            assert np.ptp(predicted[f"prediction_{gene}"] - scores) < 1e-9

    fit = "fit donors --pheno expression.bed.gz -o m.tarp"
    shell.run(f"{fit} --cis 1000000 --panel 1 --target A,B --oof oof.csv")
    shell.run("weights m.tarp -o w.tsv")
    assert read("w.tsv", "\t")["varID"] == ["1_1000001_G_A", "2_2400001_G_A"]
    shell.run(
        "evaluate genes.tarp donors --pheno expression.bed.gz --covar covariates.txt --report "
        "e.html"
    )
    assert "In this cohort" in Page("e.html").text
    assert "--cis" in shell.refuse(fit)
    bed.assign(**{"#chr": "NC_1"}).to_csv("expression.bed.gz", sep="\t", index=False)
    assert re.search("'NC_1:1'.*'1:200001'", shell.refuse(f"{fit} --cis 1000"))


def test_the_walk_for_traits_that_share(shell):
    calls, bim, names, height = cohort(150, 40)
    write("lines", calls[:120], bim, names[:120])
    write("new_lines", calls[120:], bim, names[120:])
    rng = np.random.default_rng(1)
    values = (height + rng.normal(size=150))[:, None] + rng.normal(size=(150, 3)) / 4
    yields = pd.DataFrame(values, pd.Index(names, name="IID"), ["north", "south", "east"])
    is_gap = np.arange(120)[:, None] % 3 == np.arange(3)
    yields[:120].mask(is_gap).to_csv("yields.csv")
    yields[121:][["south"]].to_csv("first_year.csv")
    follow(
        shell,
        (DOCS / "walks.md").read_text("utf-8").split("## Traits that share")[1].split("\n## ")[0],
    )
    errors = (pd.read_csv("completed.csv", index_col="sample") - yields[:120]).to_numpy()
    assert abs(errors[~is_gap]).max() < 1e-12
    assert errors[is_gap].std() < 0.5
    predicted = pd.read_csv("yield.csv")
    assert (predicted["prediction_east"] - values[120:, 2])[1:].std() < 0.6
    widths = predicted["upper_east"] - predicted["lower_east"]
    assert widths[1:].max() < widths[0]
    assert "How the traits go together" in Page("yield.html").text
    assert "none of the model's traits" in shell.refuse("predict yield.tarp lines --known -o p.csv")
    assert "several" in shell.refuse(
        "fit lines --pheno yields.csv --target east --share-traits -o m.tarp"
    )
