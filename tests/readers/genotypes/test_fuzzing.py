"""Damaged text gives a result of the right shape, or an error that names the file."""

from pathlib import Path

import numpy as np
import pytest

from tarp_gpu.readers.genotypes import match_variants, open_genotypes, remember_variants
from tests.readers.genotypes.files import BIM, G, dense, described, write, write_hapmap

SCRAPS = [
    b"",
    b"\t",
    b" ",
    b"\n",
    b"\r",
    b",",
    b"#",
    b'"',
    b"\0",
    b"\xff",
    b"\x1c",
    b"e+",
    b"/",
    b"N",
    b"0",
    "é\u2028".encode(),
]


def damaged(text, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(text) + 1)
        text = text[:at] + SCRAPS[rng.integers(len(SCRAPS))] + text[at + rng.choice([0, 1, 2, 9]) :]
    return text[: rng.integers(len(text) + 1)] if rng.random() < 0.1 else text


def bim():
    return f"{write('g', G[:, :4], BIM[:4])}.bim"


def pvar():
    pytest.importorskip("pgenlib")
    Path(bim()).with_suffix(".bed").rename("g.pgen")
    lines = ["##note", "#CHROM POS ID REF ALT INFO", *(f"1 {j} v{j} A G AC=1,2" for j in range(4))]
    Path("g.pvar").write_text("\n".join(lines).replace(" ", "\t"))
    return "g.pvar"


def hapmap():
    calls = ["AA AC NN", "A M C", "A/C C/C NA", "CC -- AT"] * 2
    return write_hapmap("g.hmp", [f"m{j} A/C 1 {j} {line}" for j, line in enumerate(calls)])


def traw():
    lines = ["CHR SNP (C)M POS COUNTED ALT f_a f_b", *(f"1 v{j} 0 {j} A G 1 NA" for j in range(6))]
    Path("g.traw").write_text("\n".join(lines).replace(" ", "\t"))
    return "g.traw"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make", [bim, pvar, hapmap, traw])
def test_damage_gives_only_clear_errors(make):
    path, rng, opened, errors = Path(make()), np.random.default_rng(0), 0, []
    text, clean = path.read_bytes(), open_genotypes([str(path)])
    known = remember_variants(clean, np.arange(4))
    for _ in range(150):
        path.write_bytes(damaged(text, rng))
        try:
            if (genotypes := open_genotypes([str(path)])) is None:
                continue
            p = genotypes.shape[1]
            table = described(remember_variants(genotypes, np.arange(p)))
            assert table["ID"] == genotypes.variant_ids.tolist()
            assert len(table["ID"]) == p == dense(genotypes).shape[1]
            assert (
                dense(match_variants(genotypes, known, clean.shape[1])).shape[1] == clean.shape[1]
            )
            opened += 1
        except ValueError as error:
            errors.append(str(error))
    assert [e for e in errors if "g." not in e and not e.startswith("None of the")] == []
    assert opened > 5
    assert len(errors) > 10
