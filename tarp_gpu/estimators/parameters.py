"""Checking constructor parameters, and turning them into the method's own types."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from sklearn import get_config
from sklearn.utils import check_random_state

from tarp_gpu.backends.base import Options
from tarp_gpu.inputs import Schema, on_host
from tarp_gpu.method.replicates.settings import Setting

RandomState: TypeAlias = "int | np.random.RandomState | np.random.Generator | None"

HYPERPARAMETERS = ("delta", "dimension", "psi", "projection", "screening", "prior_scale")


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require(valid: bool, name: str, value: object, expected: str) -> None:
    if not valid:
        raise ValueError(f"{name} must be {expected}, not {value!r}.")


def one_of(name: str, value: object, *choices: str) -> str:
    valid = isinstance(value, str) and value in choices
    require(valid, name, value, "one of " + ", ".join(map(repr, choices)))
    return str(value)


def positive_integer(name: str, value: Any) -> int:
    require(is_integer(value) and value >= 1, name, value, "an integer of at least 1")
    return int(value)


def check_level(level: Any) -> float:
    valid = is_number(level) and 0 < level < 1
    require(valid, "level", level, "between 0 and 1, such as 0.9 for a 90% interval")
    return float(level)


def pair(name: str, value: Any, valid: Callable[[Any], bool], expected: str) -> tuple[Any, Any]:
    is_pair = isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,)
    require(is_pair and all(map(valid, value)), name, value, expected)
    return value[0], value[1]


def _range(name: str, value: Any, valid: Callable[[Any], bool], each: str) -> tuple[Any, Any]:
    if valid(value):
        return value, value
    expected = f"{each}, or a pair (low, high) of them"
    low, high = pair(name, value, valid, expected)
    require(low <= high, name, value, expected)
    return low, high


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def as_setting(params: Mapping[str, Any], schema: Schema) -> Setting:
    delta, dimension, scale = params["delta"], params["dimension"], params["prior_scale"]
    valid = _is_auto(delta) or (is_number(delta) and delta >= 0)
    require(valid, "delta", delta, '"auto" or a number of at least 0')
    require(is_number(scale) and 1e-100 < scale < 1e100, "prior_scale", scale, "a positive number")
    if not _is_auto(dimension):
        each = '"auto", an integer of at least 1'
        low, high = _range("dimension", dimension, lambda m: is_integer(m) and m >= 1, each)
        dimension = int(low), int(high)
    each = "a number in (0, 0.5)"
    low, high = _range("psi", params["psi"], lambda v: is_number(v) and 0 < v < 0.5, each)
    return Setting(
        projection=one_of("projection", params["projection"], "rp", "pcr", "very_sparse"),
        delta=None if _is_auto(delta) else float(delta),
        screening=_screening(params["screening"], schema),
        dimension=None if _is_auto(dimension) else dimension,
        psi=(float(low), float(high)),
        prior_scale=float(scale),
    )


def _screening(value: Any, schema: Schema) -> str | np.ndarray:
    if isinstance(value, str):
        return one_of("screening", value, "correlation", "holp", "reweighted")
    p = schema.n_features_in
    expected = f'"correlation", "holp", "reweighted" or {p} utilities, one for each column'
    try:
        utilities = np.asarray(on_host(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"screening must be {expected}, not {value!r}.") from error
    if utilities.shape != (p,):
        raise ValueError(f"screening must be {expected}, but has shape {utilities.shape}.")
    if not np.isfinite(utilities).all():
        column = int(np.argmin(np.isfinite(utilities)))
        raise ValueError(f"screening has the utility {utilities[column]} for column {column}.")
    utilities = utilities[schema.screened] if schema.covariate_columns else utilities
    if not utilities.any():
        raise ValueError("screening's utilities are all 0, so no column could be kept.")
    return np.abs(utilities) if utilities.min() < 0 else utilities


def as_options(backend: object, precision: object, n_jobs: Any) -> Options:
    valid = n_jobs is None or (is_integer(n_jobs) and n_jobs != 0)
    require(valid, "n_jobs", n_jobs, "None or a non-zero integer")
    return Options(
        one_of("backend", backend, "auto", "numpy", "cuda"),
        one_of("precision", precision, "auto", "float32", "float64"),
        n_jobs,
        max(1, int(min(get_config()["working_memory"] * 2**20, 2**62))),
    )


def as_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**63, dtype=np.int64))
    valid = is_integer(random_state) and 0 <= random_state < 2**64
    require(valid, "random_state", random_state, "None, an integer >= 0, RandomState or Generator")
    return int(random_state)
