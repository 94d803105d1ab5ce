"""What may be saved, and how the file is put in place."""

import datetime
import enum
import os
import stat
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal

import tarp_gpu
from tarp_gpu import TARPClassifier, TARPProjection, TARPRegressor
from tarp_gpu.storage.files import atomic_write

QUICK = {"n_replicates": 2, "random_state": 0}


def reopened(model, tmp_path):
    model.save(tmp_path / "model")
    return tarp_gpu.load(tmp_path / "model")


def test_routing_requests_output_choices_and_notes_come_back(small, tmp_path):
    X, y, X_new, _ = small
    with sklearn.config_context(enable_metadata_routing=True):
        model = TARPRegressor(**QUICK).set_fit_request(groups="family", sample_weight=False)
        model.set_score_request(covariates=True).fit(X, y)
        model.note = {"assay": (1, "b")}
        loaded = reopened(model, tmp_path)
        assert repr(loaded.get_metadata_routing()) == repr(model.get_metadata_routing())
    assert loaded.note == model.note
    projection = TARPProjection().set_output(transform="pandas").fit(X, y)
    loaded = reopened(projection, tmp_path)
    pd.testing.assert_frame_equal(projection.transform(X_new), loaded.transform(X_new))


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: pd.cut(y, [-np.inf, 0, np.inf]),
        lambda y: pd.Series(pd.qcut(y, 3)),
        lambda y: np.where(y > 0, np.datetime64("2020-01-01"), np.datetime64("2021-06-30")),
        lambda y: np.where(y > 0, datetime.date(2020, 1, 1), datetime.date(2021, 6, 30)),
        lambda y: np.where(y > 0, b"a", b"\xff").astype(object),
    ],
)
def test_labels_of_other_types_come_back(small, tmp_path, labels):
    X, response, X_new, _ = small
    y = labels(response)
    model = TARPClassifier(**QUICK).fit(X, y)
    loaded = reopened(model, tmp_path)
    assert loaded.predict(X_new).tolist() == model.predict(X_new).tolist()
    assert loaded.score(X, y) == np.mean(model.predict(X) == np.asarray(y)) > 0.5


def test_labels_that_are_code_are_refused_before_the_file_is_touched(small, tmp_path):
    @dataclass(frozen=True, order=True)
    class Stage:
        late: bool

    X, y, _, _ = small
    stages = np.array([Stage(value > 0) for value in y])
    model = TARPClassifier(**QUICK).fit(X, stages)
    with pytest.raises(TypeError, match=r"class labels cannot be saved.*Stage"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_subclass_opens_as_ours_and_says_what_it_loses(small, tmp_path):
    class Labelled(TARPRegressor):
        def __init__(self, unit="kg", mode=enum.Enum("Mode", "A").A):  # noqa: B008
            super().__init__(delta=1, **QUICK)
            self.unit = unit
            self.mode = mode

    class Clipped(TARPRegressor):
        def predict(self, X):
            return super().predict(X).clip(0)

    X, y, X_new, _ = small
    model = Labelled().fit(X, y)
    with pytest.warns(UserWarning, match="mode is left out"):
        loaded = reopened(model, tmp_path)
    assert type(loaded) is TARPRegressor
    assert loaded.unit == "kg"
    assert loaded.delta == 1
    assert_array_equal(loaded.predict(X_new), model.predict(X_new))
    with pytest.warns(UserWarning, match="without Clipped's own predict"):
        Clipped(**QUICK).fit(X, y).save(tmp_path / "model")


def test_many_classes_do_not_each_keep_a_factor(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 100))
    y = np.arange(90) % 30
    model = TARPClassifier(dimension=60, calibration_cv=None, **QUICK).fit(X, y)
    with pytest.warns(UserWarning, match="The model file holds"):
        replicate = reopened(model, tmp_path).replicate(1)
    bytes_of_all_factors = 2 * 30 * 60**2 * 8  # replicates x classes x m^2 x float64
    assert (tmp_path / "model").stat().st_size < bytes_of_all_factors / 7

    standardised = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    Z = standardised[:, replicate.columns] @ replicate.projection.T
    design = np.c_[np.ones(90), Z]
    chance = 1 / (1 + np.exp(-replicate.intercept[7] - Z @ replicate.theta[7]))
    prior_precision = np.diag([1e-4] + [1] * 60)
    hessian = design.T * (chance * (1 - chance)) @ design + prior_precision
    assert_allclose(replicate.theta_scale[7], np.linalg.inv(hessian)[1:, 1:], atol=1e-9)


def test_a_private_files_draft_is_never_open_to_others(tmp_path):
    path = tmp_path / "model"
    path.touch(0o640)
    with atomic_write(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_read_only_file_stays(tmp_path):
    path = tmp_path / "model"
    path.write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*model"), atomic_write(path):
        pass
    assert path.read_text() == "kept"


def test_an_error_names_the_users_file(tmp_path, monkeypatch):
    def refuse(draft, target):
        raise OSError(28, "No space left on device", str(draft))

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(OSError, match=r"No space left on device: '.*model'$"):  # noqa: SIM117
        with atomic_write(tmp_path / "model"):
            pass
    assert not list(tmp_path.iterdir())
