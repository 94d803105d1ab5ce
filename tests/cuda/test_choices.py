"""Which backend takes a job, which solver it uses there, and what stays on the device."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bench.data import write_plink
from tarp_gpu import TARPRegressor, TARPRegressorCV, open_plink
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.cuda import blocks, device
from tarp_gpu.datasets import make_scheme
from tarp_gpu.estimators import base
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tests.cuda import cases

emulated_only = pytest.mark.cuda_emulated


def chosen_for(monkeypatch, model, n, p, dtype=np.float64):
    """Its backend for an X of this shape, which takes no memory and is never fitted."""

    def stop(options, workload):
        raise InterruptedError(open_backend(options, workload).name)

    monkeypatch.setattr(base, "open_backend", stop)
    X = np.broadcast_to(np.arange(n).astype(dtype)[:, None], (n, p))
    with pytest.raises(InterruptedError) as caught:
        model.fit(X, np.sin(np.arange(n)))
    return str(caught.value)


@emulated_only
@pytest.mark.parametrize(
    ("model", "shape", "float32_speed", "expected"),
    [
        (TARPRegressorCV(n_jobs=2), (200, 10_000), 2, "numpy"),
        (TARPRegressorCV(n_jobs=16), (200, 1_000_000), 2, "numpy"),
        (TARPRegressorCV(n_jobs=2), (5000, 50_000), 2, "cuda"),
        (TARPRegressorCV(n_jobs=16), (20_000, 50_000), 2, "cuda"),
        (TARPRegressorCV(n_jobs=16), (20_000, 50_000), 64, "numpy"),
        (TARPRegressor(n_jobs=2), (200, 10_000), 2, "numpy"),
        (TARPRegressor(n_jobs=2), (2000, 20_000), 2, "cuda"),
        (TARPRegressorCV({"delta": [1, 2]}, n_jobs=2), (2000, 20_000), 2, "cuda"),
    ],
)
def test_auto_takes_the_backend_that_should_be_sooner(
    emulated, monkeypatch, model, shape, float32_speed, expected
):
    emulated.settings.float32_speed = float32_speed
    monkeypatch.setattr(device, "find_obstacle", Mock(return_value=None))
    assert chosen_for(monkeypatch, model, *shape) == expected


@emulated_only
def test_a_small_job_does_not_start_the_device_unless_x_is_there(emulated, monkeypatch):
    X, y, _ = make_scheme(1, 20, 40, random_state=0)
    model = TARPRegressor(n_replicates=2, calibration_cv=None)
    monkeypatch.setattr(device, "find_obstacle", check := Mock(return_value=None))
    assert model.fit(X, y).backend_ == "numpy"
    assert not check.called
    assert model.fit(sys.modules["cupy"].asarray(X), y).backend_ == "cuda"
    assert open_backend(Options("cuda"), Workload(1, 1, 1)).name == "cuda"


@emulated_only
@pytest.mark.parametrize(
    ("float32_speed", "factorised", "iterated"), [(64, 900, 1500), (2, 3000, 4000)]
)
def test_a_card_factorises_for_longer_if_its_float64_is_fast(
    emulated, float32_speed, factorised, iterated
):
    emulated.settings.float32_speed = float32_speed
    gpu = cases.device()
    assert should_iterate(cases.HOST, factorised, 10_000, responses=1)
    assert not should_iterate(gpu, factorised, 10_000, responses=1)
    assert should_iterate(gpu, iterated, 10_000, responses=1)
    gpu.device_memory = 100 * factorised**2
    assert should_iterate(gpu, factorised, 10_000, responses=1)


def test_a_device_that_factorises_agrees_with_a_cpu_that_iterates(cupy, monkeypatch):
    X, y, _ = make_scheme(1, 60, 90, random_state=0)
    big = {"SMALLEST_ITERATED_ORDER": 40, "FACTOR_FLOPS_PER_STEP": 1e6, "STEP_SLOWNESS": 1e-6}
    for name, value in (big | {"ITERATED_ORDER_PER_RESPONSE": 0, "RACE_MARGIN": 10}).items():
        monkeypatch.setattr(constants, name, value)
    cpu, gpu = (
        TARPRegressorCV(cv=2, n_replicates=2, random_state=0, backend=backend).fit(X[:50], y[:50])
        for backend in ("numpy", "cuda")
    )
    assert not should_iterate(cases.device(), 50, 90, responses=1)
    gap = np.abs(gpu.predict(X[50:]) - cpu.predict(X[50:])).max() / y.std()
    assert 1e-12 < gap < 1e-3


@emulated_only
def test_a_tall_packed_job_sends_x_once(emulated, monkeypatch, tmp_path):
    """Its Gram matrix is too large, and so is one tile, so every step is a pass over X."""
    n, p = 120, 320
    write_plink(tmp_path / "g", n, p)
    X = open_plink(tmp_path / "g")
    monkeypatch.setattr(constants, "LARGEST_GRAM", 100)
    monkeypatch.setattr(constants, "RACE_MARGIN", 0.5)
    monkeypatch.setattr(constants, "RESIDUAL_TOLERANCE", 0.1)
    monkeypatch.setattr(base, "open_backend", lambda *_: cases.device(budget=600_000))
    sent = []
    send_block = blocks.Bus.send_block

    def counted(bus, block):
        sent.append(block.nbytes)
        return send_block(bus, block)

    monkeypatch.setattr(blocks.Bus, "send_block", counted)
    with emulated.recording() as traffic:
        TARPRegressorCV(cv=2, n_replicates=2).fit(X, np.sin(np.arange(n)))
    assert len(traffic.of("launch", "gather")) > 20
    assert sum(sent) == p * n // 4


@pytest.mark.parametrize("columns", [np.arange(90), np.arange(20, 70), np.arange(1, 90, 7)])
def test_held_calls_are_the_files_calls(cupy, tmp_path, columns):
    for seed, name in enumerate("ab"):
        write_plink(tmp_path / name, 37, 45, seed)
    X = open_plink([tmp_path / "a", tmp_path / "b"])[2:35]
    gpu = cases.device(budget=4000)
    held = gpu.resident(X)
    assert held.on_device
    for rows in (np.arange(33), np.array([30, 4, 5, 17])):
        view = held if len(rows) == 33 else held.take(rows)
        values, mean, _ = gpu.gather(view.subset(columns), np.ones((1, len(rows))))
        expected = X.read(columns)[rows]
        assert_array_equal(values.get().T, expected)
        assert_allclose(mean.get()[0], np.ma.masked_less(expected, 0).mean(axis=0))


def test_calls_may_take_some_of_the_budget_but_not_all(cupy, tmp_path):
    write_plink(tmp_path / "g", 250, 20)
    X = open_plink(tmp_path / "g")
    gpu = cases.device(budget=1000)
    assert gpu.run(lambda: (gpu.resident(X) is X, gpu.budget)) == (False, 720)
    assert gpu.budget == 1000
    assert cases.device(budget=700).resident(X) is X
