"""`tarp-gpu selftest`: the CUDA backend against NumPy, on the user's own device."""

from __future__ import annotations

import platform
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from tarp_gpu._version import __version__
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.backends.cuda import device
from tarp_gpu.backends.cuda.checks import Check, Example, discrepancy, tolerance
from tarp_gpu.backends.cuda.plain import plain_stages
from tarp_gpu.backends.native import loading
from tarp_gpu.cli.output import check_output
from tarp_gpu.cli.sweep_timings import Say, compare_sweeps
from tarp_gpu.datasets import make_scheme
from tarp_gpu.estimators.regressor import TARPRegressor
from tarp_gpu.estimators.swept_regressor import TARPRegressorCV
from tarp_gpu.storage.files import atomic_write

SIZE = (200, 20_000, 100)  # rows, columns and replicates
_QUICK_SIZE = (24, 200, 4)
_NEW_ROWS = 20  # which the whole fits predict


Size = tuple[int, int, int]


class _Measured(NamedTuple):
    answers: list[np.ndarray]
    milliseconds: float


def selftest(arguments: Namespace) -> int:
    """Check the GPU's answers against NumPy's, and time both."""
    if arguments.report is not None:
        check_output(arguments.report, [])
    size = _QUICK_SIZE if arguments.quick else SIZE
    lines: list[str] = []

    def say(line: str) -> None:
        print(line, flush=True)
        lines.append(line + "\n")

    try:
        return _examine(say, size, times_sweeps=arguments.report is not None)
    finally:  # A report that stops short is the one most worth having.
        if arguments.report is not None:
            with atomic_write(arguments.report) as file:
                file.write("".join(lines).encode())


def _examine(say: Say, size: Size, times_sweeps: bool) -> int:
    """Describe the machine, test its GPU if it has one, and return the exit status."""
    say(f"tarp_gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn")))
    say(f"CPU kernels: {loading.describe()}")

    obstacle = device.find_obstacle()
    if obstacle is None or obstacle.faulty:
        say(device.describe_device())
    if obstacle is not None:
        say(f"No usable CUDA device: {obstacle.reason}. Nothing was tested on a GPU.")
        say(f"Fits will use the NumPy backend. As for CUDA: {device.INSTALL_ADVICE}")
        return 1 if obstacle.faulty else 0  # having no GPU is not a failure

    n, p, n_replicates = size
    say(f"\n{n} samples, {p:,} columns and {n_replicates} replicates")
    say(f"{'':26}{'error':>9}{'numpy ms':>10}{'cuda ms':>10}{'plain CuPy ms':>15}")
    references = _measure_numpy(size)
    failures = 0
    for precision in ("float32", "float64"):
        failures += _compare(say, size, precision, references)
    if times_sweeps:
        failures += compare_sweeps(say)
    if failures:
        say(f"\n{failures} check(s) FAILED.")
        return 1
    say("\nThe device agrees with NumPy.")
    return 0


def _measure_numpy(size: Size) -> dict[str, _Measured]:
    host = open_backend(Options("numpy"))
    checks = _checks(Example(host, *size), size)
    return {name: _measure(host, check) for name, check in checks.items()}


def _compare(say: Say, size: Size, precision: str, references: dict[str, _Measured]) -> int:
    """Run every check on the GPU, with a line for each, and count those that fail."""
    backend = open_backend(Options(backend="cuda", precision=precision))
    example = Example(backend, *size)
    plain_cupy = plain_stages(example) if precision == "float64" else {}
    failures = 0
    for name, check in _checks(example, size).items():
        label = f"{name}, {precision}"
        try:
            measured = _measure(backend, check)
            plain_time = _time_plain_cupy(plain_cupy[name]) if name in plain_cupy else ""
        except Exception as fault:  # Whatever a device does, the other stages are worth trying.
            failures += 1
            say(f"{label:26}{type(fault).__name__}: {fault}")
            continue

        reference = references[name]
        error = discrepancy(reference.answers, measured.answers)
        if error <= tolerance(backend):
            verdict = "ok"
        else:  # also if it is NaN
            verdict = "MISMATCH"
            failures += 1
        times = f"{reference.milliseconds:10.2f}{measured.milliseconds:10.2f}{plain_time:>15}"
        say(f"{label:26}{error:9.1e}{times}  {verdict}")
    return failures


def _measure(backend: Backend, check: Check) -> _Measured:
    """The answers of a first run, which compiles the kernels, and the time of a second."""
    answers = backend.download(check())
    seconds = device.elapsed(backend.name, check)
    return _Measured(answers=answers, milliseconds=1e3 * seconds)


def _time_plain_cupy(stage: Callable[[], object]) -> str:
    """In milliseconds, as the table shows it."""
    stage()  # to compile its kernels
    seconds = device.elapsed("cuda", stage)
    return f"{1e3 * seconds:.2f}"


def _checks(example: Example, size: Size) -> dict[str, Check]:
    """Each stage of a fit on its own, and then some whole fits."""
    backend = example.backend
    stages = example.checks() | {"large solve": _large_solve(backend, size)}
    checks: dict[str, Check] = {name: partial(backend.run, stage) for name, stage in stages.items()}
    return checks | _whole_fits(backend, size)


def _large_solve(backend: Backend, size: Size) -> Check:
    """A system so large that the unbatched routines take it."""
    n, _, _ = size
    order = 3 * n
    matrix = backend.asarray(np.eye(order)[None] + 1)

    def solve() -> list[np.ndarray]:
        factor = backend.cholesky(matrix)
        a_few_sides = matrix[:, :, :3]
        return [factor, backend.solve_triangular(factor, a_few_sides)]

    return solve


def _whole_fits(backend: Backend, size: Size) -> dict[str, Check]:
    n, p, n_replicates = size
    X, y, _ = make_scheme(1, n + _NEW_ROWS, p, random_state=0)
    X_train, X_new = np.split(X, [n])
    y_train = y[:n]
    precision = backend.options.precision

    def single_setting(projection: str) -> list[np.ndarray]:
        model = TARPRegressor(
            projection,
            n_replicates=n_replicates,
            backend=backend.name,
            precision=precision,
            random_state=0,
        )
        model.fit(X_train, y_train)
        return [model.predict(X_new), model.predict_interval(X_new, level=0.5)]

    def default_sweep() -> list[np.ndarray]:
        width = p // 10  # a sweep does the work of many fits
        model = TARPRegressorCV(backend=backend.name, precision=precision, random_state=0)
        model.fit(X_train[:, :width], y_train)
        return [model.predict(X_new[:, :width])]

    return {
        "fit rp": partial(single_setting, "rp"),
        "fit pcr": partial(single_setting, "pcr"),
        "default sweep": default_sweep,
    }
