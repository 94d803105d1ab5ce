"""Each test body runs on the emulator in both thread orders, and on any real device."""

import sys

import pytest

from tarp_gpu import backends
from tarp_gpu.backends.cuda import device, kernels
from tests.cuda import double, emulator
from tests.cuda.double_array import machine


def forget():
    for cached in (device.find_obstacle, kernels.compiled, backends._warn_once):
        cached.cache_clear()


@pytest.fixture
def emulated(monkeypatch):
    """Puts the double in CuPy's place, and gives its machine."""
    if emulator.UNAVAILABLE:
        pytest.skip(emulator.UNAVAILABLE)
    for name, module in double.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    forget()
    machine.reset()
    yield machine
    monkeypatch.undo()
    forget()


@pytest.fixture(
    params=[
        pytest.param("forward", marks=pytest.mark.cuda_emulated),
        pytest.param("reverse", marks=pytest.mark.cuda_emulated),
        pytest.param("device", marks=pytest.mark.gpu),
    ]
)
def cupy(request):
    if request.param != "device":
        request.getfixturevalue("emulated").reset(reverse=request.param == "reverse")
    elif (obstacle := device.find_obstacle()) and not obstacle.faulty:
        pytest.skip(f"needs a GPU: {obstacle.reason}")
    return sys.modules["cupy"]
