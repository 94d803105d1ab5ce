"""Batched primitives in NumPy, C++ and CUDA, and the choice between them."""

from __future__ import annotations

import math
import warnings
from functools import cache

from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.costs import START_SECONDS, Workload
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cpu.threads import thread_count
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.backend import CudaBackend, peak_flops
from tarp_gpu.backends.native import loading
from tarp_gpu.backends.native.backend import NativeBackend


def open_backend(options: Options, workload: Workload | None = None) -> Backend:
    """The backend that the options name.

    "auto" is CUDA if that works, unless the CPU is expected to finish the `workload` sooner.
    """
    if options.backend == "numpy":
        return _on_cpu(options)
    if options.backend != "auto":
        workload = None
    # Even an infinitely fast card may lose, and then CuPy need not be imported.
    if workload is not None and _is_sooner_on_cpu(options, workload, math.inf):
        return _on_cpu(options)

    obstacle = device.find_obstacle()
    if obstacle is None:
        if workload is not None and _is_sooner_on_cpu(options, workload, peak_flops()):
            return _on_cpu(options)
        return CudaBackend(options)
    if options.backend == "cuda":
        raise RuntimeError(f'backend="cuda" cannot run: {obstacle.reason}. {device.INSTALL_ADVICE}')
    if obstacle.cupy_installed:
        _warn_once(obstacle)
    return _on_cpu(options)


def _is_sooner_on_cpu(options: Options, workload: Workload, device_flops: float) -> bool:
    """The start always counts, so that the choice does not depend on what ran before."""
    on_cpu = workload.cpu_seconds(thread_count(options.n_jobs), loading.kernels() is not None)
    return on_cpu < START_SECONDS + workload.device_seconds(device_flops)


def _on_cpu(options: Options) -> Backend:
    kernels = loading.kernels()
    if kernels is None:
        return NumpyBackend(options)
    return NativeBackend(options, kernels)


@cache
def _warn_once(obstacle: device.Obstacle) -> None:
    message = (
        f'Using the NumPy backend, because {obstacle.reason}. backend="numpy" skips this check.'
    )
    warnings.warn(message, stacklevel=4)
