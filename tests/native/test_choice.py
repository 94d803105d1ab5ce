"""Which kernels run, and that whole fits behave alike on all of them."""

import os
import threading
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu import TARPClassifier, TARPRegressor
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.backends.native import backend, build, loading
from tarp_gpu.readers.genotypes.packed import HardCalls
from tests.native import cases


@pytest.fixture
def afresh(modules, monkeypatch):
    """The kernels are chosen anew at each call, whatever the environment said."""
    monkeypatch.delenv("TARP_GPU_NATIVE", raising=False)
    monkeypatch.setattr(loading, "usable", loading.usable.__wrapped__)


def test_the_widest_build_runs_unless_another_is_named(modules, afresh, monkeypatch):
    widest = modules["portable"].widest()
    assert open_backend(Options("numpy")).kernels is modules[widest]
    assert loading.describe() == f"compiled ({widest})"
    monkeypatch.setenv("TARP_GPU_NATIVE", "portable")
    assert open_backend(Options("numpy")).kernels is modules["portable"]
    monkeypatch.setenv("TARP_GPU_NATIVE", "0")
    assert type(open_backend(Options("numpy"))) is NumpyBackend
    assert "TARP_GPU_NATIVE=0" in loading.describe()
    monkeypatch.setenv("TARP_GPU_NATIVE", "off")
    with pytest.raises(ValueError, match="must be one of 0, 1, portable"):
        open_backend(Options("numpy"))


def test_a_build_of_another_random_stream_is_not_used(afresh, monkeypatch, tmp_path):
    changed = tmp_path / "stream.cuh"
    changed.write_text(build._STREAM_HEADER.read_text().replace("GROUP = 32", "GROUP = 16"))
    monkeypatch.setattr(build, "_STREAM_HEADER", changed)
    assert type(open_backend(Options("numpy"))) is NumpyBackend
    assert "older than their sources" in loading.describe()


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler"])
def test_a_failed_build_leaves_no_earlier_module_behind(compiler, monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", compiler)
    (tmp_path / "old.so").touch()
    assert build.compile_all({"portable": tmp_path / "old.so"}) == []
    assert not list(tmp_path.iterdir())


def answers(X, y, **params):
    usual = {"n_replicates": 6, "delta": 1, "missing": "mean", "random_state": 0, **params}
    models = [TARPRegressor(projection, **usual).fit(X, y) for projection in ("rp", "pcr")]
    probabilities = TARPClassifier(**usual).fit(X, y > 0).predict_proba(X)
    intervals = [model.predict_interval(X) for model in models]
    return np.concatenate([probabilities, *intervals])


def test_fits_agree_with_numpy_however_they_are_cut_up(width, monkeypatch):
    rng = np.random.default_rng(0)
    X = cases.matrix(rng, 41, 5000, gaps=True)
    y = rng.standard_normal(41)
    monkeypatch.setenv("TARP_GPU_NATIVE", "0")
    expected = answers(X, y)
    monkeypatch.setenv("TARP_GPU_NATIVE", width)
    for constant in ("_SCAN_BYTES", "_GATHER_BYTES", "_DRAWS", "_TASK_FLOPS"):
        monkeypatch.setattr(backend, constant, getattr(backend, constant) // 128)
    on_one_thread = answers(X, y, n_jobs=1)
    assert_allclose(on_one_thread, expected, atol=1e-9)
    assert_array_equal(answers(X, y, n_jobs=3), on_one_thread)


def test_genotypes_are_not_decoded_even_when_samples_are_left_out(afresh, monkeypatch, tmp_path):
    monkeypatch.setattr("tarp_gpu.estimators.base.audit", lambda *_: [])  # it samples 128 columns
    rng = np.random.default_rng(1)
    genotypes = cases.genotypes(rng, tmp_path, 45, widths=[300, 200])
    y = rng.standard_normal(45)
    y[::6] = np.nan
    is_measured = ~np.isnan(y)
    calls = genotypes.read(slice(None))[is_measured]
    model = TARPRegressor(n_replicates=4, missing="mean", random_state=0)
    expected = model.fit(np.where(calls < 0, np.nan, calls), y[is_measured]).coef_
    with (
        patch.object(HardCalls, "read", autospec=True, side_effect=HardCalls.read) as read,
        pytest.warns(UserWarning, match="8"),
    ):
        assert_allclose(model.fit(genotypes, y).coef_, expected, atol=1e-9)
    # Some of the 500 are, to look for identical rows.
    assert sum(np.arange(300)[call.args[1]].size for call in read.call_args_list) < 250


def test_a_bed_that_shrinks_during_a_fit_gives_an_error(afresh, monkeypatch, tmp_path):
    rng = np.random.default_rng(2)
    genotypes = cases.genotypes(rng, tmp_path, 45, widths=[300])
    draw = backend.NativeBackend.draw

    def truncate_and_draw(*arguments, **keywords):
        os.truncate(tmp_path / "part0.bed", 100)
        return draw(*arguments, **keywords)

    monkeypatch.setattr(backend.NativeBackend, "draw", truncate_and_draw)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        TARPRegressor(n_replicates=4).fit(genotypes, rng.standard_normal(45))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_reaches_a_kernel_in_the_middle_of_its_work(afresh, n_jobs, monkeypatch, ctrl_c):
    native = open_backend(Options("numpy", n_jobs=n_jobs))
    checkpoint = Workers.checkpoint
    first_call = threading.Lock()
    finished = []
    threads_before = threading.active_count()

    def interrupt_once(workers):
        if first_call.acquire(blocking=False):
            ctrl_c()
        checkpoint(workers)

    def factorise(_):
        native.cholesky(np.broadcast_to(np.eye(600), (400, 600, 600)))
        finished.append(True)

    monkeypatch.setattr(Workers, "checkpoint", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        native.run(lambda: list(native.map(factorise, range(2))))
    assert not finished
    assert threading.active_count() == threads_before
