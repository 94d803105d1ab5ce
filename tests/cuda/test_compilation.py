"""Every kernel instance under NVRTC."""

from importlib.util import find_spec

import numpy as np
import pytest

from bench import compiler
from tarp_gpu.backends.cuda import kernels
from tests.cuda.conftest import unavailable

pytestmark = pytest.mark.nvrtc

STATIC_SHARED_BYTES = 48 * 1024  # the most that a block may declare


@pytest.fixture(autouse=True)
def _needs_cupy():
    if find_spec("cupy") is None:
        unavailable("needs the `kernels` extra")


@pytest.mark.parametrize("kernel", kernels.ALL_KERNELS, ids=lambda kernel: kernel.expression)
def test_it_compiles_for_every_architecture_without_spills(kernel):
    for architecture in compiler.ARCHITECTURES:
        compiled = compiler.compile_kernel(kernel, architecture)
        assert compiled.spilled_bytes == 0, f"sm_{architecture}"
        assert compiled.shared_bytes <= STATIC_SHARED_BYTES


@pytest.mark.parametrize("architecture", [75, 86, 90])
def test_the_float32_projection_is_mostly_multiply_adds(architecture):
    kernel = kernels.PROJECT[np.dtype("float32")]
    compiled = compiler.compile_kernel(kernel, architecture)
    loop = compiler.inner_loop(compiled)
    assert loop["BAR"] == 2  # the whole loop, with its staging and hashing
    assert loop["FFMA"] / loop.total() >= 0.75
