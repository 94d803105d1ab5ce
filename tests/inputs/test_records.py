"""Inputs with several records for one row of X."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tarp_gpu
from tarp_gpu.inputs import make_folds, read_study
from tests.inputs.helpers import genotypes, whole

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def trial(named):
    """X, and a shuffled sheet that has most lines at both sites."""
    X, y = named
    sites = [pd.DataFrame({"site": name, "y": y + shift}) for name, shift in [("a", 0), ("b", 3)]]
    return X, pd.concat(sites)[:-5].sample(frac=1, random_state=0).rename_axis("line")


@pytest.mark.parametrize("levels", [["line"], ["line", "site"], ["site", "line"]])
def test_every_record_gets_its_line_s_row_and_a_line_stays_in_one_fold(trial, levels):
    X, sheet = trial
    y = sheet.reset_index().set_index(levels)["y"]
    with pytest.warns(UserWarning, match="y has 75 records of 40 samples"):
        study = read_study(X, y, covariates=X[["g5"]][::-1], sample_weight=np.arange(1, 76))
    assert_array_equal(whole(study), X.loc[sheet.index])
    assert_array_equal(study.y, y)
    assert_array_equal(study.covariates[0], X["g5"][sheet.index])
    assert_array_equal(study.weights, np.arange(1, 76))
    for train, test in make_folds(study, 5, seed=0)[0]:
        assert set(sheet.index[train]).isdisjoint(sheet.index[test])


@pytest.mark.parametrize("estimator", [tarp_gpu.TARPRegressor, tarp_gpu.TARPRegressorCV])
def test_genotypes_stay_packed_and_give_the_fit_of_written_out_rows(trial, tmp_path, estimator):
    X, sheet = trial
    g, calls = genotypes(tmp_path, ["f"] * 40, list(X.index))
    sheet.iloc[3, 1] = np.nan
    assert read_study(g, sheet["y"]).source.packed
    model = estimator(random_state=0).fit(g, sheet["y"], covariates=sheet[["site"]])

    written = pd.DataFrame(calls, X.index).loc[sheet.index]
    kept = sheet["y"].notna().to_numpy()
    site = sheet[["site"]]
    plain = estimator(random_state=0).fit(written[kept], sheet["y"][kept], covariates=site[kept])
    assert_allclose(model.predict(g, covariates=site), plain.predict(written, covariates=site))
    assert_allclose(
        model.score(g, sheet["y"], covariates=site),
        plain.score(written[kept], sheet["y"][kept], covariates=site[kept]),
    )


def test_records_that_cannot_be_paired_are_refused(trial):
    X, sheet = trial
    with pytest.raises(ValueError, match="covariates needs the same index in the same order"):
        read_study(X, sheet["y"], covariates=sheet[["site"]][::-1])
    with pytest.raises(ValueError, match="as many rows as X"):
        read_study(X, sheet["y"][:40], groups=np.arange(40))
    with pytest.raises(ValueError, match=r"X.loc\[y.index\]"):
        tarp_gpu.TARPProjection().fit_transform(X, sheet["y"])


def test_a_stray_repeat_is_fitted_only_on_request(named):
    X, y = named
    repeated = pd.concat([y, y[:1] + 1])
    with pytest.raises(ValueError, match=r"Duplicate sample IDs in y: 's0'.*as groups"):
        read_study(X, repeated)
    assert_array_equal(read_study(X, repeated, groups=repeated.index).y, repeated)


def test_records_that_repeat_an_outcome_count_once(named):
    X, y = named
    repeated = pd.concat([y, y[:9], y[:5]])
    with pytest.warns(UserWarning, match="each sample counts once"):
        assert_array_equal(read_study(X, repeated).y, y)
    visits = pd.DataFrame({"time": repeated.abs(), "event": True, "visit": range(len(repeated))})
    with pytest.raises(ValueError, match=r"repeat the outcomes.*one row for each"):
        read_study(X, visits, covariates=visits[["visit"]], has_times=True)
