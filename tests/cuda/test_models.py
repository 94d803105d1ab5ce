"""Whole models on the CUDA backend equal the NumPy backend's."""

import pickle
import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

import tarp_gpu
from bench import data
from bench.data import write_plink
from tarp_gpu import TARPClassifier, TARPRegressor
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.backend import CudaBackend
from tarp_gpu.datasets import make_scheme
from tarp_gpu.method import constants
from tests.method.sweep.test_batch import assert_each_folds_coefficients_give_its_predictions
from tests.sources.models import outputs as all_answers
from tests.test_docs import ROOT, examples

X, y, _ = make_scheme(1, 45, 139, random_state=0)
y /= y.std()
SAVED = ROOT / "tests" / "saved" / "v1"
QUICK = {"n_replicates": 5, "random_state": 0}


class Fits(NamedTuple):
    cpu: Any
    gpu: Any


def outputs(model, X, **extra):
    """The answer of each method that the model has."""
    arguments_of_method = {
        "predict_interval": (0.7,),  # the level
        "predict_proba": (),
        "transform": (),
        "sample_y": (2, 0),  # the number of draws, and their seed
        "predict": (),
    }
    answers = []
    for name, arguments in arguments_of_method.items():
        if hasattr(model, name):
            answers.append(getattr(model, name)(X, *arguments, **extra))
    return answers


def limit_budget(monkeypatch, nbytes):
    initialise = CudaBackend.__init__

    def initialise_with_budget(backend, options):
        initialise(backend, options)
        backend.budget = nbytes

    monkeypatch.setattr(CudaBackend, "__init__", initialise_with_budget)


def compare(model, X, y, new=None, precision="float64", sample_weight=None, **extra):
    """Fit on both backends, and compare their answers for `new`, which is X by default."""
    cpu = clone(model).set_params(backend="numpy")
    gpu = clone(model).set_params(backend="cuda", precision=precision)
    cpu.fit(X, y, sample_weight, **extra)
    gpu.fit(X, y, sample_weight, **extra)
    assert cpu.backend_ == "numpy"
    assert gpu.backend_ == "cuda"

    if new is None:
        new = X
    tolerance = 1e-9 if precision == "float64" else 1e-4
    gpu_answers = outputs(gpu, new, **extra)
    cpu_answers = outputs(cpu, new, **extra)
    for actual, expected in zip(gpu_answers, cpu_answers, strict=True):
        assert isinstance(actual, np.ndarray)
        assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
    return Fits(cpu, gpu)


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
    tolerance = 1e-8 if projection == "pcr" else 0  # a random R must be exact
    for index in range(35):
        expected = cpu.replicate(index)
        actual = gpu.replicate(index)
        assert_array_equal(actual.columns, expected.columns)
        assert_allclose(actual.projection, expected.projection, rtol=0, atol=tolerance)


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
@pytest.mark.parametrize("precision", ["float64", "auto"])
def test_other_responses(cupy, model, response, precision):
    compare(model, X, response, precision=precision)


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
    compare(kind(grid, cv=2, **QUICK), X, response, precision="auto")
    cpu, gpu = compare(kind(grid, cv=2, **QUICK), X, response)
    assert_allclose(
        gpu.cv_results_["mean_test_score"], cpu.cv_results_["mean_test_score"], rtol=1e-9
    )


@pytest.mark.parametrize(
    ("columns", "changes"),
    [
        (139, {"SHORTEST_SHORTLIST": 50, "SHORTLIST_COLUMNS_PER_ROW": 1}),
        (139, {"LARGEST_GRAM": 1}),
        (139, {"FEWEST_DRAWN_COLUMNS": 60, "DRAWN_COLUMNS_PER_ROW": 1}),
        (20, {"MOST_STEPS": 20}),
    ],
    ids=["lists", "no gram", "a draw", "tall, and factorised in the end"],
)
def test_the_default_sweep_of_a_big_job(cupy, monkeypatch, columns, changes):
    big = {"SMALLEST_ITERATED_ORDER": 0, "ITERATED_ORDER_PER_RESPONSE": 0, "STEP_SLOWNESS": 1e-6}
    for name, value in (big | {"RACE_MARGIN": 0.5} | changes).items():
        monkeypatch.setattr(constants, name, value)
    model = tarp_gpu.TARPRegressorCV(cv=2, **QUICK)
    cpu, gpu = compare(model, X[:, :columns], y, precision="auto")
    assert_array_equal(gpu.cv_results_["dropped"], cpu.cv_results_["dropped"])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"LARGEST_KERNEL": 10, "DRAWN_ANCHORS": 20},
        {"SMALLEST_ITERATED_ORDER": 0, "ITERATED_ORDER_PER_RESPONSE": 0, "STEP_SLOWNESS": 1e-6},
    ],
    ids=["factorised", "a draw of anchors", "iterated"],
)
@pytest.mark.filterwarnings("ignore::tarp_gpu.estimators.remarks.NewDataWarning")
def test_kernels_and_spiky_columns(cupy, monkeypatch, changes):
    for name, value in (changes | {"SKETCH_SIZE": 40}).items():
        monkeypatch.setattr(constants, name, value)
    rng = np.random.default_rng(0)
    curved = np.c_[X[:, :2] @ rng.normal(size=(2, 40)), rng.poisson(0.07, size=(45, 20))]
    curved[rng.random(curved.shape) < 0.02] = np.nan
    model = tarp_gpu.TARPRegressorCV(cv=2, nonlinear=True, missing="mean", **QUICK)
    extra = {"sample_weight": rng.uniform(0.5, 2, 45), "covariates": X[:, 5:6]}
    _, gpu = compare(model, curved, X[:, 0] ** 2, precision="auto", **extra)
    assert gpu.linear_share_ < 0.5
    assert not gpu.cv_results_["dropped"][gpu.cv_results_["kind"].index("marginal") - 1]


def test_each_folds_coefficients_give_its_honest_predictions(cupy):
    assert_each_folds_coefficients_give_its_predictions(24, 70, "cuda")


@pytest.mark.parametrize("budget", [None, 100_000])
@pytest.mark.parametrize("precision", ["float64", "auto"])
def test_the_default_sweep_of_traits_on_genotypes(cupy, monkeypatch, tmp_path, budget, precision):
    write_plink(tmp_path / "g", 45, 139)
    genotypes = tarp_gpu.open_plink(tmp_path / "g")
    rng = np.random.default_rng(0)
    causal_calls = np.maximum(genotypes.read(slice(0, 40, 20)), 0)
    traits = causal_calls + 0.5 * rng.normal(size=(45, 2))
    traits[:5, 1] = np.nan
    if budget:
        limit_budget(monkeypatch, budget)
    extra = {"sample_weight": rng.uniform(0.5, 2, 45), "covariates": X[:, :2]}
    model = tarp_gpu.TARPRegressorCV(cv=2, **QUICK)
    compare(model, genotypes, traits, precision=precision, **extra)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_survival(cupy, nonlinear):
    outcome = pd.DataFrame({"time": np.exp(-y).round(1), "event": np.arange(45) % 4 > 0})
    model = tarp_gpu.TARPSurvivalCV(cv=2, nonlinear=nonlinear, **QUICK)
    cpu, gpu = compare(model, X, outcome, covariates=X[:, :1])
    curves = gpu.predict_survival(cupy.asarray(X), [0.5, 2], covariates=X[:, :1])
    assert_allclose(curves.get(), cpu.predict_survival(X, [0.5, 2], covariates=X[:, :1]), atol=1e-9)


def test_missing_values_and_covariates(cupy):
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X + 50)
    compare(TARPRegressor(missing="mean", calibration_cv=2, **QUICK), holes, y, covariates=X[:, :2])
    with pytest.raises(ValueError, match="NaN at row 0, column 2"):
        TARPRegressor(backend="cuda").fit(holes, y)


@pytest.mark.parametrize("screening", ["correlation", "holp", "reweighted"])
@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_traits_with_gaps_weights_and_covariates(cupy, screening, projection):
    rng = np.random.default_rng(0)
    holes = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    traits = np.where(rng.random((45, 3)) < 0.2, np.nan, np.column_stack([y, X[:, 7], -y]))
    model = TARPRegressor(
        projection, screening=screening, missing="mean", calibration_cv=3, **QUICK
    )
    weights = rng.uniform(0.5, 2, 45)
    weights[4] = 0
    extra = {"sample_weight": weights, "covariates": rng.normal(size=(45, 4))}
    compare(model, holes, traits, precision="float64", **extra)
    if projection == "rp":
        compare(model, holes, traits, precision="auto", **extra)


def collinear_spectra():
    rng = np.random.default_rng(0)
    wavelengths = np.linspace(0, 1, 400)
    bands = np.exp(-(((wavelengths - rng.random((4, 1))) / 0.3) ** 2))
    amounts = rng.random((70, 4))
    spectra = 5 + amounts @ bands + 1e-5 * rng.normal(size=(70, 400))
    return spectra, (amounts[:, 0] - amounts[:, 1]) / 0.4 + 0.05 * rng.normal(size=70)


def test_collinear_spectra_keep_their_agreement_in_single_precision(cupy):
    spectra, response = collinear_spectra()
    compare(TARPRegressor(**QUICK), spectra[:60], response[:60], new=spectra[60:], precision="auto")


@pytest.mark.filterwarnings("ignore::UserWarning")  # that such weights count as many copies
def test_heavy_rows_do_not_magnify_the_rounding_of_a_gram_matrix(cupy):
    spectra, response = collinear_spectra()
    model = tarp_gpu.TARPRegressorCV(cv=2, **QUICK)
    compare(model, spectra[:40], response[:40], precision="auto", sample_weight=np.full(40, 1e10))


@pytest.mark.skipif(data.ABSENT is not None, reason=str(data.ABSENT))
@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("riboflavin", tarp_gpu.TARPRegressorCV),
        ("gasoline", tarp_gpu.TARPRegressorCV),
        ("mash", tarp_gpu.TARPRegressorCV),
        ("riboflavin", TARPRegressor),
        ("gasoline", TARPRegressor),
    ],
)
def test_the_default_model_of_real_data(cupy, name, estimator):
    ((X, y, new, truth),) = data.splits(name, 1)
    cpu, gpu = compare(estimator(random_state=0), X, y / y.std(), new, precision="auto")

    # docs/contributing/cuda.md quotes these figures.
    coverage = data.coverage(gpu.predict_interval(new) * y.std(), truth)
    mse = np.mean((gpu.predict(new) * y.std() - truth) ** 2)
    gaps = []
    for expected, actual in zip(outputs(cpu, new), outputs(gpu, new), strict=True):
        gaps.append(abs(actual - expected).max())
    print(f"\n{name}: MSE {mse:.4f}, variance {truth.var():.4f}, ", end="")
    print(f"coverage {coverage:.2f}, gap {max(gaps):.1e} sd(y)")


def make_source(kind, folder):
    """An X of this kind, with a row for each y."""
    if kind == "sparse":
        return sparse.csr_array(X * (X > 0))
    if kind == "long double":
        return sparse.csr_array(X * (X > 0)).astype(np.longdouble)
    if kind == "mapped":
        np.save(folder / "x.npy", X.astype(">f4"))
        return np.load(folder / "x.npy", mmap_mode="r")
    if kind == "frame":
        return pd.DataFrame(X).add_prefix("g")
    samples_in_file = {"plink": 50, "few samples": 400}[kind]
    write_plink(folder / "g", samples_in_file, 139)
    return tarp_gpu.open_plink(folder / "g")[3:48]


@pytest.mark.parametrize(
    "kind", ["sparse", "long double", "mapped", "frame", "plink", "few samples"]
)
def test_sources(cupy, tmp_path, kind):
    source = make_source(kind, tmp_path)
    for precision in ("float64", "auto"):
        compare(TARPRegressor(calibration_cv=2, **QUICK), source, y, precision=precision)


@pytest.mark.parametrize(("projection", "screening"), [("rp", "correlation"), ("pcr", "holp")])
def test_a_dask_array(cupy, projection, screening):
    import dask.array

    model = TARPRegressor(projection, screening=screening, calibration_cv=2, **QUICK)
    with dask.config.set(scheduler="synchronous"):
        compare(model, dask.array.from_array(X, chunks=(45, 50)), y)


@pytest.mark.parametrize("form", ["C", "F", "strided", "float32", "int8", "int32", "bool"])
def test_cupy_in_gives_cupy_out(cupy, form):
    host = (X > 0).astype(np.float64)
    if form == "strided":
        sent = cupy.asarray(np.repeat(host, 2, axis=1))[:, ::2]
    elif form in ("C", "F"):
        sent = cupy.asarray(np.asarray(host, order=form))
    else:
        sent = cupy.asarray(host.astype(form))
    model = TARPRegressor(precision="float64", calibration_cv=None, **QUICK)
    host_answers = outputs(clone(model).set_params(backend="numpy").fit(host, y), host)
    for backend in ("auto", "numpy"):
        model.set_params(backend=backend).fit(sent, cupy.asarray(y))
        for actual, expected in zip(outputs(model, sent), host_answers, strict=True):
            assert isinstance(actual, cupy.ndarray)
            assert_allclose(actual.get(), expected, atol=1e-9)


@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_a_small_budget_streams_and_splits_batches(cupy, monkeypatch, projection):
    limit_budget(monkeypatch, 48_000)
    compare(TARPRegressor(projection, delta=0.3, calibration_cv=2, **QUICK), X, y, new=X[:7])


def test_many_right_hand_sides_are_solved_in_pieces(cupy, monkeypatch):
    monkeypatch.setattr("tarp_gpu.backends.cuda.solver._MAX_SIDES", 7)
    compare(TARPRegressor(calibration_cv=None, **QUICK), X, y)


def test_a_prior_too_wide_for_collinear_projections_raises(cupy):
    twins = np.tile(X[:, :2], 20)
    with pytest.raises(np.linalg.LinAlgError, match="smaller prior_scale"):
        TARPRegressor(prior_scale=1e12, backend="cuda", precision="float64", **QUICK).fit(twins, y)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.tarp")), ids=lambda path: path.stem)
def test_models_of_the_first_release_keep_their_answers(cupy, path):
    model = tarp_gpu.load(path).set_params(precision="float64")
    model.backend_ = "cuda"
    extra = {}
    with np.load(SAVED / "expected.npz") as saved:
        new = saved["X"]
        expected = saved[path.stem]
        if path.stem == "named":
            new = pd.DataFrame(new).add_prefix("g")
            extra["covariates"] = pd.DataFrame(saved["age"], columns=["age"])
    if path.stem == "genotypes":
        new = tarp_gpu.open_plink(SAVED / "genotypes")
    assert_allclose(all_answers(model, new, **extra), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("projection", ["rp", "pcr"])
def test_a_model_fitted_on_a_device_opens_where_cupy_is_absent(
    cupy, monkeypatch, tmp_path, projection
):
    model = TARPRegressor(
        projection, backend="cuda", precision="float64", calibration_cv=2, **QUICK
    )
    device_answers = outputs(model.fit(cupy.asarray(X), y), X)
    pickled = pickle.dumps(model)
    model.save(tmp_path / "model")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        patch.setattr(device, "find_obstacle", device.find_obstacle.__wrapped__)
        for copy in (pickle.loads(pickled), tarp_gpu.load(tmp_path / "model")):
            for actual, expected in zip(outputs(copy, X), device_answers, strict=True):
                assert_allclose(actual, expected, atol=1e-9)


def test_the_manuals_example_runs(cupy):
    (example,) = examples(ROOT / "docs" / "gpu.md")
    variables = {}
    exec(example, variables)
    assert isinstance(variables["intervals"], cupy.ndarray)
    assert variables["model"].backend_ == "cuda"


@pytest.mark.parametrize("classes", [False, True])
def test_a_panel(cupy, classes):
    sweep = tarp_gpu.TARPClassifierCV if classes else tarp_gpu.TARPRegressorCV
    target = np.digitize(y, [-0.5, 0.5]) if classes else np.c_[y, X[:, 0] + y]
    cpu, gpu = compare(sweep(max_features=4, cv=3, **QUICK), X, target)
    assert_array_equal(gpu.selection_frequency_, cpu.selection_frequency_)


def test_windows(cupy):
    Y = X[:, [3, 50, 60]] + y[:, None] / 4
    windows = [slice(0, 40), [50, 51, 99], slice(45, 139)]
    cpu, gpu = (
        tarp_gpu.TARPRegressorCV(backend=backend, cv=3)
        .set_params(random_state=0)
        .fit(X, Y, windows=windows)
        for backend in ("numpy", "cuda")
    )
    assert_allclose(gpu.predict_interval(X), cpu.predict_interval(X), atol=1e-5)
    assert_allclose(gpu.window_results_["p_value"], cpu.window_results_["p_value"], rtol=1e-6)


def test_traits_that_share(cupy):
    Y = np.c_[y, np.where(np.arange(len(y)) % 4, y + X[:, 0], np.nan)]
    cpu, gpu = compare(tarp_gpu.TARPRegressorCV(share_traits=True, cv=3, **QUICK), X, Y)
    assert_allclose(gpu.completed_traits_, cpu.completed_traits_, atol=1e-8)
