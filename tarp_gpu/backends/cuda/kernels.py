"""The kernels' sources, and the one place that launches them.

CuPy checks nothing about a launch's arguments, so each is checked here against the signature
in the source.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from numbers import Integral
from typing import Any

import numpy as np

OPTIONS = ("--std=c++17",)
ELEMENT_TYPES: dict[np.dtype, str] = {
    np.dtype("float32"): "float",
    np.dtype("float64"): "double",
    np.dtype("int8"): "signed char",
}

_DTYPES: dict[str, np.dtype] = {name: dtype for dtype, name in ELEMENT_TYPES.items()} | {
    "int": np.dtype("int32"),
    "unsigned": np.dtype("uint32"),
    "long long": np.dtype("int64"),
    "u64": np.dtype("uint64"),
}
_MAX_BLOCKS = 2**31 - 1


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: np.dtype
    is_array: bool


@dataclass(frozen=True)
class Kernel:
    """The function `name` of `name.cu`. Its first template argument, if any, is an element type."""

    name: str
    template: tuple[str, ...] = ()

    @property
    def expression(self) -> str:
        return f"{self.name}<{', '.join(self.template)}>" if self.template else self.name

    def constant(self, name: str) -> int:
        """A tile size from the source, so that no launch can disagree with it."""
        (value,) = re.findall(rf"constexpr int {name} = (\d+);", source(f"{self.name}.cu"))
        return int(value)

    def launch(self, blocks: int, threads: int, *arguments: Any) -> None:
        """Run on the current device and stream."""
        import cupy

        parameters = _parameters(self)
        if len(arguments) != len(parameters):
            raise TypeError(f"{self.name} takes {len(parameters)} arguments, not {len(arguments)}.")
        pairs = zip(parameters, arguments, strict=True)
        checked = tuple(self._checked(cupy, parameter, value) for parameter, value in pairs)
        if not 0 <= blocks <= _MAX_BLOCKS:
            raise ValueError(f"{self.name} cannot be launched with {blocks} blocks.")
        if blocks:  # CuPy would run one block for zero
            compiled(self)((blocks,), (threads,), checked)

    def _checked(self, cupy: Any, parameter: Parameter, value: Any) -> Any:
        label, dtype = f"{self.name}'s argument {parameter.name}", parameter.dtype
        if not parameter.is_array:
            limits = np.iinfo(dtype)
            if not isinstance(value, Integral) or not limits.min <= int(value) <= limits.max:
                raise TypeError(f"{label} must be an integer that fits {dtype}, not {value!r}.")
            return dtype.type(value)
        if not isinstance(value, cupy.ndarray):
            raise TypeError(f"{label} must be a CuPy array, not {type(value).__name__}.")
        if value.dtype != dtype:
            raise TypeError(f"{label} must have dtype {dtype}, not {value.dtype}.")
        if not value.flags.c_contiguous:
            raise TypeError(f"{label} must be C-contiguous, but has strides {value.strides}.")
        return value


def scan_kernel(dtype: np.dtype, column_major: bool) -> Kernel:
    return Kernel("scan", (ELEMENT_TYPES[dtype], str(column_major).lower()))


def project_kernel(dtype: np.dtype) -> Kernel:
    return Kernel("project", (ELEMENT_TYPES[dtype],))


DRAW, BACK_PROJECT = Kernel("draw"), Kernel("back_project")
ALL_KERNELS = (
    *(scan_kernel(dtype, layout) for dtype in ELEMENT_TYPES for layout in (False, True)),
    DRAW,
    *(project_kernel(dtype) for dtype in ELEMENT_TYPES if dtype.kind == "f"),
    BACK_PROJECT,
)


@cache
def source(filename: str) -> str:
    """A file with its includes pasted in: CuPy's kernel cache does not notice a changed header."""
    text = files("tarp_gpu.cuda_kernels").joinpath(filename).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda found: source(found[1]), text, flags=re.MULTILINE)


@cache
def compiled(kernel: Kernel) -> Any:
    import cupy

    code, name = source(f"{kernel.name}.cu"), kernel.expression
    return cupy.RawModule(code=code, options=OPTIONS, name_expressions=[name]).get_function(name)


@cache
def _parameters(kernel: Kernel) -> list[Parameter]:
    code = re.sub(r"//.*|\b(const|__restrict__)\b", "", source(f"{kernel.name}.cu"))
    (declarations,) = re.findall(rf"__global__ .* {kernel.name}\(([^)]*)\)", code)
    parameters = []
    for declaration in declarations.split(","):
        *words, name = declaration.replace("*", " ").split()
        dtype = _DTYPES[kernel.template[0] if words in (["T"], ["Real"]) else " ".join(words)]
        parameters.append(Parameter(name, dtype, "*" in declaration))
    return parameters
