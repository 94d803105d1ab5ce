import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

from bench.data import ABSENT, SHARED, write_plink
from tarp_gpu import TARPRegressor, open_plink
from tarp_gpu.readers.genotypes import Genotypes, remember_variants, stores
from tarp_gpu.readers.genotypes.variants import listing
from tests.readers.genotypes.files import BIM, IDS, G, N, P, dense, described, fit, write, y
from tests.sources.models import MODELS, assert_same_model, outputs


@pytest.fixture
def genotypes(tmp_path):
    return open_plink(write(tmp_path / "g"))


@pytest.mark.parametrize("name", MODELS)
def test_genotypes_give_the_dense_model(genotypes, name):
    assert_same_model(name, genotypes, G, y)


def test_pcr_streams_genotypes_past_the_budget(genotypes):
    assert_same_model("pcr_of_rows", genotypes, G, y, working_memory=0.003)


def test_a_missing_call_is_the_training_mean(genotypes):
    filled = np.where(np.isnan(G), np.nanmean(G[:30], axis=0), G)
    model = TARPRegressor(n_replicates=8, calibration_cv=None, random_state=0)
    expected = outputs(model.fit(filled[:30], y[:30]), filled[30:])
    model.fit(genotypes[:30], y[:30])
    assert_allclose(outputs(model, filled[30:])[:, 0], expected[:, 0], atol=1e-9)
    with_gaps = outputs(model, genotypes[30:])
    assert_allclose(with_gaps[:, 0], expected[:, 0], atol=1e-9)
    # A row's interval is the same, or wider if its gaps lose more than a training row's did.
    widening = np.diff(with_gaps[:, 1:]) - np.diff(expected[:, 1:])
    assert widening.min() == pytest.approx(0, abs=1e-9)
    assert widening.max() > 0.01


def test_chromosomes_join_whatever_their_sample_order(tmp_path):
    first = write(tmp_path / "a", G[:, :37], BIM[:37], gap=" ")
    second = write(tmp_path / "b", G[::-1, 37:], BIM[37:], IDS[::-1])
    both = open_plink([first, f"{second}.bed"])
    assert both.shape == (N, P)
    assert both.sample_ids.tolist() == IDS
    assert_same_model("rp", both, G, y)
    with pytest.raises(ValueError, match="same samples"):
        open_plink([first, write(tmp_path / "c", G[1:], BIM, IDS[1:])])


@pytest.mark.parametrize("rows", [slice(5, 35), np.arange(N) % 3 > 0, np.arange(40, 5, -1)])
def test_a_subset_of_samples_is_lazy_and_pickles(genotypes, rows):
    subset = pickle.loads(pickle.dumps(genotypes[rows]))
    assert_array_equal(subset.sample_ids, np.array(IDS)[rows])
    assert_same_model("rp", subset, G[rows], y[rows])


def test_scikit_learn_can_split_genotypes(genotypes):
    scores = cross_val_score(MODELS["rp"], genotypes, y, cv=2)
    assert_allclose(scores, cross_val_score(MODELS["rp"], G, y, cv=2))


def test_phenotypes_and_covariates_are_joined_by_id(genotypes):
    table = pd.DataFrame({"y": y, "age": np.arange(N) % 7}, index=IDS)
    table.loc["stranger"] = 1
    table.loc["s5", "y"] = np.nan
    table = table.drop(["s8", "s9"]).sample(frac=1, random_state=0)
    counts = "39 of 42.* 2 not in y, 1 missing in y, 1 in y but not genotyped"
    with pytest.warns(UserWarning, match=counts):
        model = fit(genotypes, table["y"], covariates=table[["age"]])
    used = np.setdiff1d(np.arange(N), [5, 8, 9])
    expected = fit(G[used], y[used], covariates=used % 7).predict(G[used], covariates=used % 7)
    assert_allclose(model.predict(genotypes[used], covariates=table[["age"]]), expected)
    with pytest.raises(ValueError, match="lacks the samples 's8', 's9'"):
        model.predict(genotypes, covariates=table[["age"]])


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([f"x{i}" for i in range(N)], "no sample ID in common.*'007'.*'x0'"),
        (["s4", *IDS[1:]], "Duplicate sample IDs in y: 's4'.*genotypes have '007'.*y has 's4'"),
        (None, "row numbers"),
    ],
)
def test_ids_that_cannot_be_joined_are_shown(genotypes, index, message):
    with pytest.raises(ValueError, match=message):
        fit(genotypes, pd.Series(y, index=index))


@pytest.mark.parametrize("header", [None, "", "FID IID height\n", "#FID\tIID\theight\n"])
def test_minus_nine_is_missing_beside_real_negative_values(tmp_path, header):
    values = ["-9", "NA", "-9.5", "-9.0", *y[4:]]
    genotypes = open_plink(write(tmp_path / "g", phenotypes=values))
    lines = [f"f {name} {value}\n" for name, value in zip(IDS, values, strict=True)]
    (tmp_path / "pheno").write_text((header or "") + "".join(lines[::-1]))
    path = None if header is None else tmp_path / "pheno"  # None reads the .fam
    phenotypes = genotypes.phenotypes(path)
    assert_allclose(phenotypes, [np.nan, np.nan, -9.5, np.nan, *y[4:]])
    with pytest.warns(UserWarning, match="39 of 42.* 3 missing in y"):
        fit(genotypes, phenotypes)


def test_a_phenotype_table_needs_no_family_column(genotypes, tmp_path):
    pd.DataFrame({"sample": IDS, "yield": y, "age": 30}).to_csv(tmp_path / "p.csv", index=False)
    assert_allclose(genotypes.phenotypes(tmp_path / "p.csv", "yield"), y)


def test_a_header_that_names_the_individual_column_is_believed(genotypes, tmp_path):
    table = pd.DataFrame({"FID": IDS, "IID": [f"x{i}" for i in range(N)], "yield": y})
    table.to_csv(tmp_path / "p.csv", index=False)
    with pytest.raises(ValueError, match="no sample ID in common"):
        genotypes.phenotypes(tmp_path / "p.csv", "yield")


def test_doubtful_readings_of_a_phenotype_are_reported(tmp_path):
    genotypes = open_plink(write(tmp_path / "g", phenotypes=np.arange(N) % 3))
    with pytest.warns(UserWarning, match="taken as 'age'|If 0 is PLINK's code") as caught:
        assert_array_equal(genotypes.phenotypes(name="age"), np.arange(N) % 3)
    assert len(caught) == 2


def test_variants_are_matched_by_id_and_allele(genotypes, tmp_path):
    model = fit(genotypes, y)
    order = np.random.default_rng(1).permutation(P)
    is_swapped = np.arange(P) % 3 == 0
    calls = np.where(is_swapped, 2 - G, G)
    bim = [list(line) for line in BIM]
    for j in np.flatnonzero(is_swapped):
        bim[j][4:] = ["G", "A"]
    other = open_plink(write(tmp_path / "h", calls[:, order], [bim[j] for j in order]))
    assert_allclose(outputs(model, other), outputs(model, G), atol=1e-12)

    # Variant 0 is left out, and variant 1 has other alleles.
    bim[1][4:] = ["C", "T"]
    fewer = open_plink(write(tmp_path / "i", calls[:, 1:], bim[1:]))
    holes = G.copy()
    holes[:, :2] = np.nan
    with pytest.warns(UserWarning, match="2 of the .* variants that the model uses are absent"):
        assert_allclose(outputs(model, fewer), outputs(model, holes), atol=1e-12)


def test_variants_without_an_id_are_matched_by_position(tmp_path):
    bim = [[line[0], ".", *line[2:]] for line in BIM]
    model = fit(open_plink(write(tmp_path / "g", bim=bim)), y)
    backwards = open_plink(write(tmp_path / "h", G[:, ::-1], bim[::-1]))
    assert_allclose(model.predict(backwards), model.predict(G), atol=1e-12)


@pytest.mark.parametrize(
    ("suffix", "cut", "sizes"), [("bed", 10, "983 bytes.*993"), ("bim", 16, "993 bytes.*982")]
)
def test_files_that_disagree_are_named_with_both_sizes(tmp_path, suffix, cut, sizes):
    path = Path(f"{write(tmp_path / 'g')}.{suffix}")
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(ValueError, match=rf"g\.bed has {sizes}"):
        open_plink(tmp_path / "g")


def unpack(runs, n):
    """The (n, k) counts of packed runs, by the rules of the .bed format."""
    parts = [np.empty((0, n), dtype=int)]
    for run in runs:
        shifts = 2 * (run.rows % 4)
        parts.append((run.codes[:, run.rows // 4] >> shifts) & 3)
    count_of_code = np.array([2, np.nan, 1, 0])
    return count_of_code[np.vstack(parts)].T


@pytest.mark.parametrize("n", [1, 3, 4, 5, 130])
def test_any_rows_and_columns_agree_with_bed_reader(n, monkeypatch):
    open_bed = pytest.importorskip("bed_reader").open_bed
    monkeypatch.setattr(stores, "_WINDOW_BYTES", 256)
    monkeypatch.setattr(stores, "_GAP_BYTES", 40)
    for seed, p in enumerate([700, 1, 300]):
        write_plink(Path(f"c{seed}"), n, p, seed)
    whole = np.hstack([open_bed(f"c{i}.bed").read(dtype="float64") for i in range(3)])
    genotypes = open_plink(["c0", "c1", "c2"])
    rng = np.random.default_rng(n)
    scattered = np.sort(rng.choice(1001, 90, replace=False))
    spans = [slice(None), slice(699, 702), slice(5, 5), slice(990, 2000)]
    for rows in (slice(None), slice(n // 2, n), rng.integers(n, size=2 * n), [n - 1], slice(0, 0)):
        view = genotypes[rows]
        for columns in (*spans, slice(900, 3, -7), scattered, rng.integers(1001, size=99)):
            assert_array_equal(dense(view, columns), whole[rows][:, columns])
        for columns in (*spans, scattered):
            runs = view.read_packed(columns)
            assert all(run.codes.flags.c_contiguous and run.rows.dtype == np.int64 for run in runs)
            assert_array_equal(unpack(runs, len(view)), whole[rows][:, columns])


def test_threads_read_at_once(genotypes):
    wanted = [np.random.default_rng(seed).integers(P, size=30) for seed in range(200)]
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda columns: dense(genotypes, columns), wanted))
    assert_array_equal(blocks, [G[:, columns] for columns in wanted])


@pytest.mark.parametrize("change", ["shrunk", "rewritten", "replaced", "removed"])
def test_a_bed_that_changes_is_an_error(genotypes, change):
    model = fit(genotypes, y)
    before = os.stat("g.bed")
    expected = model.predict(genotypes)
    if change == "shrunk":
        os.truncate("g.bed", 100)
    elif change == "rewritten":
        Path("g.bed").write_bytes(Path(f"{write('h', G[::-1])}.bed").read_bytes())
        os.utime("g.bed", ns=(0, before.st_mtime_ns + 10**9))  # whatever the clock's resolution
    elif change == "replaced":
        os.replace(f"{write('h', G[::-1])}.bed", "g.bed")
        os.utime("g.bed", ns=(0, before.st_mtime_ns))
    else:
        os.remove("g.bed")
    for use in (model.predict, lambda source: source.read_packed(slice(0, 1))):
        with pytest.raises(ValueError, match=r"g\.bed has (changed|been removed) since"):
            use(genotypes)
    assert_array_equal(model.predict(open_plink(write("again"))), expected)


def test_a_bim_that_changes_is_an_error(genotypes):
    Path("g.bim").write_text("1 other 0 1 A G\n" * P)
    with pytest.raises(ValueError, match=r"g\.bim has changed"):
        fit(genotypes, y)


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text.rstrip("\n"),
        lambda text: "\n" + text.replace("\n", "\n \n", 30) + "\n\n",
        lambda text: text.replace("\t", "   ").replace("\n", " \n "),
        lambda text: text.replace("\t0\t", "\t"),
        lambda text: text.replace("\t0\t", "\t\t"),
        lambda text: text.replace("\t10\t", "\t1e+01\t"),
        lambda text: text.replace("\n", "\tnote\n"),
    ],
)
def test_a_bim_is_read_however_it_was_saved(genotypes, respell, monkeypatch):
    monkeypatch.setattr(listing, "_CHUNK_BYTES", 200)
    write("h")
    Path("h.bim").write_bytes(respell(Path("g.bim").read_text()).encode())
    other = open_plink("h")
    columns = np.arange(0, P, 3)
    assert other.variant_ids.tolist() == [line[1] for line in BIM]
    assert described(remember_variants(other, columns)) == {
        "ID": [f"rs{j}" for j in columns],
        "counted_allele": ["A"] * 30,
        "other_allele": ["G"] * 30,
        "chromosome": [BIM[j][0] for j in columns],
        "position": [str(j + 1) for j in columns],
    }


def test_opening_and_remembering_parse_no_line_in_python(monkeypatch):
    monkeypatch.setattr(listing.Listing, "_split_lines", None)
    variants = remember_variants(open_plink(write("g")), np.array([3, 80]))
    assert described(variants)["ID"] == ["rs3", "rs80"]


def test_predict_reads_only_the_variants_that_it_needs(genotypes, monkeypatch):
    model = TARPRegressor(delta=6, n_replicates=2, calibration_cv=None, random_state=0)
    model.fit(genotypes, y)
    asked = []
    divide = Genotypes._divide

    def record_and_divide(source, columns):
        asked.extend(np.arange(P)[columns])
        return divide(source, columns)

    monkeypatch.setattr(Genotypes, "_divide", record_and_divide)
    model.predict(genotypes)
    assert set(asked) == set(np.flatnonzero(model.coef_))
    assert len(asked) < P / 4


def test_a_fam_may_hold_several_traits():
    values = [f"{i % 7}\t{value}" for i, value in enumerate(y)]
    assert_allclose(open_plink(write("g", phenotypes=values)).phenotypes(name="PHENO2"), y)


@pytest.mark.skipif(ABSENT is not None, reason=str(ABSENT))
def test_arabidopsis_fits_as_it_stands():
    folder = SHARED / "data" / "arabidopsis"
    genotypes = open_plink(sorted(folder.glob("*.bed")))
    table = pd.read_csv(folder / "pheno.txt", sep=r"\s+", dtype={"IID": str}, index_col="IID")
    models = []
    for given in (table["FT10"], genotypes.phenotypes(folder / "pheno.txt", "FT10")):
        with pytest.warns(UserWarning, match="of 199 genotyped samples"):
            models.append(TARPRegressor(random_state=0).fit(genotypes, given))
    assert_array_equal(models[0].coef_, models[1].coef_)
    assert models[0].oof_loss_ < 0.8 * table["FT10"].var()
