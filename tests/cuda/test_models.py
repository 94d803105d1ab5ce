"""Whole models on the CUDA backend equal the NumPy backend's."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

import tarp_gpu
from bench.data import write_plink
from tarp_gpu import TARPClassifier, TARPRegressor
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.backend import CudaBackend
from tarp_gpu.datasets import make_scheme
from tests.test_docs import ROOT, examples

X, y, _ = make_scheme(1, 45, 139, random_state=0)
y /= y.std()
QUICK = {"n_replicates": 5, "random_state": 0}


def outputs(model, X, **extra):
    calls = {
        "predict_interval": (0.7,),
        "predict_proba": (),
        "transform": (),
        "sample_y": (2, 0),
        "predict": (),
    }
    return [getattr(model, n)(X, *args, **extra) for n, args in calls.items() if hasattr(model, n)]


def compare(model, X, y, new=None, precision="float64", **extra):
    tolerance = 1e-9 if precision == "float64" else 1e-4
    cpu = clone(model).set_params(backend="numpy").fit(X, y, **extra)
    gpu = clone(model).set_params(backend="cuda", precision=precision).fit(X, y, **extra)
    assert (cpu.backend_, gpu.backend_) == ("numpy", "cuda")
    new = X if new is None else new
    for found, expected in zip(outputs(gpu, new, **extra), outputs(cpu, new, **extra), strict=True):
        assert isinstance(found, np.ndarray)
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    return cpu, gpu


@pytest.mark.parametrize(
    ("projection", "delta", "precision"),
    [
        ("rp", 2, "float64"),
        ("rp", 2, "auto"),
        ("very_sparse", 2, "float32"),
        ("pcr", 0.5, "float64"),
        ("pcr", 6, "auto"),
    ],
)
def test_regression(cupy, projection, delta, precision):
    model = TARPRegressor(
        projection, delta=delta, n_replicates=35, calibration_cv=2, random_state=0
    )
    cpu, gpu = compare(model, X[:37], y[:37], X[37:], precision)
    for a, b in ((cpu.replicate(index), gpu.replicate(index)) for index in range(35)):
        assert_array_equal(a.columns, b.columns)
        assert_allclose(a.projection, b.projection, rtol=0, atol=1e-8 * (projection == "pcr"))


@pytest.mark.parametrize(
    ("model", "response"),
    [
        (TARPClassifier(calibration_cv=2, **QUICK), y > 0),
        (TARPClassifier("pcr", calibration_cv=2, **QUICK), np.digitize(y, [-0.5, 0.5])),
        (tarp_gpu.TARPPoissonRegressor(calibration_cv=2, **QUICK), np.rint(np.exp(1 + y))),
        (tarp_gpu.TARPProjection("rp", random_state=0), y),
        (tarp_gpu.TARPProjection("pcr", random_state=0), y),
        (TARPRegressor(screening=np.arange(139), calibration_cv=None, **QUICK), y),
        (TARPRegressor("rp", calibration_cv=2, **QUICK), np.ones(45)),
        (TARPRegressor("pcr", calibration_cv=2, **QUICK), np.ones(45)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_responses(cupy, model, response):
    compare(model, X, response)


@pytest.mark.parametrize(
    ("kind", "grid", "response"),
    [
        (tarp_gpu.TARPRegressorCV, None, y),
        (
            tarp_gpu.TARPRegressorCV,
            {"delta": [0.2, 0.5], "dimension": [3, 9], "projection": ["rp", "pcr"]},
            y,
        ),
        (tarp_gpu.TARPClassifierCV, None, y > 0),
    ],
)
def test_sweeps(cupy, kind, grid, response):
    cpu, gpu = compare(kind(grid, cv=2, **QUICK), X, response)
    assert_allclose(
        gpu.cv_results_["mean_test_score"], cpu.cv_results_["mean_test_score"], rtol=1e-9
    )


def test_missing_values_and_covariates(cupy):
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X + 50)
    compare(TARPRegressor(missing="mean", calibration_cv=2, **QUICK), holes, y, covariates=X[:, :2])
    with pytest.raises(ValueError, match="NaN at row 0, column 2"):
        TARPRegressor(backend="cuda").fit(holes, y)


def test_sparse_and_plink_sources(cupy, tmp_path):
    write_plink(tmp_path / "g", 45, 139)
    thin = sparse.csr_array(X * (X > 0))
    for source in (thin, thin.astype(np.longdouble), tarp_gpu.open_plink(tmp_path / "g")):
        compare(TARPRegressor(calibration_cv=2, **QUICK), source, y)


@pytest.mark.parametrize("form", ["C", "F", "strided", "float32", "int8", "int32", "bool"])
def test_cupy_in_gives_cupy_out(cupy, form):
    host = (X > 0).astype(np.float64)
    if form == "strided":
        given = cupy.asarray(np.repeat(host, 2, axis=1))[:, ::2]
    else:
        given = cupy.asarray(np.asarray(host, order=form) if form in "CF" else host.astype(form))
    model = TARPRegressor(precision="float64", calibration_cv=None, **QUICK)
    expected = outputs(clone(model).set_params(backend="numpy").fit(host, y), host)
    for backend in ("auto", "numpy"):
        model.set_params(backend=backend).fit(given, cupy.asarray(y))
        for found, wanted in zip(outputs(model, given), expected, strict=True):
            assert isinstance(found, cupy.ndarray)
            assert_allclose(found.get(), wanted, atol=1e-9)


@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_a_small_budget_streams_and_splits_batches(cupy, monkeypatch, projection):
    start = CudaBackend.__init__
    monkeypatch.setattr(
        CudaBackend, "__init__", lambda self, o: start(self, o) or setattr(self, "budget", 48_000)
    )
    compare(TARPRegressor(projection, delta=0.3, calibration_cv=2, **QUICK), X, y, X[:7])


def test_many_right_hand_sides_are_solved_in_pieces(cupy, monkeypatch):
    monkeypatch.setattr("tarp_gpu.backends.cuda.backend._MAX_SIDES", 7)
    compare(TARPRegressor(calibration_cv=None, **QUICK), X, y)


def test_a_failed_factorisation_raises(cupy):
    with pytest.raises(np.linalg.LinAlgError):
        CudaBackend(Options()).cholesky(cupy.asarray(np.array([np.eye(2), -np.eye(2)])))


@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_a_model_fitted_on_a_device_opens_where_cupy_is_absent(
    cupy, monkeypatch, tmp_path, projection
):
    model = TARPRegressor(
        projection, backend="cuda", precision="float64", calibration_cv=2, **QUICK
    )
    expected, pickled = outputs(model.fit(cupy.asarray(X), y), X), pickle.dumps(model)
    model.save(tmp_path / "model")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        patch.setattr(device, "find_obstacle", device.find_obstacle.__wrapped__)
        for copy in (pickle.loads(pickled), tarp_gpu.load(tmp_path / "model")):
            for found, wanted in zip(outputs(copy, X), expected, strict=True):
                assert_allclose(found, wanted, atol=1e-9)


def test_the_manuals_example_runs(cupy):
    (example,) = examples(ROOT / "docs" / "gpu.md")
    exec(example, found := {})
    assert isinstance(found["intervals"], cupy.ndarray)
    assert found["model"].backend_ == "cuda"
