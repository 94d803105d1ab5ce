import re
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tarp_gpu
from tarp_gpu import open_plink
from tarp_gpu.readers.genotypes import Variants, match_variants, remember_variants
from tests.readers.genotypes.files import BIM, G, dense, fit, write, y

ANCHOR = "9 anchor 9 A G"  # ends both files, so that they always have a variant in common


class Case(NamedTuple):
    training: str  # variants, as `bim` takes them
    new: str
    expected: str  # where each kept variant is among the new: "j", "-j" if swapped, "." if absent
    kept: list[int] | None = None  # the training variants that the model uses, if not all
    warning: str = ""  # a pattern, or "" if there must be no warning


def bim(variants):
    """From "CHROM ID POS COUNTED OTHER", with commas between the variants."""
    lines = []
    for variant in variants.split(","):
        chromosome, name, position, counted, other = variant.split()
        lines.append([chromosome, name, "0", position, counted, other])
    return lines


def matched(case, version=2):
    """Where the kept variants are, in the form of `Case.expected`, and the warnings' text."""
    training = bim(f"{case.training}, {ANCHOR}")
    new = bim(f"{case.new}, {ANCHOR}")
    anchor = len(training) - 1
    kept = range(anchor) if case.kept is None else case.kept
    columns = np.array([*kept, anchor])

    old = open_plink(write("old", G[:, : len(training)], training))
    variants = Variants.from_document(remember_variants(old, columns).to_document())
    if version == 1:
        text = "".join(" ".join(training[j]) + "\n" for j in columns).encode()
        variants = Variants.from_version_1(columns, np.frombuffer(text, dtype=np.uint8))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        genotypes = open_plink(write("new", G[:, : len(new)], new))
        source = match_variants(genotypes, variants, old.shape[1])
    origins = [origin_of(calls, len(new)) for calls in dense(source, columns[:-1]).T]
    return " ".join(origins), " ".join(str(warning.message) for warning in caught)


def origin_of(calls, p):
    """Which of the first p columns of G these calls are, in the form of `Case.expected`."""
    if np.isnan(calls).all():
        return "."
    for j in range(p):
        if np.array_equal(calls, G[:, j], equal_nan=True):
            return f"{j}"
        if np.array_equal(calls, 2 - G[:, j], equal_nan=True):
            return f"-{j}"
    pytest.fail("The calls are those of no column.")


CASES = {
    "by ID": Case(
        training="1 a 1 A G, 1 b 2 A G",
        new="1 b 2 G A, 1 a 1 a g",
        expected="1 -0",
    ),
    "another build": Case(
        training="1 a 1 A G, 1 b 2 A G",
        new="1 a 2 A G, 1 b 3 A G",
        expected="0 1",
        warning="other positions",
    ),
    "renamed": Case(
        training="1 a 1 A G",
        new="chr1 1:1:A:G 1 G A",
        expected="-0",
        warning="1 of the 2 variants.*other IDs",
    ),
    "no ID": Case(
        training="1 a 1 A G, 1 . 2 A G",
        new="1 b 2 A G, 1 . 1 A G",
        expected="1 0",
    ),
    "spellings": Case(
        training="X . 1 A G, MT . 1 A G, 2 . 1 A G, 20 . 1 A G, 25 . 1 A G",
        new="chr20 . 1 A G, Chr02 . 1 A G, chrM . 1 A G, 23 . 1 A G, PAR1 . 1 A G",
        expected="3 2 1 0 4",
    ),
    "another chromosome": Case(
        training="1 . 1 A G",
        new="2 . 1 A G",
        expected=".",
        warning="absent",
    ),
    "no position": Case(
        training="0 a 0 A G, 0 . 0 A G",
        new="0 . 0 A G, 0 b 0 A G",
        expected=". .",
        warning="absent",
    ),
    "renumbered": Case(
        training="1 a 1 A G, 1 b 2 A G",
        new="1 c 1 A G, 1 b 3 A G",
        expected=". 1",
        warning="absent",
    ),
    "other alleles": Case(
        training="1 a 1 A G",
        new="1 a 1 C G",
        expected=".",
        warning="absent",
    ),
    "split site": Case(
        training="1 a 1 A G, 1 a 1 T G",
        new="1 a 1 T G, 1 a 1 G A",
        expected="-1 0",
    ),
    "ID on the other allele": Case(
        training="1 a 1 A G",
        new="1 a 1 C G, 1 . 1 A G",
        expected="1",
    ),
    "both orders": Case(
        training="1 . 1 A AT, 1 . 1 AT A",
        new="1 . 1 AT A, 1 . 1 A AT",
        expected="1 0",
        warning="allele order",
    ),
    "both orders, named": Case(
        training="1 a 1 A AT, 1 b 1 AT A",
        new="1 b 1 A AT, 1 a 1 AT A",
        expected="-1 -0",
    ),
    "exact first": Case(
        training="1 . 1 A AT",
        new="1 . 1 AT A, 1 . 1 A AT",
        expected="1",
        warning="allele order",
    ),
    "mirror not kept": Case(
        training="1 . 1 A AT, 1 . 1 AT A",
        new="1 . 1 AT A",
        kept=[0],
        expected=".",
        warning="absent",
    ),
    "twin not kept": Case(
        training="1 t 1 A G, 1 t 2 A G",
        new="1 t 2 A G",
        kept=[0],
        expected=".",
        warning="absent",
    ),
    "twin in the new file": Case(
        training="1 t 2 A G",
        new="1 t 1 A G, 1 t 2 A G",
        expected="1",
    ),
    "long twins": Case(
        training="1 scaffold_12_at_1000001 1 A G, 1 scaffold_12_at_1000002 2 A G",
        new="1 scaffold_12_at_1000002 2 A G, 1 scaffold_12_at_1000001 1 A G",
        kept=[0],
        expected="1",
    ),
    "second probe": Case(
        training="1 a 1 A G, 1 b 1 A G",
        new="1 b 1 A G",
        kept=[0],
        expected=".",
        warning="absent",
    ),
    "never for two": Case(
        training="1 . 1 A G, 1 . 1 A G",
        new="1 . 1 A G",
        expected=". .",
        warning="absent",
    ),
    "duplicates": Case(
        training="1 . 1 A G, 1 . 1 A G",
        new="2 x 5 A G, 1 . 1 A G, 1 . 1 A G",
        kept=[1],
        expected="2",
        warning="line order",
    ),
    "monomorphic": Case(
        training="1 a 1 A G, 1 . 2 A G",
        new="1 a 1 0 G, 1 . 2 0 A",
        expected="0 -1",
    ),
    "palindromes": Case(
        training="1 a 1 A T, 1 b 2 C G",
        new="1 a 1 T A, 1 b 2 C G",
        expected="-0 1",
        warning="2 of.*strand.*1 of",
    ),
    "other strand": Case(
        training="1 a 1 A G",
        new="1 a 1 T C",
        expected=".",
        warning="1 seem to be on the other strand",
    ),
    "one allele each, which are complements": Case(
        training="0 a 0 A ., 0 b 0 A ., 0 c 0 A .",
        new="0 a 0 T ., 0 b 0 G ., 0 c 0 A .",
        expected="-0 -1 2",
        warning="^1 of the 4 .* strand-ambiguous .* 1 of them with swapped",
    ),
    "one allele, of a palindrome": Case(
        training="0 a 0 C ., 0 b 0 C .",
        new="1 a 1 C G, 1 b 2 G C",
        expected="0 -1",
        warning="^2 of the 3 .* strand-ambiguous .* 1 of them with swapped",
    ),
    "one allele, on the other strand": Case(
        training="1 a 1 A G, 0 b 0 A .",
        new="0 a 0 T ., 1 b 2 C T",
        expected=". .",
        warning="2 seem to be on the other strand",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_rules_of_matching(name):
    case = CASES[name]
    origins, said = matched(case)
    assert origins == case.expected
    if case.warning:
        assert re.search(case.warning, said)
    else:
        assert not said


@pytest.mark.parametrize(
    ("name", "expected"),
    [("by ID", "1 -0"), ("renamed", "."), ("twin not kept", "0"), ("twin in the new file", "1")],
)
def test_version_1_keeps_its_own_rules(name, expected):
    origins, _ = matched(CASES[name], version=1)
    assert origins == expected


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
    chances = [0.5, 0.38, 0.02, 0.05, 0.05]
    lines = []
    for j in range(count):
        chromosome = str(rng.integers(1, 3))
        name = rng.choice([".", f"t{rng.integers(6)}", f"rs{j}", f"rs{j}"])
        position = str(rng.integers(1, count))
        counted, other = pairs[rng.choice(len(pairs), p=chances)]
        line = [chromosome, name, "0", position, counted, other]
        if line not in lines:
            lines.append(line)
    return lines


def write_rearranged(prefix, lines, is_swapped, order):
    """The variants at `order`, of which some count their other allele."""
    calls = G[:, : len(lines)]
    calls = np.where(is_swapped, 2 - calls, calls)
    new_lines = []
    for j in order:
        *place, counted, other = lines[j]
        alleles = [other, counted] if is_swapped[j] else [counted, other]
        new_lines.append(place + alleles)
    return write(prefix, calls[:, order], new_lines)


def test_reordering_swapping_and_dropping_never_change_a_column_in_silence():
    n_silent = 0
    for seed in range(90):
        rng = np.random.default_rng(seed)
        lines = random_variants(rng, 30)
        p = len(lines)
        kept = np.sort(rng.choice(p, 10, replace=False))
        variants = remember_variants(open_plink(write("g", G[:, :p], lines)), kept)

        swapped_share = [0, 0.5, 1][seed % 3]
        n_dropped = [0, 2][seed % 2]
        is_swapped = rng.random(p) < swapped_share
        order = rng.permutation(p)[n_dropped:]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            new = open_plink(write_rearranged("h", lines, is_swapped, order))
            calls = dense(match_variants(new, variants, p), kept)
        said = " ".join(str(warning.message) for warning in caught)

        if not caught:
            n_silent += 1
        if "allele order" not in said:
            absent = np.isnan(calls).all(axis=0)
            assert_array_equal(calls[:, ~absent], G[:, kept[~absent]], err_msg=f"seed {seed}")
            assert absent.any() == ("absent" in said)
            assert n_dropped or not absent.any(), seed
    assert n_silent > 20
