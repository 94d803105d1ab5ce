"""Expression tables and sample sheets, as their tools write them."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tarp_gpu import TARPRegressor, load
from tests.cli import tables
from tests.cli.studies import COUNTS, GENES, SAMPLES, SHEET, N, P, read
from tests.cli.tables import numbers, write

JOINED = "x --pheno sheet.csv --target weight"
QUICK = "--seed 0 --replicates 4 -o model.tarp"


@pytest.fixture(autouse=True)
def _files(shell):
    SHEET[::-1].to_csv("sheet.csv")
    COUNTS.to_csv("x")


def tsv(frame, **options):
    return frame.to_csv(sep="\t", **options)


def described(**about):
    return pd.DataFrame(about, GENES.index).join(GENES)


def as_r_writes(frame, gap=" "):
    return frame.to_csv(sep=gap, index_label=False, quoting=2)


def feature_counts():
    exons = 1 + np.arange(P) % 4
    fields = {"Chr": "chr1", "Start": "11869", "End": "12227", "Strand": "+"}
    about = {key: [";".join([value] * k) for k in exons] for key, value in fields.items()}
    table = described(**about, Length=exons * 359).rename_axis("Geneid")
    files = {name: f"../bam/{name}.Aligned.sortedByCoord.out.bam" for name in SAMPLES}
    command = " ".join(f'"{word}"' for word in ("featureCounts", "-a", "a.gtf", *files.values()))
    return f"# Program:featureCounts v2.0.1; Command:{command} \n" + tsv(
        table.rename(columns=files)
    )


def gct_3():
    table = described(symbol="A1BG", entrez=np.arange(P)).rename_axis("id")
    head, body = tsv(table).split("\n", 1)
    about = ["\t".join([key, "na", "na", *map(str, SHEET[key])]) for key in ("weight", "site")]
    return "\n".join(["#1.3", f"{P}\t{N}\t2\t2", head, *about, body])


def geo(table=GENES):
    def line(label, values):
        return "\t".join([f"!Sample_{label}", *(f'"{value}"' for value in values)]) + "\n"

    pairs = [(f"site: {row.site}", f"weight: {row.weight}") for row in SHEET.itertuples()]
    pairs[3] = pairs[3][::-1]  # Submitters need not keep one order.
    return (
        '!Series_title\t"Liver; a 5" biopsy, fasted"\n!Series_summary\t"a, b; c"\n\n'
        + line("title", (f"biopsy {i}" for i in range(N)))
        + line("geo_accession", SAMPLES)
        + "".join(line("characteristics_ch1", values) for values in zip(*pairs, strict=True))
        + "!series_matrix_table_begin\n"
        + tsv(table.rename_axis("ID_REF"), quoting=2)
        + "!series_matrix_table_end\n"
    )


HTSEQ = pd.DataFrame(10**6, ["__no_feature", "__ambiguous"], SAMPLES)
FORMS = {
    "samples in rows": lambda: COUNTS.to_csv(),
    "genes in rows": lambda: tsv(GENES),
    "write.csv": lambda: GENES.to_csv(index_label="", quoting=2),
    "write.table": lambda: as_r_writes(GENES),
    "write.table of samples": lambda: as_r_writes(COUNTS, "\t"),
    "write.csv2": lambda: (GENES * 1.0).to_csv(sep=";", decimal=",", index_label=""),
    "R's names": lambda: tsv(GENES.rename(columns=lambda name: name.replace("-", "."))),
    "row numbers first": lambda: GENES.reset_index().to_csv(),
    "genes named last": lambda: GENES.assign(gene=GENES.index).to_csv(index=False),
    "names in capitals": lambda: GENES.rename(columns=str.upper).to_csv(),
    "Entrez IDs": lambda: tsv(GENES.set_axis(pd.RangeIndex(1, P + 1, name="GeneID"))),
    "symbols": lambda: tsv(described(gene_name=[f"G{j}" for j in range(P)])),
    "symbols last": lambda: tsv(GENES.assign(symbol="TP53", biotype="protein coding")),
    "Entrez IDs beside symbols": lambda: tsv(described(Entrez_Gene_Id=np.arange(P) + 70)),
    "BED columns": lambda: tsv(
        described(start=np.arange(P), end=np.arange(P) + 1)
        .reset_index()
        .assign(**{"#chr": "chr1"})[["#chr", "start", "end", "gene_id", *SAMPLES]],
        index=False,
    ),
    "TCGA's second header": lambda: tsv(GENES).replace("\n", "\ngene" + "\tcount" * N + "\n", 1),
    "R's escaped quotes": lambda: as_r_writes(described(about="a 5! end")).replace("!", '\\"'),
    "thousands": lambda: GENES.map("{:,.1f}".format).to_csv(),
    "thousands with points": lambda: (
        GENES.map("{:,.1f}".format).to_csv(sep=";").translate({44: 46, 46: 44})
    ),
    "thousands with apostrophes": lambda: tsv(GENES.map("{:,}".format)).replace(",", "'"),
    "htseq-count": lambda: tsv(pd.concat([GENES, HTSEQ])),
    "featureCounts": feature_counts,
    "GCT 1.2": lambda: f"#1.2\n{P}\t{N}\n" + tsv(described(Description="na").rename_axis("Name")),
    "GCT from a spreadsheet": lambda: (
        f"#1.2{chr(9) * N}\r\n{P}\t{N}{chr(9) * N}\r\n" + tsv(described(Description=""))
    ),
    "GCT 1.3": gct_3,
    "GEO": lambda: gzip.compress(geo().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_tools_table_is_the_tidy_one(form):
    write("x", FORMS[form]())
    found = read(JOINED)
    found.assert_is()
    assert ("--samples-in-rows" in found.notes) == ("samples" not in form)
    if form != "Entrez IDs":
        assert list(found.study.schema.column_names) == list(COUNTS.columns)


@pytest.mark.parametrize("form", ["genes in rows", "BED columns", "featureCounts", "GCT 1.3"])
def test_new_samples_may_come_either_way_round(shell, form):
    shell.run(f"fit {JOINED} {QUICK}")
    write("new", FORMS[form]())
    shell.run("predict model.tarp new -o out.csv")
    model = TARPRegressor(n_replicates=4, random_state=0).fit(COUNTS, SHEET["weight"])
    assert_allclose(numbers("prediction")[:, 0], model.predict(COUNTS))


@pytest.mark.parametrize("make", [gct_3, geo])
def test_a_file_that_describes_its_samples_needs_no_sheet(make):
    write("own", make())
    found = read("own --target weight --covariates site")
    found.assert_is()
    assert found.study.schema.covariates[0].levels == ("hill top", "north", "south")


@pytest.mark.parametrize(
    "heading",
    [
        "out/{}.markdup.split.bam",
        "star/{}/Aligned.out.bam",
        "{0}/{0}_hisat2.sorted.bam",
        "/data/mapped/{}",
        "{}.counts",
        "LFQ intensity {}",
        "{0}_{0}",
        "{}:C08L7ACXX:6:A1",
    ],
)
def test_what_a_pipeline_adds_to_every_name_is_set_aside(heading):
    write("x", tsv(described(symbol="A").rename(columns={s: heading.format(s) for s in SAMPLES})))
    found = read(JOINED)
    found.assert_is()
    assert "spells the samples' names another way" in found.notes


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([f"mouse_{i}" for i in range(N)], range(N)),
        ([f"{SAMPLES[i // 2]}_{'TN'[i % 2]}" for i in range(N)], SAMPLES),
        ([f"{name}_T" for name in SAMPLES], [f"{name}_N" for name in SAMPLES]),
    ],
)
def test_names_that_are_only_alike_are_not_joined(shell, ours, theirs):
    GENES.set_axis(ours, axis=1).to_csv("x")
    SHEET.set_axis(pd.Index(theirs, name="sample")).to_csv("sheet.csv")
    error = shell.refuse(f"fit {JOINED} {QUICK}")
    assert "no sample ID in common" in error
    assert "--features-in-rows" in error or "is only part of" in error


@pytest.mark.parametrize(("separator", "decimal"), [".,", ",."])
def test_whole_numbers_with_separators_need_the_decimal_mark(shell, separator, decimal):
    counts = COUNTS.clip(upper=90_000) * 10
    write("x", tsv(counts.map("{:,}".format)).replace(",", separator))
    assert "--decimal" in shell.refuse(f"fit {JOINED} {QUICK}")
    read(f"{JOINED} --decimal {decimal}").assert_is(counts)


def test_a_gene_without_a_symbol_goes_by_its_number():
    write("x", tsv(described(Entrez_Gene_Id=np.arange(P) + 70).rename(index={"ENSG00003": ""})))
    found = read(JOINED)
    found.assert_is()
    assert found.study.schema.column_names[3] == "73"


def test_tcgas_words_for_missing_are_no_class():
    SHEET.replace("north", "[Not Available]").to_csv("sheet.csv")
    assert set(read("x --pheno sheet.csv --target site").study.y) == {"south", "hill top"}


def test_a_series_matrix_whose_columns_were_moved_keeps_each_samples_own_values():
    write("own", geo(GENES.iloc[:, ::-1]))
    read("own --target weight").assert_is(COUNTS[::-1], SHEET["weight"][::-1])


def test_characteristics_may_share_a_field_and_channels_a_key():
    def line(channel, values):
        return "\t".join([f"!Sample_characteristics_{channel}", *values]) + "\n"

    first = line("ch1", (f"sex: F; dose: {age}" for age in SHEET["age"]))
    second = line("ch2", (f"dose: {weight}" for weight in SHEET["weight"]))
    write("own", geo().replace("!series_matrix", first + second + "!series_matrix", 1))
    read("own --target dose").assert_is(y=SHEET["age"])
    read("own --target dose:ch2").assert_is()


def test_a_geo_data_set_has_its_subsets_as_a_sheet(shell):
    subsets = "".join(
        f"^SUBSET = {site}\n!subset_description = {site}\n"
        f"!subset_sample_id = {','.join(rows.index)}\n!subset_type = tissue\n"
        for site, rows in SHEET.groupby("site")
    )
    table = tsv(described(IDENTIFIER="A").rename_axis("ID_REF"))
    write("own", f"^DATASET = 1\n{subsets}!dataset_table_begin\n{table}!dataset_table_end\n")
    assert list(read("own --target tissue").study.y) == list(SHEET["site"])
    write("own", f"^DATABASE = Geo\n^SERIES = 1\n{table}")
    assert "Use the series matrix" in shell.refuse(f"fit own --target tissue {QUICK}")


def test_a_series_matrix_without_a_table_is_a_sheet(shell):
    write("series.txt", geo(GENES[:0]))
    read("x --pheno series.txt --target weight").assert_is()
    assert "as --pheno" in shell.refuse(f"fit series.txt --target weight {QUICK}")


def test_a_sample_is_not_taken_for_the_names_of_the_genes(shell):
    GENES.to_csv("x", index=False)
    assert "none to name its rows" in shell.refuse(f"fit {JOINED} {QUICK}")


@pytest.mark.parametrize("make", [gct_3, geo])
def test_a_table_that_is_cut_between_rows_is_refused(shell, make):
    write("x", "".join(make().splitlines(keepends=True)[:-3]))
    assert "truncated" in shell.refuse(f"fit {JOINED} {QUICK}")


SHEETS = {
    "on its side": lambda: SHEET.T.to_csv(),
    "write.table": lambda: as_r_writes(SHEET),
    "write.csv with row numbers": lambda: SHEET.reset_index().to_csv(quoting=2),
    "names last, under any heading": lambda: SHEET.assign(Run=SAMPLES).to_csv(index=False),
    "a title and decimal commas": lambda: "Trial 7\n\n" + SHEET.to_csv(sep=";", decimal=","),
    "UTF-16": lambda: tsv(SHEET).encode("utf-16"),
    "QIIME": lambda: tsv(SHEET.rename_axis("#SampleID")),
    "patients beside samples": lambda: (
        SHEET.reset_index().set_axis(pd.Index(np.arange(N) // 2, name="patient")).to_csv()
    ),
    "cBioPortal": lambda: (
        "#Sample Identifier\tWeight\tAge\tSite\n#STRING\tNUMBER\tNUMBER\tSTRING\n#1\t1\t1\t1\n"
        + tsv(SHEET.rename_axis("SAMPLE_ID").rename(columns=str.upper))
    ),
    "write.table with commas in text": lambda: as_r_writes(SHEET.assign(tissue="liver, left")),
    "paths that end in a backslash": lambda: SHEET.assign(a="C:\\", b="D:\\").to_csv(quoting=2),
    "no header": lambda: tsv(SHEET["weight"], header=False),
    "strangers with text": lambda: SHEET.to_csv() + "blank,n.d.,,\n",
}


@pytest.mark.parametrize("form", SHEETS)
@pytest.mark.parametrize("table", [COUNTS, GENES], ids=["rows", "columns"])
def test_a_sheet_is_joined_however_it_is_laid_out(form, table):
    table.to_csv("x")
    write("sheet.csv", SHEETS[form]())
    read(JOINED).assert_is()


@pytest.mark.parametrize("names", [SAMPLES, list(range(101, 101 + N))], ids=["text", "numbers"])
def test_shuffling_a_sheet_changes_nothing(names):
    sheet = SHEET.set_axis(pd.Index(names, name="animal"))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        GENES.set_axis(names, axis=1).to_csv("x")
        kept = rng.permutation(N)[seed % 3 :]
        sheet.reset_index().iloc[kept, rng.permutation(4)].to_csv("sheet.csv", index=False)
        sheet[["age"]].sample(frac=1, random_state=seed).to_csv("covar.csv")
        found, kept = read(f"{JOINED} --covar covar.csv"), np.sort(kept)
        found.assert_is(COUNTS.iloc[kept], sheet["weight"].iloc[kept])
        assert_allclose(found.study.covariates[0], sheet["age"].iloc[kept])
        assert (f"Using {len(kept)} of {N}" in found.notes) == (len(kept) < N)


def test_numbers_along_both_axes_must_be_told_apart(shell):
    COUNTS.set_axis(range(N)).set_axis(range(P), axis=1).to_csv("x")
    SHEET.set_axis(pd.RangeIndex(N, name="id")).to_csv("sheet.csv")
    assert "--features-in-rows or --samples-in-rows" in shell.refuse(f"fit {JOINED} {QUICK}")
    read(f"{JOINED} --samples-in-rows").assert_is()
    assert read(f"{JOINED} --features-in-rows").X.shape == (N, N)


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        (SHEET.rename(index="x{}".format), "no sample ID in common"),
        (pd.concat([SHEET, SHEET[:1]]), "Duplicate sample IDs in sheet.csv: 'S0-b'"),
        (SHEET.assign(mother=SAMPLES[::-1]).rename_axis("calf"), "'calf', 'mother' could name"),
    ],
)
def test_a_sheet_that_cannot_be_joined_is_refused(shell, sheet, cause):
    sheet.to_csv("sheet.csv")
    assert cause in shell.refuse(f"fit {JOINED} {QUICK}")


def test_a_workbook_is_read_by_worksheet(shell):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"note": ["Liver", "2024"]}).to_excel(book, sheet_name="cover")
        GENES.to_excel(book, sheet_name="counts", startrow=2, startcol=1)
        SHEET.assign(seen=pd.Timestamp("2024-01-02")).to_excel(book, sheet_name="samples")
    found = read("book.xlsx --pheno book.xlsx#samples --target weight")
    found.assert_is()
    assert "book.xlsx#NAME" in found.notes
    assert "book.xlsx#NAME" in shell.refuse(f"fit book.xlsx --target weight {QUICK}")


@pytest.mark.parametrize(
    "table",
    [
        COUNTS,
        COUNTS.rename_axis(None),
        COUNTS.rename_axis("library").astype("float32"),
        COUNTS.reset_index().astype({"sample": "category"}),
        COUNTS.reset_index().set_axis(np.arange(N) ** 2),
        GENES,
    ],
)
def test_parquet_keeps_the_index_of_pandas(table):
    pytest.importorskip("pyarrow")
    table.to_parquet("x")
    SHEET.to_parquet("sheet.csv")
    read(JOINED).assert_is()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_numbers_that_a_sheet_shows_to_be_names_name_the_predictions(shell, suffix):
    pytest.importorskip("pyarrow")
    tags = pd.RangeIndex(101, 101 + N, name="tag")
    getattr(COUNTS.set_axis(tags), f"to_{suffix}")("x")
    SHEET.set_axis(tags)[::-1].to_csv("sheet.csv")
    read(JOINED).assert_is()
    shell.run(f"fit {JOINED} {QUICK}")
    shell.run("predict model.tarp x -o out.csv")
    assert tables.read()["sample"] == list(map(str, tags))


def test_a_whole_table_may_be_on_its_side():
    COUNTS.join(SHEET["weight"]).T.rename_axis("sample").to_csv("x")
    read("x --target weight --id sample").assert_is()


@pytest.mark.parametrize("layout", [None, "csr_matrix", "csc_matrix"])
def test_anndata_brings_its_own_sheet(layout):
    anndata, sparse = pytest.importorskip("anndata"), pytest.importorskip("scipy.sparse")
    X = getattr(sparse, layout)(COUNTS.to_numpy("f4")) if layout else COUNTS.to_numpy()
    obs = SHEET.assign(batch=pd.Categorical(np.arange(N) % 3), sample=SHEET["site"])
    anndata.AnnData(X, obs.rename_axis(None), GENES[[]], layers={"twice": 2 * X}).write_h5ad(
        "x.h5ad"
    )
    found = read("x.h5ad --target weight --covariates batch --groups sample")
    found.assert_is()
    assert found.study.schema.covariates[0].levels == ("0", "1", "2")
    read("x.h5ad#twice --pheno sheet.csv --target weight").assert_is(2 * COUNTS)


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"PAR1", "pyarrow", "parquet"),
        (b"\x89HDF", "anndata", "anndata"),
        (b"PK\3\4", "openpyxl", "excel"),
    ],
)
def test_a_missing_library_gives_the_line_to_install(shell, monkeypatch, start, module, extra):
    write("x", start + bytes(40))
    pytest.importorskip(module)
    assert "not a whole" in shell.refuse(f"fit {JOINED} {QUICK}")
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install "tarp-gpu[{extra}]"' in shell.refuse(f"fit {JOINED} {QUICK}")


def test_log_cpm_is_suggested_and_applied_again_at_predict(shell):
    assert "--log-cpm" in shell.run(f"fit {JOINED} {QUICK}")[1]
    assert shell.run(f"fit {JOINED} --log-cpm {QUICK}")[1] == ""
    (3 * COUNTS).assign(unknown_gene=10**6).to_csv("deeper.csv")
    shell.run("predict model.tarp deeper.csv -o out.csv")
    logs = np.log2(1 + 1e6 * COUNTS.div(COUNTS.sum(axis=1), axis=0))
    model = TARPRegressor(n_replicates=4, random_state=0).fit(logs, SHEET["weight"])
    assert_allclose(numbers("prediction")[:, 0], model.predict(logs))
    logs.to_csv("x")
    assert read(JOINED).notes == ""


@pytest.mark.parametrize("options", ["--sweep", "--projection pcr --delta 0 --log-cpm"])
def test_a_table_that_goes_to_disk_gives_the_same_model(shell, monkeypatch, options):
    GENES.mask(GENES == 7).to_csv("x")
    SHEET[3:].to_csv("sheet.csv")
    outputs = []
    for limit in (1 << 20, 0):
        monkeypatch.setattr("tarp_gpu.readers.numbers.IN_MEMORY", limit)
        shell.run(f"fit {JOINED} {options} --missing mean {QUICK}")
        shell.run("predict model.tarp x -o out.csv")
        outputs.append(numbers("prediction", "lower", "upper"))
    assert_allclose(*outputs)


def test_the_weights_of_a_table_give_its_predictions(shell):
    COUNTS.rename(columns={"ENSG00000": "=A1"}).to_csv("x")
    shell.run(f"fit {JOINED} {QUICK}")
    out, _ = shell.run("weights model.tarp -o weights.csv")
    weights, model = tables.read("weights.csv"), load("model.tarp")
    assert weights["feature"] == ["'=A1", *COUNTS.columns[1:]]
    scores = COUNTS.to_numpy() @ np.array(weights["weight"], float) + float(out.split()[1])
    assert_allclose(scores, model.predict(pd.read_csv("x", index_col=0)))
    assert "overwrite an input" in shell.refuse("weights model.tarp -o model.tarp")
