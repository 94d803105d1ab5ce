"""What a Parquet file says of its columns: which are pandas' index, and which are categories."""

import numpy as np
import pandas as pd
import pytest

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
