"""Whether this process has a CUDA device that gives the right answers."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cuda.backend import CudaBackend
from tarp_gpu.backends.cuda.checks import Example, discrepancy, tolerance

INSTALL_ADVICE = (
    "It needs an NVIDIA GPU, its driver, and CuPy 14 with the CUDA toolkit. In tarp_gpu's "
    "folder, run pip install '.[cuda12]' if nvidia-smi shows CUDA 12, or if the card is older than "
    "compute capability 7.5, as a V100 or a GTX 1080 is. Otherwise install '.[cuda13]'."
)

_OLDEST_CUPY = 14  # the first major version with a batched triangular solve
_OLDEST_CARD_OF_CUDA_13 = 75  # compute capability, though a driver for 13 still runs older cards
_LONGEST_DETAIL = 400  # characters of CuPy's own error that a reason quotes


@dataclass(frozen=True)
class Obstacle:
    """Why the CUDA backend cannot be used."""

    reason: str
    cupy_installed: bool = True
    faulty: bool = False  # there is a device, and it fails


@cache
def find_obstacle() -> Obstacle | None:
    """Why the CUDA backend cannot be used, if it cannot. Checked once in each process."""
    has_device = False
    try:
        import cupy

        major_version = int(cupy.__version__.split(".")[0])
        if major_version < _OLDEST_CUPY:
            return Obstacle(f"CuPy {cupy.__version__} has no batched triangular solve")
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return Obstacle("CuPy finds no CUDA device")
        has_device = True
        return _check_age_of_card(cupy) or _check_known_answers()
    except Exception as error:  # A broken installation can raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return Obstacle("CuPy is not installed", cupy_installed=False)
        detail = " ".join(str(error).split())[:_LONGEST_DETAIL]
        failure = "the check of the device failed" if has_device else "CuPy finds no CUDA device"
        return Obstacle(f"{failure} ({type(error).__name__}: {detail})", faulty=has_device)


def _compute_capability(cupy: Any) -> int:
    """Such as 86 for sm_86."""
    return int(cupy.cuda.Device().compute_capability)


def _newest_cuda(cupy: Any) -> int:
    """The major version. Even CuPy for CUDA 12 loads the compiler of 13, if it finds that."""
    compiler_version, _ = cupy.cuda.nvrtc.getVersion()
    return max(compiler_version, cupy.cuda.runtime.runtimeGetVersion() // 1000)


def _check_age_of_card(cupy: Any) -> Obstacle | None:
    """Otherwise the first kernel would fail to compile, with an error that does not say why."""
    capability = _compute_capability(cupy)
    if capability >= _OLDEST_CARD_OF_CUDA_13 or _newest_cuda(cupy) < 13:
        return None
    return Obstacle(
        f"CUDA 13 has dropped this card, which is sm_{capability}, whatever nvidia-smi shows. "
        "Make a new virtual environment, as CuPy would still load CUDA 13's libraries in this one, "
        "and there run pip install '.[cuda12]'",
        faulty=True,
    )


def _check_known_answers() -> Obstacle | None:
    """Run every primitive on a tiny problem, on the device and in NumPy."""
    host = NumpyBackend(Options("numpy"))
    device = CudaBackend(Options("cuda"))
    tiny_example = partial(Example, n=40, p=21, count=3)  # more rows than a warp has threads
    host_checks = tiny_example(host).checks()
    device_checks = tiny_example(device).checks()
    for name, check in device_checks.items():
        expected = host_checks[name]()
        actual = device.download(device.run(check))
        error = discrepancy(expected, actual)
        if error > tolerance(device):
            return Obstacle(f"the device's {name} differs from NumPy's by {error:.1e}", faulty=True)
    return None


def describe_device() -> str:
    import cupy

    runtime = cupy.cuda.runtime
    try:
        card = runtime.getDeviceProperties(runtime.getDevice())
        free_bytes, total_bytes = runtime.memGetInfo()
    except runtime.CUDARuntimeError as error:
        return f"CuPy {cupy.__version__} cannot describe the device: {error}"
    return (
        f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, "
        f"{card['multiProcessorCount']} multiprocessors, "
        f"{free_bytes / 1e9:.1f} of {total_bytes / 1e9:.1f} GB free; CuPy {cupy.__version__}, "
        f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    )


def elapsed(backend_name: str, work: Callable[[], object]) -> float:
    """Seconds that the work takes: on CUDA, between events on the current stream."""
    if backend_name != "cuda":
        began = time.perf_counter()
        work()
        return time.perf_counter() - began
    import cupy

    stream = cupy.cuda.get_current_stream()
    stream.synchronize()
    start = stream.record(cupy.cuda.Event())
    work()
    stop = stream.record(cupy.cuda.Event())
    stop.synchronize()
    milliseconds = cupy.cuda.get_elapsed_time(start, stop)
    return milliseconds / 1000
