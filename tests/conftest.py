import os
import re
import signal

import pytest

os.environ.setdefault("SCIPY_ARRAY_API", "1")  # or scikit-learn skips one of its checks
os.environ.setdefault("MPLBACKEND", "agg")

from tarp_gpu.backends.cuda import device
from tarp_gpu.datasets import make_scheme

# A machine with a GPU may have none of these.
OPTIONAL = """anndata bed_reader cyvcf2 dask distributed h5py nvtx openpyxl pgenlib playwright
    polars sksurv"""


def _skip_for_want_of_a_package(report):
    """Unless every test must run, as in CI."""
    if report.failed and not os.environ.get("TARP_REQUIRE_KERNELS"):
        absent = re.search(r"ModuleNotFoundError: No module named '(\w+)'", report.longreprtext)
        if absent and absent[1] in OPTIONAL.split():
            report.outcome = "skipped"
            report.longrepr = (report.fspath, 0, f"needs {absent[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    # No test of the GPU may be lost with its whole file.
    return report if collector.path.parent.name == "cuda" else _skip_for_want_of_a_package(report)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_for_want_of_a_package((yield))


@pytest.fixture
def ctrl_c():
    """Python leaves SIGINT ignored if it starts so, as a job in the background does."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def _auto_means_numpy(request, monkeypatch):
    """Outside tests/cuda, results must not depend on whether this machine has a GPU."""
    if request.path.parent.name != "cuda":
        absent = device.Obstacle("CuPy is not installed", cupy_installed=False)
        monkeypatch.setattr(device, "find_obstacle", lambda: absent)


@pytest.fixture
def small():
    """Training X and y, and new X and y."""
    X, y, _ = make_scheme(1, 70, 300, random_state=0)
    return X[:50], y[:50], X[50:], y[50:]
