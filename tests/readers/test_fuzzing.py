"""A damaged table gives a study, or an error of ours."""

import traceback
from pathlib import Path

import numpy as np
import pytest

from tests.cli.studies import COUNTS, GENES, SAMPLES, SHEET, read
from tests.readers.genotypes.test_fuzzing import damaged

ROUNDS = 50
X, DOWN, ABOUT = COUNTS.iloc[:5, :4] / 4, GENES.iloc[:4, :5], SHEET[:5]
ROWS = ABOUT.to_csv(sep="\t", header=False)
ACCESSIONS = "\t".join(["!Sample_geo_accession", *SAMPLES[:5]])
DATA, PHENO = "f --pheno sheet.csv", "x.csv --pheno f"
FILES = {
    "table": (X.join(ABOUT["weight"]).to_csv(sep=";", decimal=","), "f"),
    "genes": (DOWN.to_csv(sep=" ", index_label=False, quoting=2), DATA),
    "GCT": ("#1.3\n3\t5\t0\t1\n" + DOWN.to_csv(sep="\t"), DATA),
    "GEO": (f"{ACCESSIONS}\n" + DOWN.to_csv(sep="\t"), DATA),
    "sheet": (ABOUT.to_csv(), PHENO),
    "sheet on its side": (ABOUT.T.to_csv(), PHENO),
    "no header": (ABOUT["weight"].to_csv(header=False), PHENO),
    "TASSEL": ("<Phenotype>\ntaxa\tdata\tdata\tfactor\nTaxa\tweight\tage\tsite\n" + ROWS, PHENO),
    "psam": ("#IID\tweight\tage\tsite\n" + ROWS, PHENO + ".psam"),
}


@pytest.mark.parametrize("form", FILES)
def test_damage_gives_only_clear_errors(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv")
    ABOUT.to_csv("sheet.csv")
    (content, options), rng = FILES[form], np.random.default_rng(0)
    path, refused = Path("f.psam" if form == "psam" else "f"), 0
    for attempt in range(ROUNDS):
        path.write_bytes(damaged(content.encode(), rng) if attempt else content.encode())
        try:
            found = read(f"{options} --target weight")
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if not (attempt and "tarp_gpu" in last.filename and last.line.startswith("raise")):
                raise
            refused += 1
        else:
            assert np.isfinite(found.X).all()
            assert len(found.X) == len(found.study.y) <= 5
    assert 0 < refused < ROUNDS - 1
