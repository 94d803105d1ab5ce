import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import cross_val_score

from tarp_gpu import TARPRegressor
from tarp_gpu.inputs import Frame, read_new_rows, read_study
from tests.inputs.helpers import strict, whole

pytestmark = strict
rng = np.random.default_rng(0)
COUNTS = rng.poisson(1, size=(20, 30))
y = rng.normal(size=20)
GAPS = rng.random(COUNTS.shape) < 0.1
MASKED = np.ma.masked_array(np.where(GAPS, -999, COUNTS), GAPS)


class OnlyDLPack:
    def __init__(self, array):
        self.__dlpack__ = array.__dlpack__
        self.__dlpack_device__ = array.__dlpack_device__


def model():
    return TARPRegressor(n_replicates=3, random_state=0)


def test_an_array_lent_through_dlpack_is_not_copied():
    study = read_study(OnlyDLPack(COUNTS), OnlyDLPack(y))
    assert np.shares_memory(whole(study), COUNTS)
    assert_array_equal(study.y, y)


@pytest.mark.parametrize(
    "X",
    [
        MASKED,
        list(MASKED),
        MASKED.tolist(),
        da.from_array(MASKED, (7, 11)),
        da.from_array(MASKED.astype(np.float32), (20, 11)),
        da.ma.masked_equal(da.from_array(MASKED.data, (7, 11)), -999),
        da.from_array(MASKED.data * 1.0, 9).map_blocks(np.ma.masked_less, 0, meta=np.empty((0, 0))),
        pd.DataFrame(COUNTS).astype("Int64").mask(GAPS),
        pd.DataFrame(np.where(GAPS, pd.NA, COUNTS)),
    ],
    ids=range(9),
)
def test_a_masked_value_is_missing_in_any_x(X):
    study = read_study(X, y, missing="mean")
    assert study.source.gaps
    assert_array_equal(whole(study), np.where(GAPS, np.nan, COUNTS))
    row, column = np.argwhere(GAPS)[0]
    with pytest.raises(ValueError, match=f"X contains NaN at row {row}, column {column}"):
        model().fit(X, y)


def test_a_mask_that_integers_cannot_hold_is_refused():
    hidden = da.from_array(MASKED.data).map_blocks(np.ma.masked_less, 0, meta=COUNTS[:0])
    with pytest.raises(ValueError, match=r"masked values.*astype\(float\)"):
        model().fit(hidden, y)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
def test_sparse_dask_chunks_give_the_dense_model(form):
    X = da.from_array(COUNTS * 1.0, (7, 11)).map_blocks(form)
    assert_allclose(model().fit(X, y).predict(X), model().fit(COUNTS, y).predict(COUNTS))


@pytest.mark.parametrize("form", [pl.LazyFrame, pa.table, pd.DataFrame])
def test_other_tables_keep_their_names(form):
    names = ["gaps", *(f"g{j}" for j in range(29))]
    study = read_study(form(dict(zip(names, COUNTS.T, strict=True))), y, covariate_columns=["g0"])
    assert study.schema.feature_names.tolist() == names
    assert_array_equal(whole(study), np.delete(COUNTS, 1, axis=1))


@pytest.mark.parametrize("backed", [None, "r"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_gives_the_frame_s_model(named, tmp_path, form, backed):
    X, y = named
    obs = pd.DataFrame({"age": y})
    var = pd.DataFrame(index=X.columns)
    anndata.AnnData(form(X.to_numpy()), obs, var).write_h5ad(tmp_path / "x.h5ad")
    annotated = anndata.read_h5ad(tmp_path / "x.h5ad", backed)
    fitted = model().fit(annotated, annotated.obs["age"])
    expected = model().fit(X, y).predict_interval(X)
    assert fitted.feature_names_in_.tolist() == list(X.columns)
    assert_allclose(fitted.predict_interval(annotated), expected)
    assert_allclose(fitted.predict_interval(annotated[5:9]), expected[5:9])
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(annotated[:, ::-1])
    with pytest.warns(UserWarning, match="39 of 40 samples: 1 missing in y"):
        assert_array_equal(whole(read_study(annotated, y.mask(y.index == "s0"))), X[1:])


def test_scikit_learn_can_split_anndata(named):
    X, y = named
    scores = cross_val_score(model(), anndata.AnnData(X), y, cv=2)
    assert_allclose(scores, cross_val_score(model(), X, y, cv=2))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda X: da.from_array(X, 7)])
def test_any_chain_of_views_reads_what_numpy_indexes(form, seed):
    rng = np.random.default_rng(seed)
    source = read_study(form(COUNTS), y).source
    expected = COUNTS
    for step in rng.integers(3, size=6):
        n, p = expected.shape
        rows = rng.permutation(n)[2:]
        columns = np.sort(rng.permutation(p)[3:])
        if step == 0:
            source = source.take(rows)
            expected = expected[rows]
        elif step == 1:
            source = source.rows(slice(1, n))
            expected = expected[1:]
        else:
            source = source.subset(columns)
            expected = expected[:, columns]
        assert_array_equal(source.read(slice(2, 9)), expected[:, 2:9])
    assert_array_equal(source.read(np.array([0, 3, 4])), expected[:, [0, 3, 4]])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_a_sparse_product_lists_the_values_that_it_leaves_out(form):
    source = read_study(form(np.where(GAPS, np.nan, COUNTS)), y).source
    coef = np.random.default_rng(0).normal(size=(2, 30))
    high = np.arange(30.0)
    inside, outside = source.product(coef, np.zeros(30), high)

    is_outside = GAPS | (high < COUNTS)
    assert_allclose(inside, coef @ np.where(is_outside, 0, COUNTS).T)
    assert sorted(zip(outside.rows, outside.columns, strict=True)) == list(
        map(tuple, np.argwhere(is_outside))
    )
    assert_array_equal(outside.values, np.where(GAPS, np.nan, COUNTS)[outside[:2]])


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_array])
def test_log_cpm_is_applied_at_fit_and_again_to_new_rows(form):
    expected = np.log2(1 + 1e6 * COUNTS / COUNTS.sum(axis=1, keepdims=True))
    study = read_study(Frame(form(COUNTS), log_cpm=True), y)
    assert_allclose(whole(study), expected)
    assert_allclose(whole(read_new_rows(form(3 * COUNTS[4:6]), study.schema)), expected[4:6])
    with pytest.raises(ValueError, match="raw counts"):
        read_new_rows(form(COUNTS - 1), study.schema)
    with pytest.raises(ValueError, match="Row 0 of X has no counts"):
        read_new_rows(form(0 * COUNTS), study.schema)
