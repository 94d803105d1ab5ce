import json

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from tarp_gpu import TARPRegressor
from tarp_gpu.inputs import Frame, Schema, read_new_rows, read_outcomes, read_study
from tests.inputs.helpers import genotypes, strict, whole

pytestmark = strict
CODES = np.arange(40) % 3
AGE = np.linspace(20, 60, 40)
WORDS = np.array(["east", "hill", "west"])[CODES]
CATEGORIES = {
    "codes": pd.DataFrame({"age": AGE, "site": pd.Categorical(CODES * 5 + 1)}),
    "text": pd.DataFrame({"age": AGE, "site": WORDS}),
    "strings": pd.DataFrame({"age": AGE, "site": pd.array(WORDS, dtype="string")}),
    "intervals": pd.DataFrame({"age": AGE, "site": pd.cut(CODES, [-1, 0, 1, 2])}),
    "polars text": pl.DataFrame({"age": AGE, "site": WORDS}),
    "polars": pl.DataFrame({"age": AGE, "site": pl.Series(WORDS, dtype=pl.Categorical)}),
    "enum": pl.DataFrame({"age": AGE, "site": pl.Series(WORDS).cast(pl.Enum(sorted(set(WORDS))))}),
    "array of text": np.c_[AGE, WORDS],
    "lists": [[age, str(word)] for age, word in zip(AGE, WORDS, strict=True)],
    "file": Frame.of({"age": AGE, "site": WORDS}),
}


@pytest.mark.parametrize("form", CATEGORIES)
def test_each_level_gets_a_row(named, form):
    study = read_study(*named, covariates=CATEGORIES[form])
    assert_array_equal(study.covariates, [AGE, CODES == 0, CODES == 1, CODES == 2])
    assert study.schema.covariate_owners.tolist() == [0, 1, 1, 1]
    assert study.schema.is_level.tolist() == [False, True, True, True]


def test_a_level_in_the_middle_gets_its_own_mean(named):
    X, y = named
    batch = pd.Categorical(CODES)
    shifted = y + 30 * (CODES == 1)
    model = TARPRegressor(n_replicates=5, random_state=0).fit(X, shifted, covariates=batch)
    means = [model.predict(X[:1], covariates=[code])[0] for code in (0, 1.0, "2")]
    assert_allclose(np.diff(means), [30, -30], atol=1)
    with pytest.raises(ValueError, match=r"did not see: '3'.*'0', '1', '2'"):
        model.predict(X[:2], covariates=[2, 3])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ma.masked_equal(np.r_[AGE[:39], -999], -999), "NaN at row 39"),
        (pd.Categorical([*WORDS[:39], None]), "NaN at row 39"),
        ([*WORDS[:39], np.nan], "NaN at row 39"),
        (pd.array([*range(39), None], dtype="Int64"), "NaN at row 39"),
        (pl.Series([*WORDS[:39], None]), "NaN at row 39"),
        (np.r_[AGE[:39], np.inf], "infinity at row 39"),
        ([*map(str, range(39)), "unknown"], "text among its numbers: 'unknown'"),
        ([f"s{i}" for i in range(40)], "40 levels in 40 rows"),
        (pd.DataFrame({"age": AGE, "day": pd.date_range("2020", periods=40)}), "'day'.*numbers"),
        (pl.DataFrame({"age": AGE, "day": np.arange(40).astype("M8[D]")}), "'day'.*numbers"),
        (np.arange(40).astype("m8[ns]"), "must hold numbers"),
    ],
)
def test_what_is_no_covariate_is_named(named, values, message):
    with pytest.raises(ValueError, match=message):
        read_study(*named, covariates=values)


def test_a_code_for_missing_in_a_covariate_is_named(named):
    with pytest.warns(UserWarning, match="'age' of covariates has 1 value.*-999"):
        TARPRegressor(n_replicates=2).fit(
            *named, covariates=pl.DataFrame({"age": np.r_[AGE[1:], -999]})
        )


@pytest.mark.parametrize("columns", [[0, 1], [7, 3], [-1], 4])
@pytest.mark.parametrize(
    "form",
    [np.asarray, pd.DataFrame, pl.DataFrame, sparse.csr_array, sparse.coo_matrix, da.asarray],
)
def test_covariates_are_taken_out_of_any_x(named, form, columns):
    X, y = (part.to_numpy() for part in named)
    study = read_study(form(X), y, covariate_columns=columns, covariates=AGE)
    new = read_new_rows(form(X[:5]), study.schema, covariates=AGE[:5])
    covariates = np.c_[X[:, columns], AGE]
    screened = np.delete(X, columns, axis=1)
    assert_array_equal(study.covariates, covariates.T)
    assert_array_equal(whole(study), screened)
    assert_array_equal(new.covariates, covariates[:5].T)
    assert_array_equal(whole(new), screened[:5])
    assert_array_equal(X[:, study.schema.screened], whole(study))


# From version 3, pandas itself copies an array unless it is told not to.
@pytest.mark.parametrize("form", [np.asarray, lambda X: pd.DataFrame(X, copy=False)])
def test_taking_covariates_out_does_not_copy_x(named, form):
    X = named[0].to_numpy()
    source = read_study(form(X), AGE, covariate_columns=[5]).source
    assert np.shares_memory(source.read(slice(10, 20)), X)


@pytest.mark.parametrize("form", [lambda frame: frame, pl.from_pandas])
def test_text_travels_inside_x_by_name(named, form):
    X, y = named
    mixed = X.copy()
    mixed.insert(9, "site", WORDS)
    study = read_study(form(mixed), y, covariate_columns=["site"])
    assert_array_equal(whole(study), X)
    assert_array_equal(read_new_rows(form(mixed[1:2]), study.schema).covariates.T, [[0, 1, 0]])
    with pytest.raises(ValueError, match=r"'site'.*covariate_columns"):
        read_study(form(mixed), y)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["g99"], "no columns of that name"),
        ([30], "positions below 30"),
        ([1.5], "names, or positions"),
        (["g1", 1], "twice"),
        (range(30), "none is left"),
    ],
)
def test_unusable_covariate_columns_are_named(named, columns, message):
    with pytest.raises(ValueError, match=message):
        read_study(*named, covariate_columns=columns)


def test_a_variant_that_is_a_covariate_is_remembered(tmp_path):
    g, calls = genotypes(tmp_path, ["f"] * 40, [f"s{i}" for i in range(40)])
    schema = read_study(g, AGE, covariate_columns=[2]).remember(np.array([0, 2]))
    assert schema.variants.columns.tolist() == [0, 2, 3]
    assert_array_equal(read_new_rows(g, schema).covariates[0], calls[:, 2])


def test_a_schema_survives_as_plain_values(named):
    X, y = named
    traits = pd.DataFrame({"a": y, "b": -y})
    beside = pd.DataFrame({7: WORDS}, X.index)
    study = read_study(X, traits, covariate_columns=["g3"], covariates=beside, traits=True)
    schema = Schema.from_document(
        json.loads(json.dumps(study.schema.to_document(), default=np.ndarray.tolist))
    )
    again = read_new_rows(X, schema, covariates=beside)
    observed = read_outcomes(X, schema, traits[["b", "a"]], sample_weight=None, covariates=beside).y
    assert_array_equal(again.covariates, study.covariates)
    assert_array_equal(observed, traits)
    with pytest.raises(ValueError, match="disagree"):
        Schema.from_document(schema.to_document() | {"n_features": 3})


def test_the_first_format_s_covariates_stay_numbers(named):
    schema = Schema.from_version_1(
        n_features_in=30, column_names=None, covariate_names=None, n_covariates=1, variants=None
    )
    study = read_new_rows(named[0].to_numpy(), schema, covariates=pd.Categorical(CODES))
    assert_array_equal(study.covariates, [CODES])
