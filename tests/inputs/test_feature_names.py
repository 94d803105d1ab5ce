"""New data frames whose features are spelled another way, or absent."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import tarp_gpu
from tarp_gpu.inputs import read_new_rows, read_study
from tarp_gpu.readers.guessing.feature_spellings import match_features
from tests.inputs.helpers import strict, whole

pytestmark = strict


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("ENSMUSG00000000028.16", "ENSMUSG00000000028"),
        ("ENSG00000141510.16", "ENSG00000141510.18"),
        ("ENSG00000182378.14_PAR_Y", "ENSG00000182378_PAR_Y"),
        ("NM_000546.6", "NM_000546"),
        ("1007_s_at", "X1007_s_at"),
        ("hsa-miR-21 (5p)", "hsa.miR.21..5p."),
        ("-0.5", "X.0.5"),
        ("950.0", "X950"),
        ("0.30000000000000004", "0.3"),
        ("1100.6666666666667", "1100.66666666667"),
        ("1100.6666666666667", "1100.66666666666"),
        ("1100.6666666666667", "X1100.66666666667"),
        ("mz_1100.6666666666667", "mz_1100.66666666667"),
    ],
)
def test_two_spellings_of_a_name_match_either_way_round(one, other):
    for ours, theirs in [(one, other), (other, one)]:
        match = match_features(["a", ours], [theirs, "b", "a"])
        assert match.positions.tolist() == [2, 0]
        assert match.respelled == [1]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("CD4+", "CD4-"),
        ("AT1G01010.1", "AT1G01010.2"),
        ("bin1.10", "bin1.1"),
        ("1100.666667", "1100.666668"),
        ("12345678901234567", "12345678901234568"),
        ("XIST", "IST"),
    ],
)
def test_different_features_do_not_match(one, other):
    assert match_features([one], [other]).positions.tolist() == [-1]


def test_repeated_names_match_as_r_numbers_them():
    match = match_features(["A", "A#2", "A#3"], ["A.2", "A.1", "A"])
    assert match.positions.tolist() == [2, 1, 0]


@pytest.mark.parametrize("labels", [np.arange(30) / 7 + 900, [f"IL-{j}" for j in range(30)]])
def test_a_respelled_frame_is_read_by_name(named, labels):
    X, y = named
    schema = read_study(X.set_axis(labels, axis=1), y).schema
    from_r = [x.replace("-", ".") if isinstance(x, str) else f"X{x:.15g}" for x in labels]
    new = X.set_axis(from_r, axis=1).iloc[:, ::-1].assign(remark="fine")
    with pytest.warns(UserWarning, match="spells 30 feature name"):
        assert_array_equal(whole(read_new_rows(new, schema)), X)


def test_spellings_that_are_not_one_to_one_are_refused(named):
    X, y = named
    schema = read_study(X.rename(columns={"g0": "CD4+", "g1": "CD4-"}), y).schema
    with pytest.raises(ValueError, match=r"'CD4\.' where the model has 'CD4\+', 'CD4-'"):
        read_new_rows(X.rename(columns={"g0": "CD4.", "g1": "CD4..1"}), schema, missing="mean")


def _as_sparse_anndata(frame):
    return anndata.AnnData(
        sparse.csr_matrix(frame.to_numpy()), var=pd.DataFrame(index=frame.columns)
    )


@pytest.mark.parametrize("form", [pd.DataFrame, _as_sparse_anndata])
def test_absent_features_are_gaps(named, form):
    X, y = named
    X = (10 * X).astype(int)
    schema = read_study(X, y, covariate_columns=["g9"]).schema
    new = form(X.drop(columns=["g0", "g7"]).assign(other=1).iloc[:, ::-1])
    with pytest.warns(UserWarning, match="lack 2 of the 30 features.*'g0', 'g7'"):
        study = read_new_rows(new, schema, missing="mean")
    assert study.source.gaps
    assert_array_equal(whole(study), X.assign(g0=np.nan, g7=np.nan).drop(columns="g9"))
    assert_array_equal(study.covariates[0], X["g9"])


def test_what_cannot_be_filled_is_refused(named):
    X, y = named
    schema = read_study(X, y, covariate_columns=["g9"]).schema
    with pytest.raises(ValueError, match=r'now missing:\n- g0\nPass missing="mean"'):
        read_new_rows(X.drop(columns="g0"), schema)
    with pytest.raises(ValueError, match=r"lacks the covariate\(s\) 'g9'"):
        read_new_rows(X.drop(columns="g9"), schema, missing="mean")
    with pytest.raises(ValueError, match="now missing"):
        read_new_rows(X[["g8", "g9"]], schema, missing="mean")
    numbered = read_study(pd.DataFrame(X.to_numpy()), y.to_numpy()).schema
    with pytest.raises(ValueError, match="now missing"):
        read_new_rows(pd.DataFrame(X.to_numpy()[:, 1:]), numbered, missing="mean")


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        (tarp_gpu.TARPRegressor(n_replicates=3), "predict_interval"),
        (tarp_gpu.TARPRegressorCV(), "predict_interval"),
        (tarp_gpu.TARPClassifier(n_replicates=3), "predict_proba"),
        (tarp_gpu.TARPPoissonRegressor(n_replicates=3), "predict"),
        (tarp_gpu.TARPProjection(), "transform"),
    ],
)
def test_every_estimator_takes_absent_features_as_empty_ones(named, estimator, method):
    X, y = named
    estimator.set_params(random_state=0, backend="numpy").fit(X, (y > 0).astype(int))
    answer = getattr(estimator.set_params(missing="mean"), method)
    with pytest.warns(UserWarning, match="lack 1 of the 30|signal"):
        assert_allclose(answer(X.iloc[:, 1:]), answer(X.assign(g0=np.nan)))
