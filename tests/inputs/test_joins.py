import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import tarp_gpu
from tarp_gpu.inputs import Frame, read_new_rows, read_study
from tests.inputs.helpers import genotypes, strict, whole

pytestmark = strict
FID = [f"f{i // 4}" for i in range(20)]
IID = [str(i % 4 + 1) for i in range(20)]


def test_every_input_is_joined_by_its_own_text_labels(named):
    X, y = named
    row = pd.Series(np.arange(40), X.index)
    given = {"groups": row // 4, "covariates": row * 2.0, "sample_weight": row + 1}
    mixed = {name: series.sample(frac=1, random_state=len(name)) for name, series in given.items()}
    with pytest.warns(UserWarning, match="joined by label") as caught:
        study = read_study(X, y[::-1], **mixed)
    assert caught[0].filename == __file__
    assert_array_equal(study.y, y)
    assert_array_equal([study.groups, study.covariates[0], study.weights], list(given.values()))


def test_labels_that_are_partly_shared_are_counted(named):
    X, y = named
    with pytest.warns(UserWarning, match="30 of 35 samples: 5 not in y, 5 in y but not in X"):
        study = read_study(X[:35], y[5:])
    assert_array_equal(whole(study), X[5:35])
    assert_array_equal(study.y, y[5:35])
    assert study.place(0, 2) == (5, "2 ('g2')")


@pytest.mark.parametrize("index", [pd.RangeIndex(40), pd.date_range("2020", periods=40)])
def test_numbers_and_dates_in_another_order_go_by_position_with_a_warning(named, index):
    X, y = named
    X = X.set_axis(index[::-1])
    y = y.set_axis(index)
    with pytest.warns(UserWarning, match=r"paired by position.*y.loc\[X.index\]"):
        assert_array_equal(read_study(X, y).y, y)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([f"array{i}" for i in range(40)], [f"patient{i}" for i in range(40)]),
        ([f"array{i}" for i in range(40)], range(100, 140)),
        (range(79, 0, -2), range(40)),  # a split of a larger frame, beside a fresh Series
        ([str(i) for i in range(79, 0, -2)], range(40)),  # the same for an AnnData
        (["a", "b"] * 20, ["a", "b"] * 20),
    ],
)
def test_unrelated_or_identical_labels_go_by_position_in_silence(named, ours, theirs):
    X, y = named
    assert_array_equal(read_study(X.set_axis(ours), y.set_axis(theirs)).y, y)


@pytest.mark.parametrize("kind", [int, float])
def test_ids_read_as_numbers_meet_the_same_ids_read_as_text(named, kind):
    ids = np.arange(40) + 1000
    X, y = named
    X = X.set_axis(ids.astype(str))
    y = y.set_axis(ids.astype(kind))
    with pytest.warns(UserWarning, match="joined by label"):
        assert_array_equal(read_study(X, y[::-1]).y, y)


def test_inputs_that_disagree_beside_an_unlabelled_x_are_refused(named):
    X, y = named
    with pytest.raises(ValueError, match=r"covariates.loc\[y.index\]"):
        read_study(X.to_numpy(), y, covariates=X[["g0"]][::-1])


def test_several_scans_take_their_sample_s_one_value(named):
    X, y = named
    assert_array_equal(read_study(X.loc[X.index.repeat(2)], y).y, y.repeat(2))
    with pytest.raises(ValueError, match="Duplicate sample IDs in y"):
        read_study(X.loc[X.index.repeat(2)], pd.concat([y, y]))


@pytest.mark.parametrize("names", [None, ["FID", "IID"], ["IID", "FID"]])
def test_family_and_individual_are_one_key(tmp_path, names):
    g, _ = genotypes(tmp_path, FID, IID)
    levels = [IID, FID] if names == ["IID", "FID"] else [FID, list(map(int, IID))]
    y = pd.Series(np.arange(20.0), pd.MultiIndex.from_arrays(levels, names=names))
    assert_array_equal(read_study(g, y.sample(frac=1, random_state=0)).y, y)
    # The IIDs alone are in the same order here, and the families are not.
    assert_array_equal(read_study(g, pd.concat([y[4:], y[:4]])).y, y)


def test_an_iid_that_several_families_use_is_no_key(tmp_path):
    with pytest.raises(ValueError, match=r"\(FID, IID\)"):
        read_study(genotypes(tmp_path, FID, IID)[0], pd.Series(np.arange(20.0), IID))


def test_a_sample_that_changes_family_is_named(tmp_path):
    ids = [f"s{i}" for i in range(20)]
    y = pd.Series(np.arange(20.0), [["other", *FID[1:]], ids])
    with pytest.warns(UserWarning, match="another FID in y.*'f0 s0'"):
        read_study(genotypes(tmp_path, FID, ids)[0], y)


def test_a_masked_class_beside_genotypes_is_left_out(tmp_path):
    g, calls = genotypes(tmp_path, FID, IID)
    y = np.ma.masked_equal(np.r_[-999, np.arange(19) % 2], -999)
    with pytest.warns(UserWarning, match="19 of 20 genotyped samples: 1 missing in y"):
        study = read_study(g, y)
    assert study.y.dtype == y.dtype
    assert_array_equal(whole(study), calls[1:])


def test_frames_from_files_are_joined_and_trimmed():
    X = Frame(np.arange(8.0).reshape(4, 2), ["a", "b"], ["1", "2", "3", "4"], reading={"id": "tag"})
    y = Frame.of({"y": np.array([40, np.nan, 20, 10])}, ["4", "3", "2", "1"])
    with pytest.warns(UserWarning, match="3 of 4 samples: 1 missing in y"):
        study = read_study(X, y)
    assert study.y.tolist() == [10, 20, 40]
    assert study.rows.tolist() == [0, 1, 3]
    assert study.schema.reading == {"id": "tag"}
    with pytest.raises(ValueError, match="no sample ID in common"):
        read_study(X, Frame.of({"y": np.ones(4)}, list("wxyz")))


def test_a_prediction_keeps_every_row_in_its_order(named):
    X, y = named
    schema = read_study(X, y, covariates=X[["g3"]]).schema
    assert_array_equal(read_new_rows(X[5:9], schema, covariates=X[["g3"]]).covariates[0], X.g3[5:9])
    with pytest.raises(ValueError, match="lacks the samples 's0'"):
        read_new_rows(X, schema, covariates=X[["g3"]][1:])


def test_a_pipeline_refuses_what_its_next_step_would_mispair(named):
    X, y = named
    projection = tarp_gpu.TARPProjection(random_state=0)
    with pytest.raises(ValueError, match=r"y.loc\[X.index\]"):
        make_pipeline(projection, Ridge()).fit(X, y[::-1])
    with pytest.warns(UserWarning, match="joined by label"):
        alone = projection.fit(X, y[::-1]).transform(X)
    assert_allclose(alone, projection.fit_transform(X, y))


@pytest.mark.parametrize("seed", range(12))
def test_shuffling_labelled_rows_never_changes_a_prediction_in_silence(named, tmp_path, seed):
    rng = np.random.default_rng(seed)
    X, y = named
    kind = ["frame", "numbered", "anndata", "genotypes"][seed % 4]
    index = pd.RangeIndex(40) if kind == "numbered" else X.index
    X = X.set_axis(index)
    y = y.set_axis(index)
    extra = {"groups": pd.Series(rng.integers(8, size=40), index), "covariates": X[["g2"]] ** 2}
    if kind == "anndata":
        X = anndata.AnnData(X)
    elif kind == "genotypes":
        X = genotypes(tmp_path, ["f"] * 40, list(index))[0]
    estimator, y = [
        (tarp_gpu.TARPRegressor, y),
        (tarp_gpu.TARPClassifier, y > 0),
        (tarp_gpu.TARPPoissonRegressor, y.abs().round()),
    ][seed % 3]

    def outcome(order):
        given = {name: order(value) for name, value in extra.items()}
        model = estimator(n_replicates=3, random_state=0).fit(X, order(y), **given)
        covariates = order(extra["covariates"])
        predict = getattr(model, "decision_function", model.predict)
        score = model.score(X, order(y), covariates=covariates)
        return [*predict(X, covariates=covariates), model.oof_loss_, score]

    expected = outcome(lambda value: value)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shuffled = outcome(lambda value: value.iloc[rng.permutation(40)])
    if kind == "numbered":
        assert any("paired by position" in str(warning.message) for warning in caught)
    else:
        assert_allclose(shuffled, expected, atol=1e-12)


def test_ids_that_lost_their_leading_zeros_are_all_joined(named):
    X, y = named
    X = X.set_axis([f"{i:02}" for i in range(1, 41)])
    y = y.set_axis(range(1, 41))
    assert_array_equal(read_study(X, y).y, y)
    with pytest.warns(UserWarning, match="without leading zeros|joined by label"):
        assert_array_equal(read_study(X, y[::-1]).y, y)
