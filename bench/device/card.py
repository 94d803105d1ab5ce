"""The machine, the card's own rates, and a fit's kernels against those."""

from __future__ import annotations

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from importlib import invalidate_caches
from typing import Any
from unittest.mock import patch

import numpy as np

import emulator
from bench.device.runner import Row
from bench.report import describe_machine
from bench.timing import Work
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cuda import kernels
from tarp_gpu.backends.cuda.backend import peak_flops
from tarp_gpu.backends.cuda.blocks import ELEMENT_COST, Matrix
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.device import describe_device, elapsed
from tarp_gpu.backends.native import build, loading
from tarp_gpu.sources.packed import held_width

_SLOWEST = 3  # kernels that are reported
# The cuSOLVER and cuBLAS functions that the backend calls itself, with their flops.
_LIBRARY_FLOPS: dict[tuple[str, str], Callable[..., float]] = {
    ("cusolver", "dpotrf"): lambda *given: given[2] ** 3 / 3,
    ("cusolver", "dpotrfBatched"): lambda *given: given[-1] * given[2] ** 3 / 3,
    ("cublas", "dtrsmBatched"): lambda *given: given[-1] * given[5] ** 2 * given[6],
}


def build_cpu_kernels() -> Iterator[Row]:
    if loading.kernels() is None:
        subprocess.run([sys.executable, build.__file__], check=True)
        invalidate_caches()
        loading.usable.cache_clear()
    yield "CPU kernels", loading.describe()


def describe() -> Iterator[Row]:
    began = time.perf_counter()
    yield "card", describe_device()
    yield "machine", describe_machine("cuda")
    yield "s to start and check the card, with any compiling", time.perf_counter() - began
    yield "GB/s, read and written on the card", bandwidth() / 1e9
    yield "float32 matrix product, Gflop/s", matrix_rate("float32") / 1e9
    yield "float64 matrix product, Gflop/s", matrix_rate("float64") / 1e9
    yield "float64 on paper, Gflop/s", peak_flops() / 1e9

    yield from _integer_products()

    bus = Bus()
    block = np.ones((16 if emulator.installed() else 4096, 4096))
    seconds = best(lambda: [bus.send_block(block) for _ in range(4)])
    yield "GB/s, from the host through pinned buffers", 4 * block.nbytes / seconds / 1e9
    bus.close()


def _integer_products() -> Iterator[Row]:
    """For six folds. A multiprocessor starts 64 `__dp4a`s a cycle, and a call takes one of them."""
    import cupy

    n, p = (256, 64) if emulator.installed() else (100_000, 50_000)
    gpu = open_backend(Options("cuda"))
    codes = cupy.zeros((p, held_width(n)), np.uint8)
    positions = cupy.arange(p)[None]
    vectors, coef = (cupy.ones((1, 6, length), np.int32) for length in (n, p))
    card = cupy.cuda.Device().attributes
    peak = 64e3 * card["MultiProcessorCount"] * card["ClockRate"]
    floor = max(6 * n * p / peak, codes.nbytes / bandwidth())
    for name, product in (
        ("call_dots", partial(gpu.call_dots, codes, positions, vectors, 0)),
        ("call_sums", partial(gpu.call_sums, codes, n, positions, coef, 0)),
    ):
        yield f"`{name}`, share of its roofline", floor / gpu.run(partial(best, product))


def best(work: Work, backend: str = "cuda", rounds: int = 3) -> float:
    """Seconds. The first run, which may compile, is left out."""
    work()
    return min(elapsed(backend, work) for _ in range(rounds))


@cache
def bandwidth() -> float:
    import cupy

    array = cupy.zeros(1 << (16 if emulator.installed() else 30), np.uint8)
    return 2 * array.nbytes / best(array.copy)


@cache
def matrix_rate(dtype: str) -> float:
    import cupy

    order = 64 if emulator.installed() else 4096
    square = cupy.asarray(np.random.default_rng(0).random((order, order), dtype))
    return 2 * order**3 / best(lambda: square @ square)


def profile(fit: Work) -> Iterator[Row]:
    """The host's share of one more fit, and the slowest of our kernels and library calls in it."""
    import cupy
    from cupy_backends.cuda import libs

    stream = cupy.cuda.get_current_stream()
    bytes_a_second = bandwidth()
    flops_a_second = matrix_rate("float64")
    events = []
    floors: Counter[str] = Counter()
    waits = []
    launch = kernels.Kernel.launch
    compiled = kernels.compiled

    def timed(name: str, function: Any, *arguments: Any) -> None:
        start = stream.record(cupy.cuda.Event())
        function(*arguments)
        events.append((name, start, stream.record(cupy.cuda.Event())))

    def counted_launch(kernel: kernels.Kernel, blocks: int, cost: float, /, **given: Any) -> None:
        flops = blocks * cost
        nbytes = sum(_bytes_of(argument, flops) for argument in given.values())
        floors[kernel.expression] += max(flops / flops_a_second, nbytes / bytes_a_second)
        launch(kernel, blocks, cost, **given)

    def counted_call(name: str, function: Any, flops_of: Any, *arguments: Any) -> None:
        floors[name] += flops_of(*arguments) / flops_a_second
        timed(name, function, *arguments)

    def after_waiting(method: Any, wait: Callable[[Bus], object]) -> Any:
        def wrapped(bus: Bus, *arguments: Any) -> Any:
            waits.append(elapsed("numpy", partial(wait, bus)))
            return method(bus, *arguments)

        return wrapped

    def wait_for_a_buffer(bus: Bus) -> None:
        if len(bus.in_flight) > 1:
            bus.in_flight[0].done.synchronize()

    patches = [
        (kernels.Kernel, "launch", counted_launch),
        (kernels, "compiled", lambda kernel: partial(timed, kernel.expression, compiled(kernel))),
        (Bus, "fetch", after_waiting(Bus.fetch, lambda bus: stream.synchronize())),
        (Bus, "send_block", after_waiting(Bus.send_block, wait_for_a_buffer)),
    ]
    for (library, name), flops_of in _LIBRARY_FLOPS.items():
        module = getattr(libs, library)
        patches.append((module, name, partial(counted_call, name, getattr(module, name), flops_of)))
    with ExitStack() as stack:
        for owner, name, replacement in patches:
            stack.enter_context(patch.object(owner, name, replacement))
        whole = elapsed("cuda", fit)

    yield "host's share: not waiting for the card", 1 - sum(waits) / whole
    seconds: Counter[str] = Counter()
    for name, start, stop in events:
        seconds[name] += cupy.cuda.get_elapsed_time(start, stop) / 1000
    yield "share in our kernels and factors", seconds.total() / whole
    for name, total in seconds.most_common(_SLOWEST):
        yield f"`{name}`, ms", 1000 * total
        yield f"`{name}`, times its roofline", total / floors[name]


def _bytes_of(argument: Any, flops: float) -> float:
    """Each array counts once. Of X, a kernel reads no more values than its cost allows for."""
    if isinstance(argument, Matrix):
        return min(argument.data.nbytes, argument.data.itemsize * flops / ELEMENT_COST)
    if isinstance(argument, tuple):
        return sum(_bytes_of(field, flops) for field in argument)
    return getattr(argument, "nbytes", 0)
