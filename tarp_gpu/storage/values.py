"""Users' own values, such as parameters and class labels, as JSON values and arrays.

JSON's values and arrays of numbers or text stand for themselves. Anything else is
{its kind: its content}. The kinds are part of the format: `_take_apart` chooses one, and
`_BUILDERS` has its inverse.
"""

from __future__ import annotations

import datetime
import inspect
from collections.abc import Callable, Mapping
from decimal import Decimal
from enum import Enum
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from sklearn import model_selection

from tarp_gpu.inputs.devices import is_a, on_host
from tarp_gpu.sources.arrays import is_device_array
from tarp_gpu.storage.documents import ARRAY_KINDS

# A file may name only these classes, so that loading it runs no code of the file's choosing.
_SPLITTERS = {
    name: getattr(model_selection, name)
    for name in model_selection.__all__
    if name.endswith(("Fold", "Split", "Out")) and not name.startswith("Base")
}
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}


class UnsavableError(TypeError):
    """A value cannot be stored without its code."""


class _Parts(NamedTuple):
    kind: str  # a key of `_BUILDERS`
    content: Any  # simpler values, which are encoded in their turn


def encode(value: Any) -> Any:
    """`value` as JSON values and arrays. Raises UnsavableError if any part of it is code."""
    # NumPy's dates and durations would lose their unit as Python values.
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if value is None:
        return None
    if isinstance(value, int | float | str) and not isinstance(value, Enum):
        return value
    if isinstance(value, list):
        return [encode(element) for element in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
        return np.asarray(value)
    parts = _take_apart(value)
    return {parts.kind: encode(parts.content)}


def _take_apart(value: Any) -> _Parts:
    if isinstance(value, Mapping):
        return _Parts("dict", [[key, entry] for key, entry in value.items()])
    if isinstance(value, tuple | range):
        return _Parts("tuple", list(value))
    if isinstance(value, Enum) and isinstance(value, int | float | str):
        return _Parts("scalar", np.array(value.value))
    if isinstance(value, np.generic):
        return _Parts("scalar", np.array(value))
    if isinstance(value, np.ndarray):
        return _Parts("objects", value.tolist())
    if isinstance(value, bytes):
        return _Parts("bytes", value.hex())
    if isinstance(value, Decimal):
        return _Parts("decimal", str(value))
    if is_a(value, "pandas", "Interval"):
        return _Parts("interval", [value.left, value.right, value.closed])
    if is_a(value, "pandas", "Timestamp"):
        return _Parts("timestamp", value.isoformat())
    if type(value) is datetime.date:
        return _Parts("date", value.isoformat())
    if type(value) is datetime.datetime:
        return _Parts("datetime", value.isoformat())
    if isinstance(value, np.random.RandomState):
        return _Parts("random_state", value.get_state(legacy=False))
    if isinstance(value, np.random.Generator):
        return _Parts("generator", value.bit_generator.state)
    if isinstance(value, model_selection.ParameterGrid):
        return _Parts("tuple", list(value.param_grid))
    if type(value) in _SPLITTERS.values():
        return _Parts("splitter", [type(value).__name__, _splitter_arguments(value)])
    if is_device_array(value) or hasattr(value, "__array__"):
        return _Parts("values", np.asarray(on_host(value)))
    raise UnsavableError(f"a {type(value).__name__} cannot be stored without its code")


def _splitter_arguments(splitter: Any) -> dict[str, Any]:
    """What it was made with. A repeated splitter keeps some of its arguments in `cvargs`."""
    attributes = vars(splitter) | getattr(splitter, "cvargs", {})
    names = inspect.signature(type(splitter)).parameters
    return {name: attributes[name] for name in names}


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return [decode(element) for element in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    build = _BUILDERS[kind]
    return build(decode(content))


def _build_bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    bit_generator = _BIT_GENERATORS[state["bit_generator"]]()
    bit_generator.state = state
    return bit_generator


def _build_generator(state: dict[str, Any]) -> np.random.Generator:
    return np.random.Generator(_build_bit_generator(state))


def _build_random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_build_bit_generator(state))
    random_state.set_state(state)  # it also holds a spare normal draw, which the bits do not
    return random_state


def _build_objects(elements: list[Any]) -> np.ndarray:
    is_table = len(elements) > 0 and all(isinstance(row, list) for row in elements)
    if is_table:
        return np.array(elements, dtype=object)
    return np.fromiter(elements, dtype=object, count=len(elements))  # a tuple stays one label


def _build_scalar(array: np.ndarray) -> Any:
    return array[()]


def _build_splitter(content: list[Any]) -> Any:
    class_name, arguments = content
    return _SPLITTERS[class_name](**arguments)


def _build_interval(content: list[Any]) -> Any:
    left, right, closed = content
    return import_module("pandas").Interval(left, right, closed)


def _build_timestamp(text: str) -> Any:
    return import_module("pandas").Timestamp(text)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "decimal": Decimal,
    "dict": dict,
    "generator": _build_generator,
    "interval": _build_interval,
    "objects": _build_objects,
    "random_state": _build_random_state,
    "scalar": _build_scalar,
    "splitter": _build_splitter,
    "timestamp": _build_timestamp,
    "tuple": tuple,
    "values": np.asarray,
}
