import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tarp_gpu
from tarp_gpu import open_plink
from tarp_gpu.readers.genotypes import Variants, match_variants, remember_variants
from tests.readers.genotypes.files import BIM, G, dense, fit, write, y


def bim(lines):
    """From "CHROM ID POS COUNTED OTHER", with commas between the variants."""
    return [[*fields[:2], "0", *fields[2:]] for fields in map(str.split, lines.split(","))]


def matched(training, new, kept=None, version=2):
    """Where each kept variant is, as "j", "-j" if swapped, or "." if absent; and the notes."""
    training, new = bim(training + ", 9 anchor 9 A G"), bim(new + ", 9 anchor 9 A G")
    columns = np.array([*(range(len(training) - 1) if kept is None else kept), len(training) - 1])
    old = open_plink(write("old", G[:, : len(training)], training))
    variants = Variants.from_document(remember_variants(old, columns).to_document())
    if version == 1:
        text = "".join(" ".join(training[j]) + "\n" for j in columns).encode()
        variants = Variants.from_version_1(columns, np.frombuffer(text, dtype=np.uint8))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        source = match_variants(
            open_plink(write("new", G[:, : len(new)], new)), variants, old.shape[1]
        )
    options = {".": G[:, 0] * np.nan}
    for j in range(len(new)):
        options |= {f"{j}": G[:, j], f"-{j}": 2 - G[:, j]}
    found = [
        next(name for name, calls in options.items() if np.array_equal(calls, got, equal_nan=True))
        for got in dense(source, columns[:-1]).T
    ]
    return " ".join(found), " ".join(str(warning.message) for warning in caught)


CASES = {
    "by ID": ("1 a 1 A G, 1 b 2 A G", "1 b 2 G A, 1 a 1 a g", None, "1 -0", ""),
    "another build": (
        "1 a 1 A G, 1 b 2 A G",
        "1 a 2 A G, 1 b 3 A G",
        None,
        "0 1",
        "other positions",
    ),
    "renamed": ("1 a 1 A G", "chr1 1:1:A:G 1 G A", None, "-0", "1 of the 2 variants.*other IDs"),
    "no ID": ("1 a 1 A G, 1 . 2 A G", "1 b 2 A G, 1 . 1 A G", None, "1 0", ""),
    "spellings": (
        "X . 1 A G, MT . 1 A G, 2 . 1 A G, 20 . 1 A G, 25 . 1 A G",
        "chr20 . 1 A G, Chr02 . 1 A G, chrM . 1 A G, 23 . 1 A G, PAR1 . 1 A G",
        None,
        "3 2 1 0 4",
        "",
    ),
    "another chromosome": ("1 . 1 A G", "2 . 1 A G", None, ".", "absent"),
    "no position": ("0 a 0 A G, 0 . 0 A G", "0 . 0 A G, 0 b 0 A G", None, ". .", "absent"),
    "renumbered": ("1 a 1 A G, 1 b 2 A G", "1 c 1 A G, 1 b 3 A G", None, ". 1", "absent"),
    "other alleles": ("1 a 1 A G", "1 a 1 C G", None, ".", "absent"),
    "split site": ("1 a 1 A G, 1 a 1 T G", "1 a 1 T G, 1 a 1 G A", None, "-1 0", ""),
    "ID on the other allele": ("1 a 1 A G", "1 a 1 C G, 1 . 1 A G", None, "1", ""),
    "both orders": (
        "1 . 1 A AT, 1 . 1 AT A",
        "1 . 1 AT A, 1 . 1 A AT",
        None,
        "1 0",
        "allele order",
    ),
    "both orders, named": ("1 a 1 A AT, 1 b 1 AT A", "1 b 1 A AT, 1 a 1 AT A", None, "-1 -0", ""),
    "exact first": ("1 . 1 A AT", "1 . 1 AT A, 1 . 1 A AT", None, "1", "allele order"),
    "mirror not kept": ("1 . 1 A AT, 1 . 1 AT A", "1 . 1 AT A", [0], ".", "absent"),
    "twin not kept": ("1 t 1 A G, 1 t 2 A G", "1 t 2 A G", [0], ".", "absent"),
    "twin in the new file": ("1 t 2 A G", "1 t 1 A G, 1 t 2 A G", None, "1", ""),
    "long twins": (
        "1 scaffold_12_at_1000001 1 A G, 1 scaffold_12_at_1000002 2 A G",
        "1 scaffold_12_at_1000002 2 A G, 1 scaffold_12_at_1000001 1 A G",
        [0],
        "1",
        "",
    ),
    "second probe": ("1 a 1 A G, 1 b 1 A G", "1 b 1 A G", [0], ".", "absent"),
    "never for two": ("1 . 1 A G, 1 . 1 A G", "1 . 1 A G", None, ". .", "absent"),
    "duplicates": (
        "1 . 1 A G, 1 . 1 A G",
        "2 x 5 A G, 1 . 1 A G, 1 . 1 A G",
        [1],
        "2",
        "line order",
    ),
    "monomorphic": ("1 a 1 A G, 1 . 2 A G", "1 a 1 0 G, 1 . 2 0 A", None, "0 -1", ""),
    "palindromes": (
        "1 a 1 A T, 1 b 2 C G",
        "1 a 1 T A, 1 b 2 C G",
        None,
        "-0 1",
        "2 of.*strand.*1 of",
    ),
    "other strand": ("1 a 1 A G", "1 a 1 T C", None, ".", "1 seem to be on the other strand"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_rules_of_matching(name):
    training, new, kept, expected, note = CASES[name]
    found, said = matched(training, new, kept)
    assert found == expected
    assert re.search(note, said) if note else not said


@pytest.mark.parametrize(
    ("name", "expected"),
    [("by ID", "1 -0"), ("renamed", "."), ("twin not kept", "0"), ("twin in the new file", "1")],
)
def test_version_1_keeps_its_own_rules(name, expected):
    assert matched(*CASES[name][:3], version=1)[0] == expected


def test_no_variant_in_common_is_an_error_with_examples():
    model = fit(open_plink(write("g")), y)
    with pytest.raises(ValueError, match=r"None of the.*rs0 at scaffold_12:1 A/G.*z at 5:7 C/T"):
        model.predict(open_plink(write("h", G[:, :1], bim("5 z 7 C T"))))


def test_a_damaged_document_is_refused():
    document = remember_variants(open_plink(write("g")), np.arange(5)).to_document()
    with pytest.raises(ValueError, match="do not agree"):
        Variants.from_document(document | {"text": document["text"][:-1]})


def test_a_saved_model_matches_without_its_files():
    twins = [[line[0], f"t{j // 2}", *line[2:]] for j, line in enumerate(BIM)]
    model = fit(open_plink(write("g", bim=twins)), y)
    model.save("m.tarp")
    backwards = open_plink(write("g", G[:, ::-1], twins[::-1]))
    assert_allclose(tarp_gpu.load("m.tarp").predict(backwards), model.predict(G), atol=1e-12)


def random_variants(rng, count):
    """Crowded, so that IDs, places and alleles repeat. No two agree in all three."""
    pairs = [("A", "G"), ("T", "G"), ("A", "T"), ("A", "AT"), ("AT", "A")]
    lines = {
        (
            str(rng.integers(1, 3)),
            rng.choice([".", f"t{rng.integers(6)}", f"rs{j}", f"rs{j}"]),
            "0",
            str(rng.integers(1, count)),
            *pairs[rng.choice(5, p=[0.5, 0.38, 0.02, 0.05, 0.05])],
        ): None
        for j in range(count)
    }
    return [list(line) for line in lines]


def test_reordering_swapping_and_dropping_never_change_a_column_in_silence():
    silent = 0
    for seed in range(90):
        rng = np.random.default_rng(seed)
        lines = random_variants(rng, 30)
        p = len(lines)
        kept = np.sort(rng.choice(p, 10, replace=False))
        variants = remember_variants(open_plink(write("g", G[:, :p], lines)), kept)
        swap, order = rng.random(p) < seed % 3 / 2, rng.permutation(p)[seed % 2 * 2 :]
        lines = [[*v[:4], *v[4:][:: -1 if s else 1]] for v, s in zip(lines, swap, strict=True)]
        calls = np.where(swap, 2 - G[:, :p], G[:, :p])[:, order]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            new = open_plink(write("h", calls, [lines[j] for j in order]))
            got = dense(match_variants(new, variants, p), kept)
        silent += not caught
        if not any("allele order" in str(warning.message) for warning in caught):
            absent = np.isnan(got).all(axis=0)
            assert_array_equal(got[:, ~absent], G[:, kept[~absent]], err_msg=f"seed {seed}")
            assert absent.any() == any("absent" in str(warning.message) for warning in caught)
            assert seed % 2 or not absent.any(), seed
    assert silent > 20
