"""What the backend asks of a device, as the emulator counts it."""

import re
import sys
import warnings
from typing import NamedTuple
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench.data import write_plink
from tarp_gpu import TARPRegressor, TARPRegressorCV, TARPSurvivalCV, open_plink
from tarp_gpu.backends import costs
from tarp_gpu.backends.base import Screens
from tarp_gpu.backends.cuda import device, kernels
from tarp_gpu.cli import main, selftest, sweep_timings
from tarp_gpu.datasets import make_scheme
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.solvers import designs
from tests.cuda import cases

pytestmark = pytest.mark.cuda_emulated
X, y, _ = make_scheme(1, 41, 400, random_state=0)


class Requests(NamedTuple):
    launches: int
    waits: int
    uploads: int
    library_calls: int


def fit(X, y=y, **params):
    defaults = {
        "n_replicates": 6,
        "calibration_cv": None,
        "precision": "float64",
        "backend": "cuda",
    }
    return TARPRegressor(random_state=0, **(defaults | params)).fit(X, y)


@pytest.fixture
def machine(emulated):
    """The emulated device with its start-up check done, so that no test counts that."""
    assert device.find_obstacle() is None
    return emulated


@pytest.fixture
def wrong_kernel(emulated, monkeypatch):
    """The projection has the wrong sign."""
    true_source = kernels.source

    def wrong_source(filename):
        return true_source(filename).replace("earlier + batch", "earlier - batch")

    monkeypatch.setattr(kernels, "source", wrong_source)


@pytest.fixture
def pooled(machine):
    """CuPy's own allocator, which turns a refusal into an OutOfMemoryError."""
    import cupy

    pool = cupy.get_default_memory_pool()
    with cupy.cuda.using_allocator(pool.malloc):
        yield machine
    pool.free_all_blocks()


def requests(machine, X, y, **params):
    with machine.recording() as traffic:
        fit(X, y, **params)
    return Requests(
        launches=len(traffic.of("launch")),
        waits=len(traffic.of("wait")),
        uploads=len(traffic.of("upload")),
        library_calls=len(traffic.of("library")),
    )


@pytest.mark.parametrize(("folds", "limits"), [(None, [30, 4, 6]), (5, [80, 6, 12])])
def test_a_fit_takes_few_launches_waits_and_uploads(machine, folds, limits):
    X, y, _ = make_scheme(1, 100, 1000, random_state=0)
    most_launches, most_waits, most_uploads = limits
    counts = requests(machine, X, y, n_replicates=100, calibration_cv=folds, precision="auto")
    assert counts.launches <= most_launches
    assert counts.waits <= most_waits
    assert counts.uploads <= most_uploads


def sweep_traffic(machine, X, y, estimator=TARPRegressorCV, **parameters):
    with machine.recording() as traffic:
        estimator(backend="cuda", random_state=0, **parameters).fit(X, y)
    assert not traffic.of("library", "eigh")
    return np.array([len(traffic.of(kind)) for kind in ("launch", "wait", "upload")])


def test_the_default_sweep_takes_few_too(machine):
    machine.settings.optimise = True
    X, y, _ = make_scheme(1, 100, 1000, random_state=0)
    assert (sweep_traffic(machine, X, y) <= [200, 12, 25]).all()


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_sweeps_requests_do_not_grow_with_its_traits_or_folds(machine, nonlinear):
    parameters = {"n_replicates": 2, "nonlinear": nonlinear}
    few = sweep_traffic(machine, X[:20, :90], X[:20, :2], cv=2, **parameters)
    assert (sweep_traffic(machine, X[:20, :90], X[:20, :5], cv=3, **parameters) <= few + 1).all()


def test_a_further_trait_costs_few_calls_of_our_functions(machine):
    def calls(traits):
        seen = []
        sys.setprofile(lambda frame, event, _: event == "call" and seen.append(frame.f_globals))
        try:
            sweep_traffic(machine, X[:20, :90], X[:20, :traits], cv=2, n_replicates=2)
        finally:
            sys.setprofile(None)
        return sum(names.get("__name__", "").startswith("tarp_gpu.") for names in seen)

    calls(2)  # the kernels are compiled
    assert 0 < (calls(12) - calls(2)) / 10 < 120


def test_survival_asks_no_more_than_numbers_do(machine):
    follow_up = np.rec.fromarrays([np.arange(41) % 3 > 0, np.exp(y / y.std())])
    counts = sweep_traffic(machine, X[:, :90], follow_up, TARPSurvivalCV, n_replicates=2)
    assert (counts <= sweep_traffic(machine, X[:, :90], y, n_replicates=2)).all()


def test_a_job_that_a_cpu_iterates_on_takes_few_launches_too(machine):
    machine.settings.optimise = True
    X, y, _ = make_scheme(1, 720, 800, random_state=0)
    folds = [(np.arange(100), np.arange(100, 720))]  # more would only make the emulator slower
    launches, _, _ = sweep_traffic(machine, X, y, cv=folds, n_replicates=2)
    assert launches < 300


def test_conjugate_gradients_wait_seldom_and_for_all_traits_at_once(machine, monkeypatch):
    big = {"SMALLEST_ITERATED_ORDER": 0, "ITERATED_ORDER_PER_RESPONSE": 0, "STEP_SLOWNESS": 1e-6}
    for name, value in (big | {"RACE_MARGIN": np.inf}).items():
        monkeypatch.setattr(constants, name, value)
    steps = Mock(side_effect=designs.residual_product)
    monkeypatch.setattr(designs, "residual_product", steps)
    launches, waits, _ = sweep_traffic(machine, X[:, :60], y, cv=2, n_replicates=2)
    steps_of_one = steps.call_count
    assert waits < steps_of_one / 3
    assert launches < 13 * steps_of_one
    sweep_traffic(machine, X[:, :60], np.c_[y, 2 * y, -y], cv=2, n_replicates=2)
    assert steps.call_count < 2.2 * steps_of_one


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (TARPRegressorCV(nonlinear=True), "fewer rows, nonlinear=False, an X in float32 or"),
        (TARPRegressor(), "a smaller dimension or"),
    ],
)
def test_a_job_too_large_for_the_device_is_refused_before_x_is_sent(machine, model, advice):
    machine.settings.capacity = machine.memory.used + 10_000
    with machine.recording() as traffic, pytest.raises(MemoryError, match=f"MB free.*{advice}"):
        model.set_params(backend="cuda").fit(X, y)
    assert not traffic.of("upload")


@pytest.mark.parametrize("dtype", [np.int8, np.float64])
def test_a_tall_job_is_refused_for_its_columns_in_float64(machine, dtype):
    tall = np.random.default_rng(0).integers(3, size=(4000, 60)).astype(dtype)
    machine.settings.capacity = machine.memory.used + 3_500_000
    with machine.recording() as traffic, pytest.raises(MemoryError, match="fewer rows"):
        TARPRegressorCV(backend="cuda").fit(tall, tall[:, 0] + np.sin(np.arange(4000)))
    assert not traffic.of("upload")


@pytest.mark.parametrize(
    ("runtime", "compiler", "is_refused"),
    [(13000, (13, 0), True), (12080, (13, 0), True), (12080, (12, 8), False)],
)
def test_an_old_card_is_told_to_use_cuda_12(emulated, monkeypatch, runtime, compiler, is_refused):
    emulated.settings.runtime_version = runtime
    monkeypatch.setattr(sys.modules["cupy"].cuda.nvrtc, "getVersion", lambda: compiler)
    monkeypatch.setattr(device, "_compute_capability", lambda cupy: 70)
    obstacle = device.find_obstacle()
    assert (obstacle is not None) == is_refused
    if is_refused:
        assert re.search(r"sm_70.*new virtual environment.*cuda12", obstacle.reason)


def test_no_count_grows_with_the_replicates_or_the_folds(machine):
    few = requests(machine, X, y, n_replicates=9, calibration_cv=2)
    assert requests(machine, X, y, n_replicates=300, calibration_cv=2) == few
    assert requests(machine, X, y, n_replicates=9, calibration_cv=20) == few


def test_folds_that_partition_the_rows_are_scanned_for_about_the_price_of_one(machine):
    def flops(folds):
        tall, y, _ = make_scheme(1, 600, 64, random_state=0)
        with machine.recording() as traffic:
            fit(tall, y, dimension=3, calibration_cv=folds)
        return traffic.of("launch", "scan")[0].float64

    assert flops(5) < 1.3 * flops(None)


def test_a_few_replicates_still_give_project_many_blocks(machine):
    wide, y, _ = make_scheme(1, 20, 5000, random_state=0)
    with machine.recording() as traffic:
        fit(wide, y, delta=0, n_replicates=8)
    assert traffic.of("launch", "project")[0].blocks >= 512


def test_packed_calls_are_sent_packed(machine, tmp_path):
    write_plink(tmp_path / "g", 400, 3000)
    genotypes = open_plink(tmp_path / "g")
    with machine.recording() as traffic:
        fit(genotypes, np.random.default_rng(0).normal(size=400), dimension=3, delta=4)
    assert sum(event.nbytes for event in traffic.of("upload")) < genotypes.nbytes / 3


@pytest.mark.parametrize(("projection", "delta"), [("pcr", 0.3), ("pcr", 40)])
def test_waits_do_not_grow_with_the_replicates(machine, projection, delta):
    params = {"projection": projection, "delta": delta, "calibration_cv": 2}
    few = requests(machine, X[:12, :40], y[:12], n_replicates=9, **params)
    many = requests(machine, X[:12, :40], y[:12], n_replicates=99, **params)
    assert few.waits == many.waits


def test_x_is_sent_once_in_its_own_dtype(machine):
    with machine.recording() as traffic:
        fit((X > 0).astype(np.int8), calibration_cv=2)
    large_uploads = [event.nbytes for event in traffic.of("upload") if event.nbytes >= X.size]
    assert large_uploads == [X.size]


def test_a_device_x_is_scanned_once_and_never_copied_to_the_host(machine):
    """Only the 500 watched columns come back, once for the fit and once for the new rows."""
    wide = np.tile(X, 12) + np.random.default_rng(0).normal(size=(41, 4800))
    device_X = sys.modules["cupy"].asarray(wide)
    with machine.recording() as traffic:
        fit(device_X, dimension=5, calibration_cv=2).predict_interval(device_X)
    assert len(traffic.of("launch", "scan")) == 1
    assert sum(event.nbytes for event in traffic.of("download")) < wide.nbytes / 3


def test_x_larger_than_the_device_streams_through_pinned_buffers(pooled):
    wide = np.tile(X, 4) + np.random.default_rng(0).normal(size=(41, 1600))
    pooled.settings.capacity = pooled.memory.used + wide.nbytes - 1
    with pooled.recording() as traffic:
        coef = fit(wide, dimension=6).coef_
    assert_allclose(coef, fit(wide, dimension=6, backend="numpy").coef_, atol=1e-12)
    assert len(traffic.of("launch", "scan")) > 10
    assert len(traffic.of("wait", "event")) > 10


def test_batches_shrink_when_memory_runs_out(pooled):
    pooled.settings.capacity = pooled.memory.used + 500_000
    pooled.settings.advertised = 50_000_000
    refusals_before = pooled.refusals
    expected = fit(X, n_replicates=40, backend="numpy").coef_
    assert_allclose(fit(X, n_replicates=40).coef_, expected, atol=1e-12)
    assert pooled.refusals > refusals_before
    sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
    pooled.settings.capacity = 100
    with pytest.raises(MemoryError, match="even in small batches"):
        fit(X)


def test_candidates_that_outgrow_the_budget_take_no_memory(machine):
    p = 3000
    folds = cases.FOLDS
    groups = len(cases.KEYS)
    source = cases.matrix(n=12, p=p)
    gpu = cases.device(budget=500_000)
    screens = Screens(
        rows=np.arange(folds),
        peaks=np.ones(folds),
        powers=np.full(folds, 99.0),
        counts=np.full(folds, 70),
        keys=cases.KEYS,
    )
    # With real candidates beside the correlations, there would be room for nothing else.
    correlation_bytes = 8 * folds * p
    candidate_bytes = 4 * folds * groups * p
    machine.settings.capacity = machine.memory.used + correlation_bytes + candidate_bytes

    correlation, _, candidates = gpu.scan(source, 0, cases.request(12), cases.ignore_progress)
    actual = gpu.draw(correlation, 0, screens, candidates[:folds])
    expected = cases.HOST.draw(correlation.get(), 0, screens, candidates=None)
    cases.assert_close(gpu, actual, expected, tolerance=0)
    assert candidates.shape == (folds, groups, p)  # as on a shard with more room
    assert (candidates[0].get() == 2**32 - 1).all()


def test_a_refusal_outside_the_pool_shrinks_them_too(machine):
    machine.settings.capacity = machine.memory.used + 500_000
    machine.settings.advertised = 50_000_000
    refusals_before = machine.refusals
    expected = fit(X, n_replicates=40, backend="numpy").coef_
    assert_allclose(fit(X, n_replicates=40).coef_, expected, atol=1e-12)
    assert machine.refusals > refusals_before


def test_only_a_librarys_want_of_memory_restarts_the_job(machine):
    from cupy_backends.cuda.libs import cublas, cusolver

    for error in (cublas.CUBLASError(3), cusolver.CUSOLVERError(2)):
        assert "ALLOC_FAILED" in str(error)
        work = Mock(side_effect=[error, "done"])
        assert cases.device().run(work) == "done"
    for error in (cublas.CUBLASError(7), cusolver.CUSOLVERError(3)):
        assert "ALLOC_FAILED" not in str(error)
        work = Mock(side_effect=[error, "done"])
        with pytest.raises(type(error)):
            cases.device().run(work)


@pytest.mark.parametrize(
    ("count", "order", "calls"),
    [
        (1, 512, ["potrf", "trsm"]),
        (2, 256, ["potrf batch", "trsm", "trsm"]),
        (2, 100, ["potrf batch", "trsm batch"]),
    ],
)
def test_a_few_large_matrices_avoid_the_batched_routines(machine, count, order, calls):
    gpu = cases.device()
    matrices = gpu.asarray(np.tile(np.eye(order), (count, 1, 1)))
    with machine.recording() as traffic:
        gpu.solve_triangular(gpu.cholesky(matrices), gpu.asarray(np.ones((count, order, 1))))
    assert [event.name for event in traffic.of("library")] == calls
    assert not traffic.of("wait")


def test_the_current_device_and_stream_are_respected(machine):
    cupy = sys.modules["cupy"]
    with machine.recording() as traffic, cupy.cuda.Device(1), cupy.cuda.Stream() as stream:
        fit(X).predict_interval(X)
        elsewhere = cupy.asarray(X > 0)
    work = (event for event in traffic if event.kind in ("launch", "upload", "download", "fill"))
    assert {event.place for event in work} == {(1, stream.ptr)}
    with pytest.raises(ValueError, match=r"device 1.*current device is 0"):
        fit(elsewhere)
    with pytest.raises(ValueError, match=r"device 1.*current device is 0"):
        fit(X).predict(elsewhere)


@pytest.fixture
def slow_cpu(monkeypatch):
    """Then "auto" wants a device for any job."""
    monkeypatch.setattr(costs, "_CORE_FLOPS", 1.0)


def test_auto_checks_the_device_once(emulated, slow_cpu):
    with emulated.recording() as traffic:
        assert fit(X, backend="auto").backend_ == fit(X, backend="auto").backend_ == "cuda"
    assert len(traffic.of("library", "eigh")) == 1


def test_auto_warns_once_and_uses_numpy_when_the_check_fails(wrong_kernel, slow_cpu):
    with pytest.warns(UserWarning, match="project differs from NumPy's") as caught:
        assert {fit(X, backend="auto").backend_ for _ in range(2)} == {"numpy"}
    assert len(caught) == 1


@pytest.mark.usefixtures("slow_cpu")
def test_without_cupy_auto_is_quiet_and_cuda_says_what_to_install(emulated, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(X, backend="auto").backend_ == "numpy"
    with pytest.raises(RuntimeError, match=r"CuPy is not installed.*cuda12.*cuda13"):
        fit(X)
    assert main(["selftest"]) == 0
    assert "No usable CUDA device" in capsys.readouterr().out


def test_selftest_passes_and_then_notices_a_mismatch(
    machine, monkeypatch, capsys, request, tmp_path
):
    monkeypatch.setattr(selftest, "SIZE", (12, 40, 3))
    monkeypatch.setattr(sweep_timings, "JOBS", [sweep_timings.Job(12, 30, traits=2)])
    report = tmp_path / "report.txt"
    assert main(["selftest", "--report", str(report)]) == 0
    text = capsys.readouterr().out
    assert report.read_text() == text
    assert text.count("  ok\n") == 39
    assert len(re.findall(r"float64 +\S+( +\d+\.\d\d){3}  ok", text)) == 9  # with plain CuPy's
    for stage in ("gram", "dense", "screen", "weighted", "stack"):
        assert re.search(rf"\n  {stage}( +\d+\.\d\d){{2}}\n", text)
    for fact in ("CPU kernels: ", "CPU emulator (not a GPU), sm_86, 84 multiprocessors", "CuPy 14"):
        assert fact in text

    request.getfixturevalue("wrong_kernel")
    kernels.compiled.cache_clear()
    assert main(["selftest"]) == 1
    assert "MISMATCH" in capsys.readouterr().out
    device.find_obstacle.cache_clear()
    assert main(["selftest", "--report", str(report)]) == 1
    assert re.search(r"sm_86.*project differs", report.read_text(), re.DOTALL)


def test_a_pass_of_the_mixture_asks_the_same_for_any_folds_and_traits(machine, monkeypatch):
    monkeypatch.setattr(constants, "FEWEST_MIXTURE_ROWS", 20)
    monkeypatch.setattr(constants, "FEWEST_PACKED_ROWS", 20)
    monkeypatch.setattr(constants, "RACE_MARGIN", np.inf)
    monkeypatch.setattr(constants, "PAPER_MARGIN", -np.inf)
    calls = np.digitize(X[:24, :64], [-0.5, 0.5]).astype(np.int8)

    def of_a_pass(traits, folds):
        counts = []
        for passes in (1, 2):
            monkeypatch.setattr(constants, "MIXTURE_PASSES", passes)
            counts.append(sweep_traffic(machine, calls, X[:24, :traits], cv=folds, n_replicates=2))
        return (counts[1] - counts[0]).tolist()

    launches, waits, _ = few = of_a_pass(traits=2, folds=2)
    assert launches > 0
    assert waits == 0
    assert of_a_pass(traits=4, folds=4) == few


def test_launches_follow_the_waves_and_not_the_genes(machine):
    def launches(genes):
        windows = [slice(gene, 20 + 2 * gene) for gene in range(genes)]
        with machine.recording() as traffic:
            TARPRegressorCV(backend="cuda", cv=2).fit(X, X[:, :genes] + y[:, None], windows=windows)
        return len(traffic.of("launch"))

    launches(2)  # which also checks the device
    assert launches(12) == launches(3) < 40
