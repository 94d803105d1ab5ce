"""Batched primitives on NumPy and on CUDA, and the choice between them."""

from __future__ import annotations

import warnings
from functools import cache

from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.backend import CudaBackend


def open_backend(options: Options) -> Backend:
    if options.backend == "numpy":
        return NumpyBackend(options)
    obstacle = device.find_obstacle()
    if obstacle is None:
        return CudaBackend(options)
    if options.backend == "cuda":
        raise RuntimeError(f'backend="cuda" cannot run: {obstacle.reason}. {device.INSTALL_ADVICE}')
    if obstacle.cupy_installed:
        _warn_once(obstacle)
    return NumpyBackend(options)


@cache
def _warn_once(obstacle: device.Obstacle) -> None:
    message = (
        f'Using the NumPy backend, because {obstacle.reason}. backend="numpy" skips this check.'
    )
    warnings.warn(message, stacklevel=4)
