"""`tarp-gpu selftest`: the CUDA backend against NumPy, on the user's own device."""

from __future__ import annotations

import platform
from argparse import Namespace
from functools import partial
from importlib.metadata import version

import numpy as np

from tarp_gpu._version import __version__
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.checks import Check, discrepancy, primitive_checks, tolerance
from tarp_gpu.datasets import make_scheme
from tarp_gpu.estimators.regressor import TARPRegressor

SIZE = (200, 20_000, 100)  # rows, columns and replicates


def selftest(arguments: Namespace) -> int:
    """Check the GPU's answers against NumPy's, and time both."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    print(f"tarp_gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(libraries)
    if obstacle := device.find_obstacle():
        print(f"No usable CUDA device: {obstacle.reason}. Nothing was tested on a GPU.")
        print(f"Fits will use the NumPy backend. As for CUDA: {device.INSTALL_ADVICE}")
        return int(obstacle.faulty)
    print(_describe_device())

    print(f"\n{'':24}{'error':>9}{'numpy ms':>10}{'cuda ms':>10}")
    failures = 0
    reference = open_backend(Options("numpy"))
    expected = _checks(reference)
    for precision in ("float32", "float64"):
        backend = open_backend(Options("cuda", precision))
        for name, check in _checks(backend).items():
            found = [backend.to_host(array) for array in check()]
            error = discrepancy(expected[name](), found)
            passed = error <= tolerance(backend)
            failures += not passed
            cpu, gpu = device.elapsed("numpy", expected[name]), device.elapsed("cuda", check)
            label, verdict = f"{name}, {precision}", "ok" if passed else "MISMATCH"
            print(f"{label:24}{error:9.1e}{1e3 * cpu:10.1f}{1e3 * gpu:10.1f}  {verdict}")
    print(f"\n{failures} check(s) FAILED." if failures else "\nThe device agrees with NumPy.")
    return int(failures > 0)


def _checks(backend: Backend) -> dict[str, Check]:
    n, p, count = SIZE
    X, y, _ = make_scheme(1, n + 20, p, random_state=0)

    def whole_fit(projection: str) -> list[np.ndarray]:
        model = TARPRegressor(
            projection,
            n_replicates=count,
            backend=backend.name,
            precision=backend.options.precision,
            random_state=0,
        ).fit(X[:n], y[:n])
        return [model.predict(X[n:]), model.predict_interval(X[n:], level=0.5)]

    primitives = primitive_checks(backend, n, p, count)
    checks: dict[str, Check] = {name: partial(backend.run, c) for name, c in primitives.items()}
    return checks | {f"fit {name}": partial(whole_fit, name) for name in ("rp", "pcr")}


def _describe_device() -> str:
    import cupy

    runtime = cupy.cuda.runtime
    card, (free, total) = runtime.getDeviceProperties(runtime.getDevice()), runtime.memGetInfo()
    return (
        f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, "
        f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free; CuPy {cupy.__version__}, "
        f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    )
