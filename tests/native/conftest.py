import os

import pytest

from tarp_gpu.backends.base import Options
from tarp_gpu.backends.native import build, loading
from tarp_gpu.backends.native.backend import NativeBackend


@pytest.fixture
def modules():
    """The compiled kernels that this processor runs, by width."""
    usable, obstacle = loading.usable()
    if obstacle and os.environ.get("TARP_REQUIRE_KERNELS"):
        pytest.fail(obstacle)
    if not usable:
        pytest.skip(obstacle)
    return usable


@pytest.fixture(params=build.WIDTHS)
def width(request, modules):
    if request.param not in modules:
        pytest.skip("not on this processor")
    return request.param


@pytest.fixture
def native(width, modules):
    return NativeBackend(Options("numpy"), modules[width])
