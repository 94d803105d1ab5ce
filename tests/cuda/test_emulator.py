"""The emulator notices what it is there to notice, and counts what it says that it counts."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from emulator import toolchain

pytestmark = pytest.mark.cuda_emulated
ROOT = Path(__file__).parents[2]


@pytest.fixture
def cp(emulated):
    import cupy

    return cupy


def kernel(cp, parameters, body):
    return cp.RawKernel(f'extern "C" __global__ void k({parameters}) {{\n{body}\n}}', "k")


def run_script(text, folder):
    (folder / "script.py").write_text(text)
    command = [sys.executable, "-m", "emulator", folder / "script.py", "word"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def test_a_divergent_barrier_is_an_error(cp):
    body = "if (threadIdx.x < n) __syncthreads();\nelse if (n < 3) __syncthreads();"
    divergent = kernel(cp, "int n", body)
    for n in (2, 33):  # two barriers, and one that some threads never reach
        with pytest.raises(cp.cuda.driver.CUDADriverError, match="same barrier"):
            divergent((2,), (40,), (np.int32(n),))
        divergent((2,), (40,), (np.int32(40),))


def test_a_missing_barrier_shows_in_one_of_the_orders(cp, emulated):
    racy = kernel(
        cp, "int* x", "if (threadIdx.x == 0) x[0] = 7;\nif (threadIdx.x == 40) x[1] = *x;"
    )
    seen = []
    for reverse in (False, True):
        emulated.settings.reverse = reverse
        x = cp.zeros(2, np.int32)
        racy((1,), (64,), (x,))
        seen.append(int(x[1]))
    assert seen == [7, 0]


@pytest.mark.parametrize("reverse", [False, True])
def test_cupys_own_scans_and_reductions_are_right(cp, emulated, reverse):
    emulated.settings.reverse = reverse
    x = np.random.default_rng(0).normal(size=3001)
    assert_allclose(cp.asarray(x).cumsum().get(), x.cumsum())
    assert_allclose(cp.asarray(x).sum().get(), x.sum())
    assert_array_equal(cp.nonzero(cp.asarray(x) > 0)[0].get(), np.flatnonzero(x > 0))
    assert np.isnan(cp.empty(5).get()).all()


def test_requests_and_flops_are_counted(cp, emulated):
    body = "int i = threadIdx.x; a[i] = a[i] * a[i] + 3; if (i < 5) b[i] /= 3;"
    with emulated.recording() as traffic:
        a = cp.asarray(np.ones(64, np.float32))
        b = cp.asarray(np.ones((3, 3)))
        kernel(cp, "float* a, double* b", body)((2,), (64,), (a, b))
        (b @ b).get()
    assert [event.nbytes for event in traffic.of("upload")] == [256, 72]
    (launch,) = traffic.of("launch", "k")
    assert launch.blocks == 2
    assert launch.float32 == 256
    assert launch.float64 == 10
    (product,) = traffic.of("library")
    assert product.float64 == 54
    assert len(traffic.of("wait")) == 1
    assert traffic.of("download")[0].nbytes == 72


def test_a_pinned_buffer_that_is_reused_too_soon_is_an_error(cp):
    import cupyx

    buffer = cupyx.zeros_pinned(8)
    stream = cp.cuda.get_current_stream()
    cp.empty(8).set(buffer, stream=stream)
    buffer[0] = 1
    with pytest.raises(cp.cuda.runtime.CUDARuntimeError, match="pinned buffer changed"):
        stream.synchronize()


def test_unplugged_it_is_no_device(cp, emulated):
    assert cp.cuda.runtime.getDeviceCount() == 2
    emulated.settings.count = 0
    with pytest.raises(cp.cuda.runtime.CUDARuntimeError, match="no device"):
        cp.cuda.runtime.getDeviceCount()


@pytest.mark.skipif(toolchain.SANITIZED, reason="runs without AddressSanitizer")
def test_the_manuals_command_runs_a_script(emulated, tmp_path):
    assert "python -m emulator script.py" in (ROOT / "docs/contributing/cuda.md").read_text("utf-8")
    done = run_script("import cupy, sys; print(cupy.arange(5).sum(), sys.argv[1:])", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout == "10 ['word']\n"


@pytest.mark.skipif(not toolchain.SANITIZED, reason="needs AddressSanitizer, which .ci/run sets up")
@pytest.mark.parametrize(("place", "kind"), [("tile", "global"), ("x", "heap")])
def test_the_sanitizer_sees_an_overrun(emulated, tmp_path, place, kind):
    body = f"__shared__ int tile[N]; {place}[N + x[0]] = 1; x[1] = tile[x[2]];"
    script = f"""
import cupy
cupy.cuda.set_allocator(None)
code = "template <int N> __global__ void k(int* x) {{ {body} }}"
k = cupy.RawModule(code=code, name_expressions=["k<500>"]).get_function("k<500>")
k((1,), (1,), (cupy.zeros(500, "int32"),))
"""
    assert f"{kind}-buffer-overflow" in run_script(script, tmp_path).stderr
