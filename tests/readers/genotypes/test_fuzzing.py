"""Damaged text gives a result of the right shape, or an error that names the file."""

from pathlib import Path

import numpy as np
import pytest

from tarp_gpu.readers.genotypes import match_variants, open_genotypes, remember_variants
from tests.readers.genotypes.files import BIM, G, dense, described, write, write_hapmap

# What damage inserts: bytes that mean something to one of the parsers.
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
    """The text with a few scraps in place of some bytes, and sometimes cut short."""
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(text) + 1)
        scrap = SCRAPS[rng.integers(len(SCRAPS))]
        n_replaced = rng.choice([0, 1, 2, 9])
        text = text[:at] + scrap + text[at + n_replaced :]
    if rng.random() < 0.1:
        return text[: rng.integers(len(text) + 1)]
    return text


def bim():
    write("g", G[:, :4], BIM[:4])
    return "g.bim"


def pvar():
    pytest.importorskip("pgenlib")
    Path(bim()).with_suffix(".bed").rename("g.pgen")
    lines = ["##note", "#CHROM POS ID REF ALT INFO"]
    lines += [f"1 {j} v{j} A G AC=1,2" for j in range(4)]
    Path("g.pvar").write_text("\n".join(lines).replace(" ", "\t"))
    return "g.pvar"


def hapmap():
    calls = ["AA AC NN", "A M C", "A/C C/C NA", "CC -- AT"] * 2
    return write_hapmap("g.hmp", [f"m{j} A/C 1 {j} {line}" for j, line in enumerate(calls)])


def traw():
    lines = ["CHR SNP (C)M POS COUNTED ALT f_a f_b"]
    lines += [f"1 v{j} 0 {j} A G 1 NA" for j in range(6)]
    Path("g.traw").write_text("\n".join(lines).replace(" ", "\t"))
    return "g.traw"


def assert_shapes_agree(genotypes, training_variants, training_p):
    p = genotypes.shape[1]
    table = described(remember_variants(genotypes, np.arange(p)))
    assert table["ID"] == genotypes.variant_ids.tolist()
    assert len(table["ID"]) == p == dense(genotypes).shape[1]
    matched = match_variants(genotypes, training_variants, training_p)
    assert dense(matched).shape[1] == training_p


def is_clear(error):
    """Whether it names the file, or says that no variant matches."""
    return "g." in error or error.startswith("None of the")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make", [bim, pvar, hapmap, traw])
def test_damage_gives_only_clear_errors(make):
    path = Path(make())
    text = path.read_bytes()
    clean = open_genotypes([str(path)])
    training_variants = remember_variants(clean, np.arange(4))

    rng = np.random.default_rng(0)
    n_opened = 0
    errors = []
    for _ in range(150):
        path.write_bytes(damaged(text, rng))
        try:
            genotypes = open_genotypes([str(path)])
            if genotypes is not None:
                assert_shapes_agree(genotypes, training_variants, clean.shape[1])
                n_opened += 1
        except ValueError as error:
            errors.append(str(error))
    assert [error for error in errors if not is_clear(error)] == []
    assert n_opened > 5
    assert len(errors) > 10
