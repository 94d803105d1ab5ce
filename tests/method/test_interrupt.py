"""Ctrl-C. How soon it takes effect is measured by `python -m bench genome`."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from tarp_gpu import TARPRegressor
from tarp_gpu.backends import stream


def test_ctrl_c_ends_the_work_and_leaves_the_earlier_model(small, monkeypatch, ctrl_c):
    monkeypatch.setenv("TARP_GPU_NATIVE", "0")  # tests/native interrupts the compiled kernels
    X, y, X_new, _ = small
    model = TARPRegressor(n_jobs=2, calibration_cv=None, random_state=0).fit(X, y)
    expected, before = model.predict(X_new), (set(threading.enumerate()), threadpool_info())
    calls, signs = [], stream.signs

    def interrupt_once(*arguments, **keywords):
        calls.append(threading.current_thread())
        if len(calls) == 5:
            ctrl_c()
        return signs(*arguments, **keywords)

    monkeypatch.setattr(stream, "signs", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(n_replicates=20_000, dimension=5).fit(X, y)
    assert threading.main_thread() not in calls[:5]
    assert len(calls) < 10_000
    assert (set(threading.enumerate()), threadpool_info()) == before
    assert np.array_equal(model.predict(X_new), expected)
