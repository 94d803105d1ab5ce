"""A CUDA device made of this CPU, beneath the unmodified CuPy. See docs/contributing/cuda.md.

linking     sends CuPy's calls of CUDA's C functions to `runtime` and `libraries`
toolchain   compiles every kernel, CuPy's too, with g++ and cuda.h; grid.cpp runs them
device      the memory, the settings, and the record of what was asked
"""

from __future__ import annotations

import platform
import shutil
from collections.abc import Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emulator.device import Device


def obstacle() -> str | None:
    """Why the emulator cannot run here, if it cannot."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return "the emulator needs Linux on x86-64"
    if not (shutil.which("g++") and shutil.which("nm")):
        return "the emulator needs g++ and nm"
    try:
        version("cupy-cuda13x")
    except PackageNotFoundError:
        return "the emulator needs the `kernels` extra"
    return None


@cache
def install() -> Device:
    """From here on, CuPy has the emulated device. This must come before any use of a real one."""
    if reason := obstacle():
        raise RuntimeError(reason)
    from emulator import device, libraries, linking, runtime  # noqa: F401

    linking.connect()
    import cupy

    # CUB comes as machine code for real devices. Without it CuPy uses kernels that it compiles.
    cupy._core.set_routine_accelerators([])
    cupy._core.set_reduction_accelerators([])
    cupy.cuda.compiler._compile_module_with_cache = _module_of_source
    return device.device


def installed() -> bool:
    return install.cache_info().currsize > 0


def _module_of_source(
    source: str, *options: Any, name_expressions: Sequence[str] | None = None, **others: Any
) -> Any:
    """In NVRTC's place: the driver gets the source, and compiles each kernel that is asked for."""
    import cupy

    module = cupy.cuda.function.Module()
    module.load(source.encode())
    module._set_mapping({name: name for name in name_expressions or ()})
    return module
