"""Batched primitives in NumPy, C++ and CUDA, and the choice between them."""

from __future__ import annotations

import warnings
from functools import cache

from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.backend import CudaBackend
from tarp_gpu.backends.native import loading
from tarp_gpu.backends.native.backend import NativeBackend


def open_backend(options: Options) -> Backend:
    """The backend that the options name. "auto" is CUDA if that works, and otherwise the CPU."""
    if options.backend == "numpy":
        return _on_cpu(options)
    obstacle = device.find_obstacle()
    if obstacle is None:
        return CudaBackend(options)
    if options.backend == "cuda":
        raise RuntimeError(f'backend="cuda" cannot run: {obstacle.reason}. {device.INSTALL_ADVICE}')
    if obstacle.cupy_installed:
        _warn_once(obstacle)
    return _on_cpu(options)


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
