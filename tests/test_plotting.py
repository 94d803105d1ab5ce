import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPRegressor,
    TARPRegressorCV,
    TARPSurvivalCV,
    plotting,
)


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close("all")


@pytest.fixture
def model(small):
    return TARPRegressor(n_replicates=10, random_state=0).fit(*small[:2])


def test_predictions_are_drawn_in_order_with_their_intervals(model, small, ax):
    assert plotting.plot_predictions(model, *small[2:], level=0.5, ax=ax) is ax
    order, ends = np.argsort(model.predict(small[2])), model.predict_interval(small[2], 0.5)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], ends[order])
    outside = (small[3] < ends[:, 0]) | (small[3] > ends[:, 1])
    assert_allclose(ax.collections[2].get_offsets()[:, 1], small[3][order][outside[order]])


def test_coverage_is_drawn_for_both_kinds(model, small, ax):
    plotting.plot_coverage(model, *small[2:], levels=[0.3, 0.8], ax=ax)
    for line, kind in zip(ax.lines[1:], ("calibrated", "paper"), strict=True):
        lower, upper = model.predict_interval(small[2], 0.8, kind).T
        assert line.get_ydata()[1] == np.mean((lower <= small[3]) & (small[3] <= upper))


def test_thinning_the_columns_keeps_the_peaks(ax):
    X = np.random.default_rng(0).normal(size=(20, 9001))
    model = TARPRegressor(n_replicates=1, calibration_cv=None).fit(X, X[:, 4321])
    stems = np.array(plotting.plot_inclusion(model, ax=ax).collections[0].get_segments())[:, 1]
    assert len(stems) <= 2000
    assert_allclose(stems[stems[:, 1].argmax()], [4321, 1])


def test_the_heat_map_holds_each_cells_loss(small, ax):
    grid = {"delta": [1, 2], "dimension": [3, 10, 20]}
    model = TARPRegressorCV(grid, n_replicates=3, random_state=0).fit(*small[:2])
    plotting.plot_sweep(model, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dimension", "delta")
    assert_allclose(ax.images[0].get_array().ravel(), -model.cv_results_["mean_test_score"])
    with pytest.raises(ValueError, match="does not vary 'psi'"):
        plotting.plot_sweep(model, x="psi")


@pytest.mark.parametrize("kind", ["numbers", "classes", "survival", "nonlinear"])
def test_the_default_sweep_has_a_named_curve_for_each_kind(small, ax, kind):
    X, y = small[:2]
    model, target = {
        "numbers": (TARPRegressorCV(), y),
        "classes": (TARPClassifierCV(), y > 0),
        "survival": (TARPSurvivalCV(), pd.DataFrame({"time": np.exp(y), "event": X[:, 0] < 1})),
        "nonlinear": (TARPRegressorCV(nonlinear=True), y),
    }[kind]
    model.set_params(n_replicates=2, random_state=0).fit(X, target)
    plotting.plot_sweep(model, ax=ax)
    cells = pd.DataFrame(model.cv_results_).assign(weight=model.weights_)
    cells = cells[~cells.dropped & (cells.penalty < 1e6)].groupby("kind", sort=False)
    *curves, null_line = ax.lines
    assert null_line.get_label().startswith("no features")
    for line, (name, of_kind) in zip(curves, cells, strict=True):
        assert line.get_label() == f"{name} {of_kind.weight.sum():.0%}"
        assert_allclose(line.get_xydata().T, [of_kind.penalty, -of_kind.mean_test_score])


def test_the_default_sweep_still_gives_a_heat_map_on_request(small, ax):
    model = TARPRegressorCV(n_replicates=2, random_state=0).fit(*small[:2])
    plotting.plot_sweep(model, x="prior_scale", y="screening", ax=ax)
    assert np.nanmin(ax.images[0].get_array()) == -model.best_score_


def test_the_wrong_kind_of_model_is_named(model, small):
    with pytest.raises(ValueError, match="needs a TARPRegressorCV"):
        plotting.plot_sweep(model)
    with pytest.raises(ValueError, match="TARPClassifier has none"):
        plotting.plot_predictions(TARPClassifier(), small[2])


def test_each_figure_takes_one_of_several_traits(small, ax):
    X, Y = small[0], np.c_[small[1], np.where(np.arange(50) < 10, np.nan, small[0][:, 0])]
    model = TARPRegressorCV(n_replicates=2, random_state=0).fit(X, Y)
    plotting.plot_predictions(model, X, Y, trait=1, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), np.sort(model.predict(X)[10:, 1]))
    for draw, data in (
        (plotting.plot_coverage, (X, Y)),
        (plotting.plot_inclusion, ()),
        (plotting.plot_sweep, ()),
    ):
        assert draw(model, *data, trait=1, ax=ax) is ax
        with pytest.raises(ValueError, match="trait must be one of"):
            draw(model, *data, ax=ax)
