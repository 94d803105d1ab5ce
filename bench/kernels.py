"""What the compiler makes of each kernel, and the work it must do. Nothing here is a timing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bench.compiler import compile_kernel, inner_loop, occupancy_sm86
from bench.report import table
from bench.speed import CASES, cases
from bench.timing import replicate_sizes
from tarp_gpu.backends.cuda.kernels import ALL_KERNELS, ELEMENT_TYPES, Kernel, project_kernel

_BYTES = {name: dtype.itemsize for dtype, name in ELEMENT_TYPES.items()}


def _threads(kernel: Kernel) -> int:
    sides = {"scan": ("SIDE", "LANES"), "back_project": ("COLUMNS", "WARP")}
    return int(np.prod([kernel.constant(name) for name in sides.get(kernel.name, ["THREADS"])]))


def _rows(quick: bool) -> Iterator[list[object]]:
    (case,) = cases({"medium": CASES["medium"]}, "numpy", quick)
    model, (n, p) = case.model().fit(case.X, case.y), case.X.shape
    (dims, kept), width = replicate_sizes(model), len(model._ensemble.kept.columns)
    words = -(-len(dims) // 32)
    for kernel in ALL_KERNELS[-2:] if quick else ALL_KERNELS:
        size = _BYTES[kernel.template[0]] if kernel.template else 8
        # Reads and writes of global memory, before any cache.
        moved, flops = {
            "scan": (p * (n * size + 24 + 4 * words), 8 * n * p),
            "draw": (p * (8 + 8 * words), 0),
            "project": (
                n * (size * np.ceil(dims / 64) @ kept + 16 * dims.sum()),
                2 * n * dims @ kept,
            ),
            "back_project": (width * (24 + 4 * words) + 8 * dims @ kept, 2 * dims @ kept),
        }[kernel.name]
        built = compile_kernel(kernel, 86)
        resources = built.registers, built.shared_bytes, built.spilled_bytes
        occupancy = f"{occupancy_sm86(built, _threads(kernel)):.0%}"
        work = f"{moved / 1e6:,.0f}", f"{flops / 1e6:,.0f}"
        yield [f"`{kernel.expression}`", *resources, occupancy, *work]


def main(backend: str, quick: bool) -> None:
    header = ["kernel", "registers", "shared bytes", "spills", "occupancy", "MB", "Mflop"]
    table("Compiled for sm_86, with the work of the medium case", header, _rows(quick))
    loop = inner_loop(compile_kernel(project_kernel(np.dtype("float32")), 86))
    rows = ([name, count, f"{count / loop.total():.1%}"] for name, count in loop.most_common(6))
    table(f"The {loop.total()} instructions of project<float>'s loop", ["", "count", "share"], rows)
