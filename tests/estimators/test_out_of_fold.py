"""`oof_prediction_`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold, RepeatedKFold, cross_val_predict

import tarp_gpu
from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPPoissonRegressor,
    TARPRegressor,
    TARPRegressorCV,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

rng = np.random.default_rng(0)
X = rng.normal(size=(48, 30))
y = X[:, 0] + X[:, 1] + rng.normal(size=48)
QUICK = {"n_replicates": 4, "random_state": 0}


@pytest.mark.parametrize(
    ("model", "response", "loss"),
    [
        (TARPRegressor(**QUICK), y, mean_squared_error),
        (TARPRegressorCV(**QUICK), y, mean_squared_error),
        (TARPRegressorCV(nonlinear=True, **QUICK), y**2, mean_squared_error),
        (TARPRegressorCV({"delta": [1, 3]}, **QUICK), y, mean_squared_error),
        (TARPClassifier(**QUICK), y > 0, log_loss),
        (TARPClassifierCV(**QUICK), np.digitize(y, [-1, 1]), log_loss),
        (TARPPoissonRegressor(**QUICK), np.exp(y / 2).round(), mean_poisson_deviance),
    ],
)
def test_it_has_the_models_loss_and_is_saved(model, response, loss, tmp_path):
    model = clone(model).fit(X, response)
    predict = getattr(model, "predict_proba", model.predict)
    assert model.oof_prediction_.shape == predict(X).shape
    assert loss(response, model.oof_prediction_) == pytest.approx(model.oof_loss_)
    model.save(tmp_path / "model")
    assert_array_equal(tarp_gpu.load(tmp_path / "model").oof_prediction_, model.oof_prediction_)


def test_it_is_what_a_fit_without_the_fold_predicts():
    model = TARPRegressor(calibration_cv=KFold(3), **QUICK).fit(X, y)
    expected = cross_val_predict(TARPRegressor(calibration_cv=None, **QUICK), X, y, cv=KFold(3))
    assert_allclose(model.oof_prediction_, expected, atol=1e-9)


def test_it_is_in_the_order_of_x_with_nan_for_rows_that_were_not_used():
    names = [f"plant{row}" for row in range(48)]
    traits = pd.DataFrame({"a": y, "b": np.where(np.arange(48) % 4, -y, np.nan)}, names)
    weights = pd.Series(1.0 * (np.arange(48) != 5), names)
    model = TARPRegressorCV(**QUICK).fit(pd.DataFrame(X, names), traits[:1:-1], weights)

    is_used = traits.notna().to_numpy() & ~np.isin(np.arange(48), [0, 1, 5])[:, None]
    assert_array_equal(~np.isnan(model.oof_prediction_), is_used)
    assert_allclose(np.nanmean((model.oof_prediction_ - traits) ** 2, axis=0), model.oof_loss_)


def test_repeated_folds_are_averaged_and_rows_never_held_out_are_nan():
    splits = list(RepeatedKFold(n_splits=2, n_repeats=2, random_state=0).split(X))

    def of(splits):
        return TARPRegressor(calibration_cv=splits, **QUICK).fit(X, y).oof_prediction_

    assert_allclose(of(splits), (of(splits[:2]) + of(splits[2:])) / 2)
    assert_array_equal(np.flatnonzero(np.isnan(of(splits[:1]))), splits[0][0])


def test_it_is_none_without_folds_or_from_an_older_file():
    assert TARPRegressor(calibration_cv=None, **QUICK).fit(X, y).oof_prediction_ is None
    older = [tarp_gpu.load(path) for path in Path(__file__).parents[1].glob("saved/v[12]/*.tarp")]
    assert {model.oof_prediction_ for model in older if hasattr(model, "predict")} == {None}
