"""A kernel's parameters, as read from its source, and the checking of arguments against them.

CuPy checks nothing about a launch's arguments. A struct is given as a tuple of its fields, in the
source's order, and a null pointer as None.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

_DTYPES: dict[str, np.dtype] = {
    "float": np.dtype("float32"),
    "double": np.dtype("float64"),
    "int": np.dtype("int32"),
    "unsigned": np.dtype("uint32"),
    "long long": np.dtype("int64"),
    "u64": np.dtype("uint64"),
}
_ADDRESS = np.dtype("uint64")
_COMMENTS_AND_QUALIFIERS = r"//.*|\b(const|__restrict__)\b"


@dataclass(frozen=True)
class Parameter:
    """A number, a pointer, a struct, or in a struct an array of numbers."""

    name: str
    label: str  # what an error calls it
    dtype: np.dtype  # as it is passed
    is_pointer: bool = False
    target: np.dtype | None = None  # of a pointer. None is void, which takes any layout
    fields: tuple[Parameter, ...] = ()  # of a struct

    def checked(self, value: Any, array_type: type) -> Any:
        """The value as CuPy must pass it. Raises TypeError if it does not suit the parameter."""
        if self.fields:
            if len(value) != len(self.fields):
                raise TypeError(f"{self.label} has {len(self.fields)} fields, not {len(value)}.")
            members = []
            for field, member in zip(self.fields, value, strict=True):
                members.append(field.checked(member, array_type))
            return np.array([tuple(members)], self.dtype)
        if self.dtype.shape:
            if len(value) > self.dtype.shape[0]:
                raise TypeError(f"{self.label} holds {self.dtype.shape[0]}, not {len(value)}.")
            return np.pad(value, (0, self.dtype.shape[0] - len(value))).astype(self.dtype.base)
        if self.is_pointer:
            address = 0 if value is None else self._address(value, array_type)
            return np.uint64(address)
        if self.dtype.kind == "f":
            return self.dtype.type(value)
        limit = 1 << (8 * self.dtype.itemsize - 1)
        if not isinstance(value, int | np.integer) or not -limit <= value < limit:
            raise TypeError(f"{self.label} must be an integer that fits {self.dtype}: {value!r}.")
        return self.dtype.type(value)

    def _address(self, array: Any, array_type: Any) -> int:
        if not isinstance(array, array_type):
            raise TypeError(f"{self.label} must be a CuPy array, not {type(array).__name__}.")
        if self.target is not None and array.dtype != self.target:
            raise TypeError(f"{self.label} must have dtype {self.target}, not {array.dtype}.")
        if self.target is not None and not array.flags.c_contiguous:
            raise TypeError(f"{self.label} must be C-contiguous, but has strides {array.strides}.")
        return array.data.ptr


def parse(source: str, kernel: str, real: str) -> list[Parameter]:
    """All parameters of the kernel with this name, whose template argument `Real` is `real`."""
    code = re.sub(_COMMENTS_AND_QUALIFIERS, "", source)
    (signature,) = re.findall(rf"__global__ .* {kernel}\(([^)]*)\)", code)
    prefix = f"{kernel}'s argument "
    return [_parameter(code, declaration, real, prefix) for declaration in signature.split(",")]


def _parameter(code: str, declaration: str, real: str, prefix: str) -> Parameter:
    """From a declaration such as `long long* rows`. `code` defines any struct that it names."""
    *type_words, name = declaration.replace("*", " ").split()
    type_name = " ".join(type_words).replace("Real", real)
    label = prefix + name
    if "*" in declaration:
        target = None if type_name == "void" else _DTYPES[type_name]
        return Parameter(name, label, _ADDRESS, is_pointer=True, target=target)
    if array := re.fullmatch(r"(\w+)\[(\w+)\]", name):
        (length,) = re.findall(rf"constexpr int {array[2]} = (\d+);", code)
        return Parameter(array[1], label, np.dtype((_DTYPES[type_name], (int(length),))))
    if type_name in _DTYPES:
        return Parameter(name, label, _DTYPES[type_name])

    (body,) = re.findall(rf"struct {type_name} {{([^}}]*)}}", code)
    members = body.split(";")[:-1]  # nothing follows the last semicolon
    fields = tuple(_parameter(code, member, real, f"{label}.") for member in members)
    layout = np.dtype([(field.name, field.dtype) for field in fields], align=True)
    return Parameter(name, label, layout, fields=fields)
