"""The pages about files run as printed, on files such as they describe."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.tables import read
from tests.readers.genotypes.files import needs_plink2, plink2, write

DOCS = Path(__file__).parents[2] / "docs"


def follow(shell, section):
    for kind, code in re.findall(r"^```(sh|python)\n(.*?)^```", section, re.MULTILINE | re.DOTALL):
        if kind == "python":
            exec(code, {})
        for line in code.splitlines() if kind == "sh" else ():
            program, _, options = line.partition(" ")
            {"tarp-gpu": shell.run, "plink2": plink2, "pip": str}[program](options)


def walk(shell, title, name, truth):
    """Returns the share of the variance in the last 20 rows that is left unexplained."""
    page = (DOCS / "walks.md").read_text("utf-8")
    follow(shell, page.split(f"## {title}\n")[1].split("\n## ")[0])
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
    predicted = np.array(read(f"{name}.csv")["prediction"], float)
    return np.mean((predicted[-20:] - truth[-20:]) ** 2) / truth[-20:].var()


def cohort(n, p):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (n, p))
    bim = [["1", f"rs{j}", "0", str(j + 1), "A", "G"] for j in range(p)]
    return calls, bim, [f"s{i}" for i in range(n)], calls[:, :3].sum(1) + rng.normal(size=n) / 4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_walk_for_expression(shell):
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(70)]
    factor, depth, batch = rng.normal(size=70), rng.uniform(1, 20, 70), np.arange(70) % 3 + 1
    rates = depth * np.exp(rng.normal(3, 1, (80, 1)) + rng.normal(size=(80, 1)) * factor / 3)
    pd.DataFrame(rng.poisson(rates), columns=names).rename("g{}".format).to_csv(
        "counts.tsv", sep="\t"
    )
    weight = 20 + factor + 2 * (batch == 2)
    sheet = {
        "sample": names,
        "weight": np.where(np.arange(70) < 50, weight, np.nan),
        "batch": batch,
    }
    pd.DataFrame(sheet)[::-1].to_csv("samples.csv", index=False)
    assert walk(shell, "Expression", "liver", weight) < 0.2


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
