"""Every kernel instance under NVRTC, and the test double against the installed CuPy."""

import importlib
import inspect
import os

import numpy as np
import pytest

from bench import compiler
from tarp_gpu.backends.cuda import kernels
from tests.cuda import double, double_array

pytestmark = pytest.mark.nvrtc


@pytest.fixture(autouse=True)
def real_cupy():
    if os.environ.get("TARP_REQUIRE_NVRTC"):
        return importlib.import_module("cupy")
    return pytest.importorskip("cupy", reason="needs the `kernels` extra")


@pytest.mark.parametrize("kernel", kernels.ALL_KERNELS, ids=lambda kernel: kernel.expression)
def test_it_compiles_for_every_architecture_without_spills(kernel):
    for architecture in compiler.ARCHITECTURES:
        compiled = compiler.compile_kernel(kernel, architecture)
        assert compiled.spilled_bytes == 0, f"sm_{architecture}"
        assert compiled.shared_bytes <= 48 * 1024


def test_the_float32_projection_is_mostly_multiply_adds():
    kernel = kernels.project_kernel(np.dtype("float32"))
    compiled = compiler.compile_kernel(kernel, 86)
    loop = compiler.inner_loop(compiled)
    assert loop["BAR"] == 2  # the whole loop, with its staging and hashing
    assert loop["FFMA"] / loop.total() >= 0.6
    assert compiler.occupancy_sm86(compiled, kernel.constant("THREADS")) >= 0.33


def test_the_double_offers_only_what_cupy_has(real_cupy):
    # cupyx.scipy.linalg cannot be imported without cuBLAS, which is too large to install for this.
    for name in sorted(set(double.NAMES) - {"cupyx.scipy.linalg"}):
        module = importlib.import_module(name)
        assert [own for own in double.NAMES[name] if not hasattr(module, own)] == []
    for name, keywords in double.KEYWORDS.items():
        real = getattr(real_cupy, name)
        known = {"out"} if isinstance(real, real_cupy.ufunc) else inspect.signature(real).parameters
        assert set(keywords.split()) <= set(known), name
    for name, method in vars(double_array.ndarray).items():
        if not name.startswith("_") or hasattr(method, "keywords"):
            real = getattr(real_cupy.ndarray, name)
            assert all(f"{word}=" in real.__doc__ for word in getattr(method, "keywords", ())), name
