"""The kernels' sources, and the one place that launches them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from typing import Any

import numpy as np

from tarp_gpu.backends.cuda import signatures

OPTIONS = ("--std=c++17",)
REALS: dict[np.dtype, str] = {np.dtype("float32"): "float", np.dtype("float64"): "double"}
# A card that drives a display stops any launch after about 2 s. The slowest run 1e11 flops a second
# in float64, and 32 times as many in float32.
LAUNCH_FLOPS = 5e10
FLOAT32_SPEED = 32

_MAX_BLOCKS = 2**31 - 1  # CUDA's limit on a grid's first dimension


@dataclass(frozen=True)
class Kernel:
    """A function of a file. Its first parameter is the number of the launch's first block."""

    filename: str
    name: str
    real: str = ""  # its template argument, if it has one

    @property
    def expression(self) -> str:
        """Its name in C++, with any template argument."""
        return f"{self.name}<{self.real}>" if self.real else self.name

    @cached_property
    def parameters(self) -> list[signatures.Parameter]:
        """All but the first, which `launch` supplies."""
        return signatures.parse(source(self.filename), self.name, self.real)[1:]

    def constant(self, name: str) -> int:
        """A tile size from the source, so that no launch can disagree with it."""
        return _constants(self.filename)[name]

    def launch(self, blocks: int, cost: float, /, **arguments: Any) -> None:
        """Run this many blocks on the current device and stream, in as many launches as they need.

        `cost` is the most that a block does, in float64 flops or what takes as long. The arguments
        have the names that the source gives them, and are checked against their types there.
        """
        import cupy

        expected = len(self.parameters)
        if len(arguments) != expected:
            raise TypeError(f"{self.name} takes {expected} arguments, not {len(arguments)}.")
        checked = []
        for parameter in self.parameters:
            checked.append(parameter.checked(arguments[parameter.name], cupy.ndarray))

        blocks_in_time = max(1, int(LAUNCH_FLOPS // max(cost, 1)))
        blocks_per_launch = min(blocks_in_time, _MAX_BLOCKS)
        threads = self.constant("THREADS")
        for first_block in range(0, blocks, blocks_per_launch):
            grid = min(blocks_per_launch, blocks - first_block)
            compiled(self)((grid,), (threads,), (np.int64(first_block), *checked))

    def launch_teams(self, size: int, count: int, cost: float, /, **arguments: Any) -> None:
        """As `launch`, with at least `count` teams of `size` threads, each of this cost."""
        in_a_block = self.constant("THREADS") // size
        self.launch(tiles(count, in_a_block), cost * in_a_block, **arguments)

    def launch_threads(self, count: int, cost: float, /, **arguments: Any) -> None:
        self.launch_teams(1, count, cost, **arguments)

    def launch_warps(self, count: int, cost: float, /, **arguments: Any) -> None:
        self.launch_teams(self.constant("WARP"), count, cost, **arguments)


def _by_dtype(filename: str, name: str) -> dict[np.dtype, Kernel]:
    """The instances of a template."""
    return {dtype: Kernel(filename, name, real) for dtype, real in REALS.items()}


SCAN = Kernel("scan.cu", "scan")
MARK = Kernel("draw.cu", "mark")
COMPACT = Kernel("draw.cu", "compact")
LIST_MEMBERS = Kernel("draw.cu", "list_members")
GATHER = Kernel("gather.cu", "gather")
STANDARDISE = _by_dtype("gather.cu", "standardise")
PROJECT = _by_dtype("project.cu", "project")
ADD_PARTS = _by_dtype("project.cu", "add_parts")
GRAM = Kernel("products.cu", "gram")
NORMAL_EQUATIONS = Kernel("products.cu", "normal_equations")
FINISH_FACTORS = Kernel("posterior.cu", "finish_factors")
NOISE_RATES = Kernel("posterior.cu", "noise_rates")
PICK_SAMPLES = Kernel("posterior.cu", "pick_samples")
FORECAST = Kernel("posterior.cu", "forecast")
BACK_PROJECT = Kernel("back_project.cu", "back_project")
FOURTH_MOMENTS = Kernel("summaries.cu", "fourth_moments")
SKETCH = Kernel("summaries.cu", "sketch")
SQUARE = _by_dtype("products.cu", "square")
LIST_COLUMNS = _by_dtype("lists.cu", "list_columns")
LIST_DOTS = Kernel("lists.cu", "list_dots")
LIST_SUMS = Kernel("lists.cu", "list_sums")
LARGEST = Kernel("ranking.cu", "largest")
REWEIGHT = Kernel("ranking.cu", "reweight")
RESIDUALS = Kernel("ridge.cu", "residuals")
ROW_COEFFICIENTS = Kernel("ridge.cu", "row_coefficients")
PENALISE = Kernel("ridge.cu", "penalise")
CHECK_FACTORS = Kernel("ridge.cu", "check_factors")
SINGLE_EFFECTS = Kernel("single_effects.cu", "single_effects")
PACK = Kernel("calls.cu", "pack")
SPLIT_INTO_DIGITS = Kernel("calls.cu", "split_into_digits")
CALL_DOTS = Kernel("calls.cu", "call_dots")
CALL_SUMS = Kernel("calls.cu", "call_sums")
WALK = Kernel("mixture.cu", "walk")
THREE_TERMS = Kernel("lanczos.cu", "three_terms")
OVERLAPS = Kernel("lanczos.cu", "overlaps")
TAKE_OUT = Kernel("lanczos.cu", "take_out")
NORMALISE = Kernel("lanczos.cu", "normalise")
ITERATE = Kernel("lanczos.cu", "iterate")
ALL_KERNELS = (
    SCAN,
    MARK,
    COMPACT,
    LIST_MEMBERS,
    GATHER,
    *STANDARDISE.values(),
    *PROJECT.values(),
    *ADD_PARTS.values(),
    GRAM,
    NORMAL_EQUATIONS,
    FINISH_FACTORS,
    NOISE_RATES,
    PICK_SAMPLES,
    FORECAST,
    BACK_PROJECT,
    FOURTH_MOMENTS,
    SKETCH,
    *SQUARE.values(),
    *LIST_COLUMNS.values(),
    LIST_DOTS,
    LIST_SUMS,
    LARGEST,
    REWEIGHT,
    RESIDUALS,
    ROW_COEFFICIENTS,
    PENALISE,
    CHECK_FACTORS,
    SINGLE_EFFECTS,
    PACK,
    SPLIT_INTO_DIGITS,
    CALL_DOTS,
    CALL_SUMS,
    WALK,
    THREE_TERMS,
    OVERLAPS,
    TAKE_OUT,
    NORMALISE,
    ITERATE,
)


def tiles(count: Any, size: int) -> Any:
    """How many tiles of this size cover the count, which may be an array."""
    return -(-count // size)


def expressions(filename: str) -> list[str]:
    """The kernels that a file must be compiled to give."""
    return [kernel.expression for kernel in ALL_KERNELS if kernel.filename == filename]


@cache
def source(filename: str) -> str:
    """A file with its includes pasted in: CuPy's kernel cache does not notice a changed header."""
    text = files("tarp_gpu.cuda_kernels").joinpath(filename).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: source(match[1]), text, flags=re.MULTILINE)


@cache
def compiled(kernel: Kernel) -> Any:
    """CuPy compiles a file once for each device, and keeps the result on disk."""
    import cupy

    module = cupy.RawModule(
        code=source(kernel.filename),
        options=OPTIONS,
        name_expressions=expressions(kernel.filename),
    )
    return module.get_function(kernel.expression)


@cache
def _constants(filename: str) -> dict[str, int]:
    definitions = re.findall(r"constexpr int (\w+) = (\d+);", source(filename))
    return {name: int(value) for name, value in definitions}
