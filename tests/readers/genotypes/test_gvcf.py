"""A model's variants, found among the reference calls of a gVCF."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu import open_plink, open_vcf
from tarp_gpu.readers.genotypes import match_variants, remember_variants
from tests.readers.genotypes.files import AUTOSOMAL, G, dense, fit, write, write_vcf, y
from tests.readers.genotypes.test_matching import bim

pytest.importorskip("cyvcf2")

LISTED = "1 900 . G A,<NON_REF> . GT 0/1 1/1"


def write_gvcf(path, records, start=""):
    """Each record is "CHROM POS ID REF ALT INFO FORMAT call call"."""
    header = Path(write_vcf(path, [], "a b")).read_text()
    declared = (
        '##INFO=<ID=END,Number=1,Type=Integer,Description="">\n'
        '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">\n#CHROM'
    )
    lines = [start + header.replace("#CHROM", declared)]
    for record in records:
        fields = record.split()
        fields[5:5] = [".", "."]  # QUAL and FILTER
        lines.append("\t".join(fields) + "\n")
    Path(path).write_text("".join(lines))
    return path


def find(training, files):
    """Each training variant's calls in these files, and the warnings' text."""
    lines = bim(training)
    p = len(lines)
    variants = remember_variants(open_plink(write("g", G[:, :p], lines)), np.arange(p))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        genotypes = pickle.loads(pickle.dumps(open_vcf(files)))
        calls = dense(match_variants(genotypes, variants, p)).T
    return calls, " ".join(str(warning.message) for warning in caught)


@pytest.fixture(params=["", "\n"], ids=["by cyvcf2", "as text"])
def start(request):
    return request.param


@pytest.mark.parametrize("other", ["<NON_REF>", "<*>"])
def test_a_reference_call_is_no_copy_of_any_other_allele(other, start):
    records = [
        f"1 1 . G {other} . GT 0/0 ./.",
        f"1 2 . G {other} END=2 GT 0/0 0/1",
        f"1 3 . G T,{other} . GT 0/0 0/1",
        f"1 4 . G {other},A . GT 0/2 0/0",
    ]
    training = "1 a 1 A G, 1 b 1 T G, 1 c 2 G A, 1 d 3 A G, 1 e 3 T G, 1 f 4 A G"
    calls, said = find(training, write_gvcf("v.vcf", records, start))
    assert_array_equal(calls, [[0, nan], [0, nan], [2, nan], [0, 0], [0, 1], [1, 0]])
    assert not said


@pytest.mark.parametrize("other", ["<NON_REF>", "."])
@pytest.mark.parametrize("counts_reference", [False, True])
def test_a_block_covers_the_variants_up_to_its_end(other, counts_reference, start):
    records = [f"chr1 10 . A {other} END=20 GT:DP 0/0:9 0/0:0", LISTED]
    places = ["1 a 9", "1 b 10", "1 c 15", "1 d 20", "1 e 21", "2 f 15", "1 g 900"]
    alleles = [("C", "T"), ("A", "AT"), ("C", "T"), ("CA", "C"), ("C", "T"), ("C", "T"), ("A", "G")]
    expected = np.array([[nan, nan], *[[0, nan]] * 3, [nan, nan], [nan, nan], [1, 2]])
    if counts_reference:
        alleles = [pair[::-1] for pair in alleles]
        expected = 2 - expected
    training = ",".join(" ".join([at, *pair]) for at, pair in zip(places, alleles, strict=True))
    calls, said = find(training, write_gvcf("v.vcf", records, start))
    assert_array_equal(calls, expected)
    assert "3 of the 7 variants that the model uses are absent" in said
    assert "3 of the 7 variants that the model uses lie in blocks" in said


@pytest.mark.parametrize(
    ("third", "record", "reason"),
    [
        ("1 c 30 G A", "1 30 . G <*> . GT 0/0 0/0", "which of their alleles is the reference"),
        ("1 c 30 C T", "1 30 . G <*> . GT 0/0 0/0", "Check the genome build"),
        ("1 c 30 A G", "1 31 c G A,<*> . GT 0/0 0/1", "other positions"),
        ("1 c 30 A G", "1 31 c G <*> . GT 0/0 0/0", "absent"),
    ],
    ids=["mixed order", "another reference", "a moved variant", "a moved call"],
)
def test_a_block_is_not_used_where_its_allele_or_place_is_in_doubt(third, record, reason):
    records = ["1 10 . A <*> END=20 GT 0/0 0/0", record, LISTED]
    calls, said = find(f"1 a 15 C T, 1 b 900 A G, {third}", write_gvcf("v.vcf", records))
    assert_array_equal(calls[:2], [[nan, nan], [1, 2]])
    assert reason in said


def test_a_variant_that_may_be_listed_never_counts_as_the_reference():
    records = ["1 1 . G A,<*> . GT 1/1 0/1", "1 5 . ATT AT,<*> . GT 1/1 0/1", LISTED]
    training = "1 . 1 A G, 1 . 1 A G, 1 . 5 A AT, 1 . 900 A G"
    calls, _ = find(training, write_gvcf("v.vcf", records))
    assert_array_equal(calls, [[nan, nan], [nan, nan], [nan, nan], [1, 2]])


def test_a_model_without_positions_finds_its_ids_in_each_file():
    write_gvcf("1.vcf", ["1 1 a G A,<NON_REF> . GT 0/1 1/1"])
    write_gvcf("2.vcf", ["2 1 b G <NON_REF> . GT 0/0 ./.", "2 2 c G <NON_REF> . GT 0/0 0/0"])
    calls, said = find("0 a 0 A ., 0 b 0 A ., 0 c 0 G .", ["1.vcf", "2.vcf"])
    assert_array_equal(calls, [[1, 2], [0, nan], [2, 2]])
    assert not said


@pytest.mark.filterwarnings("ignore")
def test_a_gvcf_predicts_as_the_same_calls_do():
    model = fit(open_plink(write("g", bim=AUTOSOMAL)), y)
    calls = np.nan_to_num(G[:2])
    records = []
    for (chromosome, _, _, position, _, _), pair in zip(AUTOSOMAL, calls.T, strict=True):
        alternatives = "A,<NON_REF>" if pair.any() else "<NON_REF>"
        spelled = " ".join(["0/0", "0/1", "1/1"][int(count)] for count in pair)
        records.append(f"{chromosome} {position} . G {alternatives} . GT {spelled}")
    assert_allclose(model.predict(open_vcf(write_gvcf("v.vcf", records))), model.predict(calls))
