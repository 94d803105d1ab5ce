"""The same data in every format, and what is peculiar to each."""

import gc
import gzip
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

from tarp_gpu import open_plink, open_vcf
from tarp_gpu.readers.genotypes import files_of, open_genotypes, remember_variants
from tarp_gpu.readers.genotypes.conversion import convert, spool
from tests.readers.genotypes.files import (
    AUTOSOMAL,
    IDS,
    G,
    N,
    P,
    dense,
    described,
    fit,
    needs_plink2,
    plink2,
    write,
    write_dosages,
    write_hapmap,
    write_rows,
    write_vcf,
    y,
)
from tests.sources.models import MODELS, assert_same_model, outputs

pytest.importorskip("cyvcf2")
pytest.importorskip("pgenlib")

# Multiples of 1/64, which a .pgen holds exactly. The first 40 variants have hard calls alone.
FRACTIONS = np.random.default_rng(1).integers(20, size=G.shape) / 64
FRACTIONS[:, :40] = 0
DOSAGES = np.abs(G - FRACTIONS)

# The file to open, and the options with which plink2 makes it.
CONVERSIONS = {
    "h": "--make-pgen",
    "h.pgen": "--make-pgen vzs",
    "h.psam": "--make-pgen pvar-cols=vcfheader,qual,filter,info,cm psam-cols=sex,phenos",
    "h.bim": "--make-bpgen",
    "h.vcf": "--export vcf id-paste=iid",
    "h.vcf.gz": "--export vcf-4.2 bgz id-paste=iid",
    "h.bcf": "--export bcf id-paste=iid",
    "h.traw": "--export A-transpose",
}


@needs_plink2
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CONVERSIONS)
def test_what_plink2_converts_is_the_same_model(name):
    bed = open_plink(write("g", bim=AUTOSOMAL, phenotypes=y))
    plink2(f"--bfile g {CONVERSIONS[name]} --out h")
    other = pickle.loads(pickle.dumps(open_genotypes([name])))
    assert other.dtype == np.int8
    assert other.sample_ids.tolist() == IDS
    assert_array_equal(other.variant_ids, bed.variant_ids)
    counts = 2 - G if name == "h.traw" else G  # it counts REF
    assert_array_equal(dense(other[::-2], np.array([80, 3, 3])), counts[::-2, [80, 3, 3]])
    bed_model = fit(bed, y)
    other_model = fit(other, y)
    assert_allclose(other_model.coef_, fit(counts, y).coef_, atol=1e-10)
    assert_allclose(outputs(bed_model, other), outputs(bed_model, G), atol=1e-9)
    assert_allclose(outputs(other_model, bed), outputs(other_model, counts), atol=1e-9)
    if other.sample_file:
        assert_allclose(other.phenotypes(), y, rtol=1e-5)


@needs_plink2
@pytest.mark.parametrize("name", ["d.vcf", "d", "e.vcf", "e.bcf"])
def test_dosages_give_the_dense_model(name, monkeypatch):
    monkeypatch.setattr(convert, "_BATCH_CALLS", 300)
    plink2(f"--vcf {write_dosages('d.vcf', DOSAGES)} dosage=DS --make-pgen --out d")
    plink2("--pfile d --export vcf vcf-dosage=DS --out e")
    plink2("--pfile d --export bcf vcf-dosage=DS-force --out e")
    genotypes = open_genotypes([name])
    assert genotypes.family_ids is None
    assert_allclose(dense(genotypes[::-3]), DOSAGES[::-3], atol=1e-4)
    assert_same_model("rp", genotypes, dense(genotypes), y, working_memory=0.01)


def test_hard_calls_and_dosages_join_and_predict_each_other():
    write("g", G[::-1, 50:], AUTOSOMAL[50:], IDS[::-1])
    both = open_genotypes([write_dosages("d.vcf", DOSAGES[:, :50]), "g"])
    values = np.hstack([DOSAGES[:, :50], G[:, 50:]])
    assert_array_equal(dense(both), values)
    swapped = [[*line[:4], "G", "A"] for line in AUTOSOMAL]
    model = fit(open_plink(write("h", 2 - G, swapped)), y)
    assert_allclose(model.predict(both), model.predict(2 - values), atol=1e-10)


# Each record, and the columns that it gives.
SITES = {
    "1 1 two G A GT 0/1 1|1 ./.": [[1, 2, nan]],
    "1 2 three G A,T GT 0/2 1/2 2|2": [[0, 1, 0], [1, 1, 2]],
    "1 3 half G A GT ./1 0/. 0/0": [[nan, nan, 0]],
    "1 4 haploid G A GT 1 0 0/1": [[2, 0, 1]],
    "1 5 . G . GT 0/0 . 0/0": [[0, nan, 0]],
    "1 6 four G A,T,<DEL> GT 3/3 0/1 0/0": [[0, 1, 0], [0, 0, 0], [2, 0, 0]],
}


@needs_plink2
@pytest.mark.parametrize("name", ["v.vcf", "v.pgen", "z.pgen"])
def test_several_alleles_and_odd_calls(name):
    write_vcf("v.vcf", SITES)
    plink2("--vcf v.vcf --vcf-half-call missing --make-pgen --out v")
    plink2("--pfile v --make-pgen vzs --out z")
    warning = r"2 site\(s\) with more than two alleles.*"
    if name == "v.vcf":
        warning += "; 2 half-missing.*; 2 haploid"
    with pytest.warns(UserWarning, match=warning):
        genotypes = open_genotypes([name])
    expected = np.vstack(list(SITES.values())).T
    assert_array_equal(dense(genotypes), expected)
    assert_array_equal(dense(genotypes, np.array([8, 2, 0, 1])), expected[:, [8, 2, 0, 1]])
    assert " ".join(genotypes.variant_ids) == "two three three half haploid . four four four"


@pytest.mark.filterwarnings("ignore:In v.vcf")
@pytest.mark.parametrize("dosage_type", ["Float", None])
@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ("G A GT:DS 0/1:0.75 1/1 ./.:0.5", [[0.75, 2, 0.5]]),
        ("G A GT:DS 1:0.75 0/1:0.75 .:0.25", [[1.5, 0.75, 0.5]]),
        ("G A GT:DS .:1.5 .:. .:2.001", [[1.5, nan, 2]]),
        ("G A,T GT:DS 0/1:0.75,0.25 2/2:. ./.", [[0.75, 0, nan], [0.25, 2, nan]]),
        ("G A GT 0/0/0/1 1/1/1/1 0/./1/1", [[0.5, 2, nan]]),
        ("G A GT:DS 0/0/0/1:1.5 1/1/1/1:4 0/1:1", [[0.75, 2, 1]]),
        ("G A DP 3 4 5", [[nan, nan, nan]]),
        ("G A HDS 0.25,0.5 0.25 .", [[0.75, 0.5, nan]]),
        ("G A GT:HDS 0|1:0.25,0.5 0:0.25 1|1", [[0.75, 0.5, 2]]),
        ("G A GT:DS 0/1:1 .:0.75 ./.:0.75", [[1, 1.5, 0.75]]),
        ("G A GT:DS .:0.25 .:0.75 .", [[0.5, 1.5, nan]]),
        ("G A GT:DS 0/1:1 .:1.5 .:0.25", [[1, 1.5, 0.25]]),
        ("G A,T GT:DS 0/1:1,0 .:0.25,0.5 ./.:0.25,0.5", [[1, 0.5, 0.25], [0, 1, 0.5]]),
        ("G A GT:HDS 0|0:0.25 ./.:0.75 .:0.25,0.5", [[0.5, 1.5, 0.75]]),
        ("G A DS:HDS 0.75:0.75 0.75:0.25,0.5 .:0.25", [[1.5, 0.75, 0.5]]),
        ("G A GT:DS:HDS .:0.75:0.25,0.5 .:0.5:0.25,0.25 1|1:2:1,1", [[0.75, 0.5, 2]]),
        ("G A GT:DS:HDS 0/1:1:0.5 0:0.25:0.25 .:0.5:0.25", [[1, 0.5, 0.5]]),
        ("G A,T GT:DS 0/1:0.75 2/2:1.5 ./.:1", [[1, 0, nan], [0, 2, nan]]),
    ],
)
@pytest.mark.parametrize("start", ["", "\n"], ids=["by cyvcf2", "as text"])
def test_dosage_and_ploidy(record, expected, dosage_type, start):
    write_vcf("v.vcf", ["1 1 a G A GT 0/0 0/1 1/1", f"1 2 b {record}"], dosage_type=dosage_type)
    Path("v.vcf").write_text(start + Path("v.vcf").read_text())
    assert_array_equal(dense(open_vcf("v.vcf")).T, [[0, 1, 2], *expected])


@needs_plink2
@pytest.mark.filterwarnings("ignore:In e")
@pytest.mark.parametrize("ending", ["vcf", "bcf"])
@pytest.mark.parametrize("dosage", ["DS", "DS-force", "HDS-force"])
def test_sex_chromosomes_count_as_in_the_pgen_that_they_came_from(ending, dosage):
    sexes = [[name, str(1 + i % 2)] for i, name in enumerate(IDS)]
    write_rows("sex.psam", [["#IID", "SEX"], *sexes], "\t")
    uncertain = np.clip(DOSAGES, 0.4, 1.6)  # plink2 gives most of these no call
    values = np.where(np.arange(P) % 3, DOSAGES, uncertain)
    plink2(f"--vcf {write_dosages('d.vcf', values)} dosage=DS --psam sex.psam --make-pgen --out d")
    chromosomes = np.repeat(["X", "Y", "MT"], P // 3)
    write_rows("d.pvar", [[chromosomes[j], *line[1:]] for j, line in enumerate(AUTOSOMAL)], "\t")
    plink2(f"--pfile d --export {ending} vcf-dosage={dosage} --out e")
    assert_allclose(dense(open_vcf(f"e.{ending}")), values, atol=1e-3)


@pytest.mark.parametrize("start", ["", "\n"], ids=["by cyvcf2", "as text"])
def test_a_late_dosage_above_one_shows_that_a_file_s_lone_dots_are_diploid(start, monkeypatch):
    monkeypatch.setattr(convert, "_BATCH_CALLS", 1)
    records = ["1 1 a G A GT:DS 0/1:1 .:0.5 .:0.25", "1 2 b G A GT:DS 0/1:1 .:1.5 0/0:0"]
    with pytest.warns(UserWarning, match=r"2 haploid dosage\(s\) without a call are doubled"):
        open_vcf(write_vcf("v.vcf", records[:1]))
    path = Path(write_vcf("v.vcf", records))
    path.write_text(start + path.read_text())
    assert_array_equal(dense(open_vcf(path)).T, [[1, 0.5, 0.25], [1, 1.5, 0]])


@pytest.mark.filterwarnings("ignore:In v.vcf")
def test_a_header_that_gives_each_site_one_dosage_leaves_several_alleles_to_gt():
    path = Path(write_vcf("v.vcf", ["1 1 a G A GT:DS 0/1:0.75", "1 2 b G A,T GT:DS 0/2:0.5"], "a"))
    path.write_text(path.read_text().replace("Number=A", "Number=1"))
    assert_array_equal(dense(open_vcf(path)), [[0.75, 0, 1]])


def test_a_male_whose_call_was_made_diploid_keeps_his_haploid_dosage():
    write_vcf("v.vcf", ["X 1 a G A GT:DS:HDS 0|0:0.25:0.25 0|0:0.25:0.25,0"], "male female")
    assert_array_equal(dense(open_vcf("v.vcf")).T, [[0.5, 0.25]])


def test_positions_may_pass_32_bits():
    positions = [str(position) for position in (7, 2**31, 2**32 + 7, 2**40)]
    records = [f"1 {position} . G A GT 0/0 0/1 1/1" for position in positions]
    variants = remember_variants(open_vcf(write_vcf("v.vcf", records)), np.arange(4))
    assert described(variants)["position"] == positions


def test_an_old_cyvcf2_gives_the_line_to_upgrade(monkeypatch):
    write_vcf("v.vcf", ["1 1 a G A GT 0/0 0/1 1/1"])
    monkeypatch.setattr("cyvcf2.__version__", "0.33.0")
    assert open_vcf("v.vcf").shape == (3, 1)
    monkeypatch.setattr("cyvcf2.__version__", "0.32.1")
    with pytest.raises(ImportError, match=r"0\.33 or later, but 0\.32\.1 .*pip install --upgrade"):
        open_vcf("v.vcf")


def test_whole_number_dosages():
    write_vcf("v.vcf", ["1 1 a G A DS 0 . 2"], dosage_type="Integer")
    assert_array_equal(dense(open_vcf("v.vcf")).T, [[0, nan, 2]])


@pytest.mark.parametrize(
    ("records", "samples", "message"),
    [
        (["1 7 a G A GT 0/0 0/2 1/1"], "a b c", "allele that it does not list, at 1:7"),
        (["1 7 a G A DS 0 3.5 1"], "a b c", "dosage below 0 or above.* at 1:7"),
        (["1 7 a G A,T DS 0 1 1"], "a b c", "one value for each ALT"),
        (["1 7 a G A GT 0/0 0/1", "1 8 b G A GT 0/0"], "a b", "Line 8 of .*10 fields"),
        (["1 7 a G A GT 0/0 0/1", "1 8 b G A"], "a b", "Line 8 of .*8 fields"),
        (["1 7 a G A GP 1,0,0"], "a", "neither GT nor DS.*plink2 --vcf"),
        ([], "a", "has no variants"),
        ([], "a a", "no sample named twice"),
    ],
)
def test_a_bad_vcf_is_explained(records, samples, message):
    with pytest.raises(ValueError, match=message):
        open_vcf(write_vcf("v.vcf", records, samples))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("v.txt", str.encode),
        ("v##idx##other.vcf", str.encode),
        ("https:/v.vcf", str.encode),
        ("v.vcf.gz", lambda text: gzip.compress(text.encode())),
        ("v.vcf", lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")),
        ("v.vcf", lambda text: text.encode("utf-16")),
        ("v.vcf", lambda text: text.partition("\n")[2].encode()),
        ("v.vcf", lambda text: text.encode() + b"\n\n"),
        ("v.vcf.gz", lambda text: gzip.compress(text.encode() + b"\n\n")),
        ("v.vcf", lambda text: text.replace("\n", "\t\n").encode()),
        ("v.vcf", lambda text: text.replace("\t", "  ").encode()),
    ],
)
def test_a_vcf_is_read_however_it_was_saved(name, save):
    text = Path(write_vcf("clean", ["1 1 a G A GT 0/0 0/1 1/1"])).read_text()
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(save(text))
    assert_array_equal(dense(open_genotypes([name])).T, [[0, 1, 2]])


@pytest.mark.parametrize("declared", ["", "##contig=<ID=1>\n"])
def test_a_bad_call_is_explained_on_a_chromosome_that_is_not_declared(declared, capfd):
    path = Path(write_vcf("v.vcf", ["1 1 a G A GT 0/0 0/1 1/1", "chr2 1 b G A GT G/G G/A A/A"]))
    path.write_text(path.read_text().replace("##contig=<ID=1>\n", declared))
    with pytest.raises(ValueError, match=r"Line \d of .*'G/G' is not a call"):
        open_vcf(path)
    assert capfd.readouterr().err == ""


def test_a_flaw_in_a_field_that_is_not_used_does_no_harm(capfd):
    path = Path(write_vcf("v.vcf", ["1 1e+05 a G A GT:GQ 0/0:31.5 0/1:2 1/1"]))
    declared = '##FORMAT=<ID=GQ,Number=1,Type=Integer,Description="">\n#CHROM'
    path.write_text(path.read_text().replace("#CHROM", declared))
    genotypes = open_vcf(path)
    assert_array_equal(dense(genotypes).T, [[0, 1, 2]])
    assert genotypes.catalogue.select(np.arange(1)).tobytes() == b"1\ta\t100000\tA\tG\n"
    assert capfd.readouterr().err == ""


def test_bimbam_is_named():
    Path("g.txt").write_text("rs1, X, Y, 1, 0.25, 2, NA, 0, 1, 1, 2\n")
    with pytest.raises(ValueError, match="as BIMBAM"):
        open_genotypes(["g.txt"])


def test_htslib_is_given_only_a_local_vcf(monkeypatch):
    given = []

    def record(name, **_):
        given.append((name, Path(name).read_bytes()))
        raise OSError

    monkeypatch.setattr("cyvcf2.VCF", record)
    with pytest.raises(FileNotFoundError, match="URLs and pipes are not read"):
        open_vcf(f"file://{Path(write_vcf('v.vcf', [])).absolute()}")
    Path("ticket.vcf").write_text('{"htsget": {"urls": []}}')
    with pytest.raises(ValueError, match=r"header of .*ticket\.vcf"):
        open_vcf("ticket.vcf")
    assert not given
    open_vcf(write_vcf("v.vcf", ["1 1 a G A GT 0/0 0/1 1/1"]))
    ((name, content),) = given
    assert Path(name).is_absolute()
    assert content.startswith(b"##fileformat=VCF")


@needs_plink2
@pytest.mark.parametrize("name", ["h.pgen", "h.vcf.gz", "h.bcf"])
@pytest.mark.parametrize("cut", [1, 28, 200])
def test_a_truncated_file_is_an_error(name, cut):
    plink2(f"--bfile {write('g', bim=AUTOSOMAL)} {CONVERSIONS[name]} --out h")
    Path(name).write_bytes(Path(name).read_bytes()[:-cut])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        open_genotypes([name])


@needs_plink2
def test_a_pgen_must_agree_with_its_companions_and_stay_as_it_is():
    plink2(f"--bfile {write('g', bim=AUTOSOMAL)} --make-pgen --out h")
    genotypes = open_plink("h")
    lines = Path("h.pvar").read_text().splitlines(keepends=True)
    Path("h.pvar").write_text("".join(lines[:-1]))
    with pytest.raises(ValueError, match=rf"{N} samples and {P} variants, but.*h\.pvar {P - 1}"):
        open_plink("h")
    Path("h.pgen").write_bytes(Path("h.pgen").read_bytes()[:200])
    with pytest.raises(ValueError, match=r"h\.pgen has changed"):
        genotypes.read(slice(None))
    Path("h.psam").unlink()
    with pytest.raises(FileNotFoundError, match=r"h\.psam does not exist"):
        open_plink("h")


@pytest.mark.parametrize("values", [G, DOSAGES])
def test_a_large_conversion_goes_to_a_file_that_lasts_as_long_as_its_users(
    values, monkeypatch, tmp_path
):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 300)
    monkeypatch.setattr(convert, "_BATCH_CALLS", 300)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    genotypes = open_vcf(write_dosages("d.vcf", values))
    saved = pickle.dumps(genotypes)
    genotypes = pickle.loads(saved)
    gc.collect()
    assert len(list(tmp_path.glob("tarp-genotypes-*"))) == 2
    scores = cross_val_score(MODELS["rp"], genotypes, y, cv=2)
    assert_allclose(scores, cross_val_score(MODELS["rp"], values, y, cv=2))
    del genotypes
    gc.collect()
    assert not list(tmp_path.glob("tarp-genotypes-*"))
    with pytest.raises(ValueError, match="Open the files again"):
        pickle.loads(saved).read(slice(None))


@pytest.mark.parametrize("gap", ["\t", " ", ","])
@pytest.mark.parametrize(
    "spellings", [["GG", "AG", "AA", "NN"], ["G", "R", "A", "N"], ["g/g", "G/A", "A/A", "NA"]]
)
def test_hapmap_is_the_same_model(gap, spellings):
    calls = np.array(spellings)[np.nan_to_num(G, nan=3).astype(int)]
    records = []
    for j, (chromosome, name, _, position, _, _) in enumerate(AUTOSOMAL):
        records.append(f"{name} G/A {chromosome} {position} {' '.join(calls[:, j])}")
    genotypes = open_vcf(write_hapmap("g.hmp.txt", records, " ".join(IDS), gap))
    assert genotypes.sample_ids.tolist() == IDS
    assert_array_equal(dense(genotypes), G)
    model = fit(open_plink(write("g", bim=AUTOSOMAL)), y)
    assert_allclose(model.predict(genotypes), model.predict(G), atol=1e-12)


@pytest.mark.filterwarnings("ignore:In h.txt")
@pytest.mark.parametrize(
    ("listed", "calls", "expected"),
    [
        ("+/-", "+ 0 -", [[0, 1, 2]]),
        ("+/-", "++ -+ --", [[0, 1, 2]]),
        ("A/-", "AA A- --", [[0, 1, 2]]),
        ("A/C", "-- XX CC", [[nan, nan, 2]]),
        ("A/C", "00 // ++", [[nan, nan, nan]]),
        ("A/C", "- M H", [[nan, 1, nan]]),
        ("A/C", "AN NC CA", [[nan, nan, 1]]),
        ("A/C", "NA AA CC", [[nan, 0, 2]]),
        ("A/B", "AA AB BB", [[0, 1, 2]]),
        ("I/D", "II DI DD", [[0, 1, 2]]),
        ("A/AT", "A/A A/AT AT/AT", [[0, 1, 2]]),
        ("NA", "T K G", [[2, 1, 0]]),
        ("A", "AA AA NN", [[0, 0, nan]]),
        ("T", "TT CT CC", [[0, 1, 2]]),
        ("A/C/G/T", "CC CT TT", [[0, 1, 2]]),
        ("A/C/T", "AC CT TT", [[1, 1, 0], [0, 1, 2]]),
    ],
)
def test_hapmap_dialects(listed, calls, expected):
    genotypes = open_vcf(write_hapmap("h.txt", [f"m {listed} 1 5 {calls}"]))
    assert_array_equal(dense(genotypes).T, expected)


def test_hapmap_as_r_and_tassel_save_it():
    text = Path(write_hapmap("h.txt", ["m A/C 1 1e+05 AA AC CC"])).read_text()
    quoted = "".join('"' + line.replace("\t", '"\t"') + '"\r\n' for line in text.splitlines())
    numbered = text.replace("\nm", "\n1\tm")
    numbered_csv = "," + numbered.replace("\t", ",")
    for saved in (
        quoted.replace("#", ".").encode("utf-16"),
        numbered.encode(),
        numbered_csv.encode(),
        gzip.compress(f"##SAMPLE=<>\n{text}".encode()),
    ):
        Path("h.txt").write_bytes(saved)
        genotypes = open_genotypes(["h.txt"])
        assert_array_equal(dense(genotypes).T, [[0, 1, 2]])
        assert genotypes.catalogue.select(np.arange(1)).tobytes() == b"1\tm\t100000\tC\tA\n"


@pytest.mark.parametrize(
    ("calls", "message"),
    [("0 1 2", "'1' is not a call of the alleles A/C"), ("AA AC", "2 calls.*3 samples")],
)
def test_a_bad_hapmap_line_is_named(calls, message):
    with pytest.raises(ValueError, match=f"Line 2 of .*{message}"):
        open_vcf(write_hapmap("h.txt", [f"m A/C 1 5 {calls}"]))


@needs_plink2
@pytest.mark.parametrize(
    ("export", "name"),
    [
        ("bgen-1.2 ref-first", "f.bgen"),
        ("bgen-1.2 ref-first", "f"),
        ("oxford", "f.gen"),
        ("ped", "f.ped"),
        ("tped", "f.tped"),
    ],
)
def test_another_format_is_refused_with_a_line_that_converts_it(export, name):
    plink2(f"--bfile {write('g', bim=AUTOSOMAL)} --export {export} --out f")
    with pytest.raises(ValueError, match="which is not read") as caught:
        open_genotypes([name])
    _, _, advised_options = str(caught.value).partition("plink2")
    plink2(advised_options)
    model = fit(open_plink("g"), y)
    assert_allclose(model.predict(open_plink("converted")), model.predict(G), atol=1e-9)


def test_paths_are_recognised():
    write("g")
    for name in ("table.csv", "table.ped", "g"):
        Path(name).write_text("sample,height\na,1\n")
        assert open_genotypes([name]) is None
    assert open_genotypes(["absent"]) is None
    assert open_plink("g").shape == open_genotypes(["g.bed", "g.bim", "g.fam"]).shape == (N, P)
    assert [path.name for path in files_of("g.bim")] == ["g.bim", "g.bed", "g.fam"]
    with pytest.raises(ValueError, match=r"but table\.csv does not"):
        open_genotypes(["g.bed", "table.csv"])
    with pytest.raises(ValueError, match="with open_plink"):
        open_vcf("g.bed")
    with pytest.raises(ValueError, match="with open_vcf"):
        open_plink(write_vcf("v.vcf", []))


@pytest.mark.parametrize(("module", "extra"), [("pgenlib", "plink"), ("cyvcf2", "vcf")])
def test_a_missing_library_gives_the_line_to_install(module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    write("g")
    Path("g.bed").rename("g.pgen")
    name = "g" if extra == "plink" else write_vcf("v.vcf", [])
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        open_genotypes([name])
