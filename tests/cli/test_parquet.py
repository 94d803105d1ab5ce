"""What a Parquet file says of its columns: which are pandas' index, and which are categories."""

import numpy as np
import pandas as pd
import pytest

from tests.cli import tables
from tests.cli.studies import COUNTS, SAMPLES, SHEET, N, read

arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")

pytestmark = pytest.mark.usefixtures("shell")

TABLE = COUNTS.join(SHEET["weight"])
BLOCKS = np.arange(N) // 4
PLOTS = np.arange(N) % 4
INDEXES = {
    "two levels": pd.MultiIndex.from_arrays([BLOCKS, PLOTS], names=["block", "plot"]),
    "unnamed levels": pd.MultiIndex.from_arrays([BLOCKS, PLOTS]),
    "a level of names": pd.MultiIndex.from_arrays([BLOCKS, SAMPLES], names=["block", "line"]),
    "numbers": pd.Index(np.arange(N) ** 2, name="tag"),
    "a named range": pd.RangeIndex(N, name="tag"),
    "a range with a step": pd.RangeIndex(0, 3 * N, 3),
    "a falling range": pd.RangeIndex(N, 0, -1),
    "dates": pd.Index(pd.date_range("2020-01-01", periods=N).date, name="day"),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_is_never_a_predictor(name):
    TABLE.set_axis(INDEXES[name]).to_parquet("x")
    read("x --target weight").assert_is()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("two levels", ["0_0", "0_1"]),
        ("unnamed levels", ["0_0", "0_1"]),
        ("a level of names", SAMPLES[:2]),
        ("a named range", ["0", "1"]),
        ("a range with a step", ["0", "3"]),
        ("dates", ["2020-01-01", "2020-01-02"]),
    ],
)
def test_an_index_names_the_predictions(shell, name, expected):
    TABLE.set_axis(INDEXES[name]).to_parquet("x")
    shell.run("fit x --target weight --replicates 2 -o model.tarp")
    shell.run("predict model.tarp x -o out.csv")
    assert tables.read()["sample"][:2] == expected


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_joins_a_sheet_and_is_not_among_its_traits(name):
    COUNTS.set_axis(INDEXES[name]).to_parquet("x")
    SHEET[["weight"]].set_axis(INDEXES[name])[::-1].to_parquet("sheet")
    read("x --pheno sheet").assert_is()


def test_a_column_of_names_outranks_the_step_that_slicing_leaves():
    TABLE.rename_axis("line").reset_index()[::2].to_parquet("x")
    SHEET.to_csv("sheet.csv")
    read("x --pheno sheet.csv --target weight").assert_is(COUNTS[::2], SHEET["weight"][::2])


def test_features_in_rows_keep_the_names_of_the_first_level(shell):
    genes = COUNTS.T
    genes.set_index(np.arange(len(genes)) // 2, append=True).to_parquet("x")
    SHEET.to_csv("sheet.csv")
    found = read("x --pheno sheet.csv --target weight")
    found.assert_is()
    assert list(found.study.schema.column_names) == list(genes.index)


def test_a_level_of_the_index_can_have_another_use():
    TABLE.set_axis(INDEXES["two levels"]).to_parquet("x")
    found = read("x --target weight --groups block --covariates plot")
    found.assert_is()
    assert found.study.schema.covariates[0].name == "plot"


@pytest.mark.parametrize("writer", ["arrow", "pandas", "polars"])
@pytest.mark.parametrize("levels", [["1", "2", "3"], [1, 2, 3]])
def test_a_dictionary_column_is_a_category(writer, levels):
    batch = arrow.array(levels * (N // 3)).dictionary_encode()
    sheet = arrow.table({"sample": SAMPLES, "weight": SHEET["weight"].tolist(), "batch ": batch})
    if writer == "arrow":
        parquet.write_table(sheet, "sheet")
    elif writer == "pandas":
        sheet.to_pandas().to_parquet("sheet")
    else:
        polars = pytest.importorskip("polars")
        as_category = polars.col("batch ").cast(polars.String).cast(polars.Categorical)
        polars.from_arrow(sheet).with_columns(as_category).write_parquet("sheet")
    COUNTS.to_csv("x.csv")
    found = read("x.csv --pheno sheet --target weight --covariates batch")
    assert found.study.schema.covariates[0].levels == ("1", "2", "3")
