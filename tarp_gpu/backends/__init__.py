"""Batched primitives on NumPy and on CUDA, and the choice between them."""

from __future__ import annotations

from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.cpu.backend import NumpyBackend


def open_backend(options: Options) -> Backend:
    return NumpyBackend(options)
