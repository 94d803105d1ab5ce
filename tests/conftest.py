import os

import pytest

os.environ.setdefault("SCIPY_ARRAY_API", "1")  # or scikit-learn skips one of its checks
os.environ.setdefault("MPLBACKEND", "agg")

from tarp_gpu.backends.cuda import device
from tarp_gpu.datasets import make_scheme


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
