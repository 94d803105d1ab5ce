"""What the backend asks of a device, as the test double counts it."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tarp_gpu import TARPRegressor
from tarp_gpu.backends.cuda import device, kernels
from tarp_gpu.cli import main, selftest
from tarp_gpu.datasets import make_scheme

pytestmark = pytest.mark.cuda_emulated
X, y, _ = make_scheme(1, 41, 400, random_state=0)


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
    assert device.find_obstacle() is None
    emulated.clear_counts()
    return emulated


@pytest.fixture
def wrong_kernel(emulated, monkeypatch):
    whole = kernels.source
    monkeypatch.setattr(
        kernels, "source", lambda name: whole(name).replace("+= gain *", "-= gain *")
    )


@pytest.mark.parametrize(("projection", "delta"), [("rp", 2), ("pcr", 0.3), ("pcr", 40)])
def test_launches_and_synchronisations_do_not_grow_with_the_replicates(machine, projection, delta):
    counts = []
    for replicates in (10, 1000):
        machine.clear_counts()
        fit(
            X[:12, :40],
            y[:12],
            projection=projection,
            delta=delta,
            n_replicates=replicates,
            calibration_cv=2,
        )
        counts.append((machine.launches, machine.syncs))
    assert counts[0] == counts[1]
    assert machine.launches["cholesky"] == 3  # two folds and the fit
    assert machine.launches["project<double>"] == 3 * (projection == "rp")


def test_x_is_sent_once_in_its_own_dtype(machine):
    fit((X > 0).astype(np.int8), calibration_cv=2)
    assert machine.launches["set"] == 1
    assert max(machine.uploads) == X.size


def test_a_device_x_is_read_once_and_never_copied_to_the_host(machine):
    given = sys.modules["cupy"].asarray(X)
    fit(given, dimension=5, calibration_cv=2).predict_interval(given)
    assert machine.launches["scan<double, false>"] == 1
    assert sum(machine.downloads) < X.nbytes / 3


def test_x_larger_than_the_device_streams_through_pinned_buffers(machine):
    machine.capacity = machine.advertised = X.nbytes - 1
    assert_allclose(
        fit(X, dimension=6).coef_, fit(X, dimension=6, backend="numpy").coef_, atol=1e-12
    )
    assert machine.launches["scan<double, false>"] > 10
    assert machine.syncs["event"] > 10


def test_batches_shrink_when_memory_runs_out(machine):
    machine.capacity, machine.advertised = 400_000, 50_000_000
    assert_allclose(
        fit(X, n_replicates=40).coef_, fit(X, n_replicates=40, backend="numpy").coef_, atol=1e-12
    )
    assert machine.refusals > 0
    machine.capacity = 100
    with pytest.raises(MemoryError, match="even in small batches"):
        fit(X)


def test_the_current_device_and_stream_are_respected(machine):
    cuda = sys.modules["cupy"].cuda
    with cuda.Device(1), cuda.Stream() as stream:
        fit(X).predict_interval(X)
        elsewhere = sys.modules["cupy"].asarray(X > 0)
    assert machine.places == {(1, stream)}
    with pytest.raises(ValueError, match=r"device 1.*current device is 0"):
        fit(elsewhere)
    with pytest.raises(ValueError, match=r"device 1.*current device is 0"):
        fit(X).predict(elsewhere)


def test_auto_checks_the_device_once(emulated):
    assert fit(X, backend="auto").backend_ == fit(X, backend="auto").backend_ == "cuda"
    assert emulated.launches["eigh"] == 1


def test_auto_warns_once_and_uses_numpy_when_the_check_fails(wrong_kernel):
    with pytest.warns(UserWarning, match="project differs from NumPy's") as caught:
        assert {fit(X, backend="auto").backend_ for _ in range(2)} == {"numpy"}
    assert len(caught) == 1


def test_without_cupy_auto_is_quiet_and_cuda_says_what_to_install(emulated, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(X, backend="auto").backend_ == "numpy"
    with pytest.raises(RuntimeError, match=r"CuPy is not installed.*cuda12.*cuda13"):
        fit(X)
    assert main(["selftest"]) == 0
    assert "No usable CUDA device" in capsys.readouterr().out


def test_selftest_passes_and_then_notices_a_mismatch(machine, monkeypatch, capsys, request):
    monkeypatch.setattr(selftest, "SIZE", (12, 40, 3))
    assert main(["selftest"]) == 0
    assert capsys.readouterr().out.count("  ok\n") == 20
    request.getfixturevalue("wrong_kernel")
    kernels.compiled.cache_clear()
    assert main(["selftest"]) == 1
    assert "MISMATCH" in capsys.readouterr().out
    device.find_obstacle.cache_clear()
    assert main(["selftest"]) == 1
