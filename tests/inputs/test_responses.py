import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu import TARPClassifier, TARPRegressor
from tarp_gpu.inputs import as_numbers, read_study
from tests.inputs.helpers import strict

pytestmark = strict
X = np.random.default_rng(0).normal(size=(6, 4))
y = np.array([18.0, 19, 20, 21, 22, 23])
CLASSES = np.array(list("aaaabb"))


@pytest.mark.parametrize(
    "form",
    [
        lambda Y: np.ma.masked_equal(np.nan_to_num(Y, nan=-999).astype(int), -999),
        lambda Y: pd.DataFrame(Y).astype("Int64"),
        lambda Y: pl.DataFrame(Y, nan_to_null=True),
        lambda Y: np.where(np.isnan(Y), None, Y).tolist(),
    ],
)
def test_an_unmeasured_trait_is_nan_however_it_was_marked(form):
    Y = np.c_[y, y]
    Y[0] = np.nan
    Y[1, 0] = np.nan
    study = read_study(X, form(Y), traits=True)
    assert_array_equal(study.y, Y[1:])
    assert study.schema.n_traits == 2


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([np.nan] * 6, "'b' of y is NaN"),
        (CLASSES, "'b' of y must hold"),
        ([np.inf] * 6, "'b'.*inf"),
    ],
)
def test_an_unusable_trait_is_named(second, message):
    with pytest.raises(ValueError, match=message):
        read_study(X, pd.DataFrame({"a": y, "b": second}), traits=True)


@pytest.mark.parametrize("values", [y, CLASSES])
def test_a_masked_response_is_missing(values):
    with pytest.raises(ValueError, match="NaN at row 2"):
        read_study(X, np.ma.masked_array(values, np.arange(6) == 2))


@pytest.mark.parametrize("code", [-9, -99, -999, -9999, 999, 9999])
def test_a_code_far_from_the_rest_is_named(code):
    with pytest.warns(UserWarning, match=f"2 value.s. of {code},"):
        TARPRegressor(n_replicates=2).fit(X, np.r_[code, code, y[2:]])
    TARPRegressor(n_replicates=2).fit(
        X, code + y - 18
    )  # among its neighbours it is a number like any other


def test_intervals_are_classes(named):
    frame, response = named
    bins = pd.qcut(response, 3)
    model = TARPClassifier(n_replicates=5, random_state=0).fit(frame, bins)
    assert model.classes_.tolist() == list(bins.cat.categories)
    assert np.mean(model.predict(frame) == bins.to_numpy()) > 0.6


@pytest.mark.parametrize(
    ("weights", "class_weight", "expected"),
    [
        ([1, 2, 3, 0, 1, 1], None, [1, 2, 3, 1, 1]),
        ([0.1, 0.3, 0, 0.2, 0.2, 0.2], None, [0.5, 1.5, 1, 1, 1]),
        (2, None, [2] * 6),
        (None, {"b": 3}, [1, 1, 1, 1, 3, 3]),
        (None, {"b": 0.25}, np.array([4, 4, 4, 4, 1, 1]) / 3),
        (None, "balanced", [0.75] * 4 + [1.5] * 2),
        ([2, 2, 2, 2, 1, 1], "balanced", [1.25] * 4 + [2.5] * 2),
    ],
)
def test_whole_weights_are_copies_and_others_are_relative(weights, class_weight, expected):
    study = read_study(X, CLASSES, sample_weight=weights, class_weight=class_weight)
    assert_allclose(study.weights, expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sample_weight": [1, 1, -1, 1, 1, 1]}, "Negative.*row 2"),
        ({"sample_weight": [1, 1, np.inf, 1, 1, 1]}, "Infinity.*row 2"),
        ({"sample_weight": np.ma.masked_equal(np.arange(6), 2)}, "missing.*row 2"),
        ({"sample_weight": np.zeros(6)}, "weight is zero"),
        ({"sample_weight": np.ones((6, 2))}, r"shape \(6, 2\)"),
        ({"sample_weight": CLASSES}, "must hold numbers"),
        ({"class_weight": {"B": 2}}, "'B', which is not among the classes"),
        ({"class_weight": {"b": -1}}, "at least 0"),
        ({"class_weight": "auto"}, "balanced"),
    ],
)
def test_unusable_weights_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        read_study(X, CLASSES, **given)


def test_a_y_too_small_to_square_is_refused():
    with pytest.raises(ValueError, match=r"spans only 2e-170.*Rescale"):
        as_numbers(np.arange(3) * 1e-170)
