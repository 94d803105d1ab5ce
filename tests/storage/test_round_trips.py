import io
import json
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.lib import format as npy
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import RepeatedKFold

import tarp_gpu
from tarp_gpu.storage.archive import VERSION, read_archive, write_archive
from tests.saved.rows import answers_since_version_3, answers_to_odd_rows, new_rows
from tests.sources.models import MODELS, outputs, response

pytestmark = pytest.mark.filterwarnings("ignore:.*The model file holds")

RELEASED_VERSIONS = range(1, VERSION + 1)
FIRST_VERSION = {"TARPSurvivalCV": 3}
SWEEP = tarp_gpu.TARPRegressorCV(n_replicates=2, random_state=0, missing="mean")
SAVED = sorted((Path(__file__).parents[1] / "saved").glob("v*/*.tarp"))
BEFORE_VERSION_3 = [path for path in SAVED if path.parent.name in ("v1", "v2", "v2_more")]


@pytest.fixture
def path(small, tmp_path):
    X, y, _, _ = small
    clone(MODELS["rp"]).fit(X, y).save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, name, change):
    """Replace the content of one member of the zip by `change(content)`."""
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            if member == name:
                content = change(content)
            archive.writestr(member, content)


def test_another_process_predicts_bit_for_bit_the_same(small, tmp_path):
    X, y, X_new, _ = small
    models = {name: clone(model).fit(X, response(name, y)) for name, model in MODELS.items()}
    for name, model in models.items():
        model.save(tmp_path / f"{name}.tarp")
    np.save(tmp_path / "X.npy", X_new)
    script = f"""
import pathlib, numpy as np, tarp_gpu
from tests.sources.models import outputs
folder = pathlib.Path({str(tmp_path)!r})
X = np.load(folder / "X.npy")
for path in folder.glob("*.tarp"):
    np.save(folder / path.stem, outputs(tarp_gpu.load(path), X))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
    for name, model in models.items():
        assert_array_equal(np.load(tmp_path / f"{name}.npy"), outputs(model, X_new))


def short_name(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.mark.parametrize("path", SAVED, ids=short_name)
@pytest.mark.filterwarnings("ignore::tarp_gpu.estimators.remarks.NewDataWarning")
def test_released_models_still_open(path):
    X, extra = new_rows(path)
    with np.load(path.with_name("expected.npz")) as file:
        expected = file[path.stem]
    assert_allclose(outputs(tarp_gpu.load(path), X, **extra), expected, atol=1e-10)


def as_saved_and_saved_again(path, tmp_path):
    model = tarp_gpu.load(path)
    model.save(tmp_path / "model")
    return model, tarp_gpu.load(tmp_path / "model")


def recorded(path, name):
    with np.load(path.with_name(f"{name}.npz")) as file:
        return file[path.stem]


@pytest.mark.parametrize("path", BEFORE_VERSION_3, ids=short_name)
@pytest.mark.filterwarnings("error:(?!.*The model file holds):UserWarning")
def test_released_models_answer_odd_rows_as_they_did_even_once_saved_again(path, tmp_path):
    expected = recorded(path, "odd_rows")
    for opened in as_saved_and_saved_again(path, tmp_path):
        assert_allclose(answers_to_odd_rows(opened, path), expected, atol=1e-10, equal_nan=False)
        with pytest.raises(ValueError, match="Fit it again"):
            opened.novelty(new_rows(path)[0])


@pytest.mark.parametrize("path", sorted({*SAVED} - {*BEFORE_VERSION_3}), ids=short_name)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_released_models_judge_odd_rows_as_they_did_and_keep_their_folds(path, tmp_path):
    for opened in as_saved_and_saved_again(path, tmp_path):
        answers = answers_to_odd_rows(opened, path)
        assert_allclose(answers, recorded(path, "odd_rows"), atol=1e-10, equal_nan=False)
        assert_allclose(answers_since_version_3(opened, path), recorded(path, "since_3"))


@pytest.mark.parametrize("version", RELEASED_VERSIONS)
def test_every_estimator_has_a_released_model(version):
    paths = [path for path in SAVED if path.parent.name == f"v{version}"]
    kinds = {type(tarp_gpu.load(path)).__name__ for path in paths}
    exported = {name for name in tarp_gpu.__all__ if name.startswith("TARP")}
    assert kinds == {name for name in exported if FIRST_VERSION.get(name, 1) <= version}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*MODELS, "default_sweep"])
def test_a_loaded_model_judges_odd_rows_as_the_fitted_one_does(small, tmp_path, name):
    X, y, X_new, _ = small
    model = clone(MODELS.get(name, SWEEP)).fit(X, response(name, y))
    model.save(tmp_path / "model")
    loaded = tarp_gpu.load(tmp_path / "model")
    odd = X_new.copy()
    odd[0, ::2] = np.nan
    odd[1, :20] = 500
    assert_array_equal(outputs(loaded, odd), outputs(model, odd))
    assert_array_equal(loaded.novelty(odd), model.novelty(odd))


def test_parameters_labels_and_results_come_back(small, tmp_path):
    X, y, _, _ = small
    X = pd.DataFrame(X).add_prefix("gène ")
    y = np.where(y > 0, "é", "b")
    model = tarp_gpu.TARPClassifierCV(
        {"dimension": [(2, 4), 6], "screening": [np.arange(300)]},
        cv=RepeatedKFold(n_splits=2, n_repeats=2, random_state=1),
        n_replicates=3,
        random_state=np.random.default_rng(0),
    ).fit(X, y.astype(object))
    model.save(tmp_path / "model")
    loaded = tarp_gpu.load(tmp_path / "model")
    assert vars(loaded).keys() == vars(model).keys()
    np.testing.assert_equal(loaded.cv_results_, model.cv_results_)
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert_array_equal(loaded.feature_names_in_, X.columns)
    assert_array_equal(loaded.fit(X, y).coef_, model.fit(X, y).coef_)


def test_a_save_that_fails_leaves_the_earlier_file(path, monkeypatch):
    earlier = path.read_bytes()
    write_array = npy.write_array
    room_for_arrays = 3

    def fill_the_disk(*arguments, **keywords):
        nonlocal room_for_arrays
        if not room_for_arrays:
            raise OSError("No space left on device")
        room_for_arrays -= 1
        write_array(*arguments, **keywords)

    monkeypatch.setattr(npy, "write_array", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        tarp_gpu.load(path).set_params(delta=3).save(path)
    with pytest.raises(NotFittedError):
        tarp_gpu.TARPRegressor().save(path)
    assert path.read_bytes() == earlier
    assert list(path.parent.iterdir()) == [path]


def test_damage_anywhere_is_refused_or_harmless(path, small):
    _, _, X_new, _ = small
    whole = path.read_bytes()
    expected = outputs(tarp_gpu.load(path), X_new)
    refusals = []
    for at in np.random.default_rng(0).integers(2, len(whole), 150):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="is damaged"):
            tarp_gpu.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            model = tarp_gpu.load(path)
        except ValueError as error:
            refusals.append(str(error))
        else:  # Zip has fields, such as dates, that nothing reads.
            assert_array_equal(outputs(model, X_new), expected)
    assert len(refusals) > 100
    assert all("is damaged" in text or "not a tarp_gpu model" in text for text in refusals)


def test_foreign_files_are_refused(path):
    other = io.BytesIO()
    np.savez(other, X=np.ones(3))
    for content in (b"", b"a,b\n1,2\n", pickle.dumps(tarp_gpu.load(path)), other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a tarp_gpu model file"):
            tarp_gpu.load(path)


def test_a_newer_file_asks_for_a_newer_release(path):
    rewrite(path, "model.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(ValueError, match=r"needs a newer tarp_gpu.*version 99"):
        tarp_gpu.load(path)


@pytest.mark.parametrize(("descr", "shape"), [("<f8", (10**9,)), ("<f8", (10**18,)), ("|O", (1,))])
def test_absurd_or_pickled_arrays_are_refused_before_any_allocation(path, descr, shape):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": descr, "fortran_order": False, "shape": shape})
    rewrite(path, "0.npy", lambda _: header.getvalue() + bytes(8))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"is damaged.*0\.npy (claims|has the dtype)"):
        tarp_gpu.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_an_absurd_count_is_refused(path):
    old = b'"n_features": 300'
    new = b'"n_features": 300000000000'
    rewrite(path, "model.json", lambda text: text.replace(old, new))
    with pytest.raises(ValueError, match="sizes disagree"):
        tarp_gpu.load(path)


@pytest.mark.parametrize("part", ["profile", "widths"])
def test_each_key_about_new_rows_is_checked_on_loading(small, tmp_path, part):
    X, y, _, _ = small
    path = tmp_path / "model"
    clone(SWEEP).fit(X, y, covariates=X[:, :2] ** 2).save(path)
    with path.open("rb") as file:
        document = read_archive(file)
    (trait,) = document["traits"]
    whole = trait[part]

    damaged = []
    for key, value in whole.items():
        damaged.append({name: entry for name, entry in whole.items() if name != key})
        damaged.append(whole | {key: None})
        damaged.append(whole | {key: "text"})
        if isinstance(value, np.ndarray):
            damaged.append(whole | {key: value[:-1]})
            damaged.append(whole | {key: value.astype(str)})
    if part == "profile":
        watched = whole["watched"]
        damaged += [whole | {"watched": wrong} for wrong in (watched + 300, -watched, watched / 1)]
    for version in damaged:
        write_archive(path, document | {"traits": [trait | {part: version}]})
        with pytest.raises(ValueError, match="is damaged"):
            tarp_gpu.load(path)


@pytest.mark.parametrize("count", [b"0", b"null"])
def test_an_impossible_number_of_rows_is_refused(path, count):
    rewrite(path, "model.json", lambda text: text.replace(b'"n_rows": 50', b'"n_rows": ' + count))
    with pytest.raises(ValueError, match="is damaged"):
        tarp_gpu.load(path)
