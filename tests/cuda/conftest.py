"""Each test body runs on the emulator in both thread orders, and on any real device."""

import ctypes.util
import os
from functools import cache

import pytest

import emulator
from emulator.device import Settings
from tarp_gpu import backends
from tarp_gpu.backends.cuda import device, kernels


def forget_device():
    """Clear all that the package remembers about a device from one call to the next."""
    for cached in (device.find_obstacle, kernels.compiled, backends._warn_once):
        cached.cache_clear()


def unavailable(reason):
    if os.environ.get("TARP_REQUIRE_KERNELS"):
        pytest.fail(reason)
    pytest.skip(reason)


@cache
def _obstacle():
    if not emulator.installed() and ctypes.util.find_library("cuda"):
        return "this machine has NVIDIA's driver: use python -m emulator -m pytest"
    return emulator.obstacle()


@pytest.fixture
def emulated():
    """The emulated device. Between these tests it is unplugged, so that no other test finds it."""
    reason = _obstacle()
    if reason:
        unavailable(reason)
    machine = emulator.install()
    import cupy

    machine.settings = Settings(optimise=False)
    forget_device()
    # Without the pool, each array starts as NaN and ends where AddressSanitizer is watching.
    with cupy.cuda.using_allocator(None):
        yield machine
    machine.settings = Settings(count=0)
    forget_device()


@pytest.fixture(
    params=[
        pytest.param("forward", marks=pytest.mark.cuda_emulated),
        pytest.param("reverse", marks=pytest.mark.cuda_emulated),
        pytest.param("device", marks=pytest.mark.gpu),
    ]
)
def cupy(request):
    if request.param == "device":
        _skip_without_a_gpu()
    else:
        machine = request.getfixturevalue("emulated")
        machine.settings.reverse = request.param == "reverse"
    import cupy

    return cupy


def _skip_without_a_gpu():
    """A faulty GPU is not skipped, so that the tests can show what is wrong with it."""
    if emulator.installed():
        pytest.skip("needs a GPU, and this process has the emulator")
    obstacle = device.find_obstacle()
    if obstacle is not None and not obstacle.faulty:
        pytest.skip(f"needs a GPU: {obstacle.reason}")
