"""Bringing results to the host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.sources.arrays import is_device_array
from tarp_gpu.sources.base import Array

Tree = TypeVar("Tree")


def to_host(backend: Backend, tree: Tree) -> Tree:
    """Arrays, or lists, tuples, dicts and records of them, on the host. All share one wait."""
    if backend.xp is np:
        return tree
    on_device: dict[int, Array] = {}
    _convert(tree, lambda array: on_device.setdefault(id(array), array))
    if not on_device:
        return tree
    copies = backend.download(list(on_device.values()))
    copy_of = dict(zip(on_device, copies, strict=True))
    return _convert(tree, lambda array: copy_of[id(array)])


def _convert(value: Any, move: Callable[[Array], Array]) -> Any:
    """`value` with each device array moved. A dataclass that holds none is returned itself."""
    if is_device_array(value):
        return move(value)
    if isinstance(value, tuple) and hasattr(value, "_make"):  # a NamedTuple
        return value._make(_convert(item, move) for item in value)
    if isinstance(value, list | tuple):
        return type(value)(_convert(item, move) for item in value)
    if isinstance(value, dict):
        return {key: _convert(item, move) for key, item in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        moved = {field.name: _convert(getattr(value, field.name), move) for field in fields(value)}
        if any(new is not getattr(value, name) for name, new in moved.items()):
            return replace(value, **moved)
    return value
