"""Checking constructor parameters, and turning them into the method's own types."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from sklearn import get_config
from sklearn.utils import check_random_state

from tarp_gpu.backends.base import Options
from tarp_gpu.inputs import Schema, on_host
from tarp_gpu.method.replicates.settings import Setting

RandomState: TypeAlias = "int | np.random.RandomState | np.random.Generator | None"

# The parameters that a grid may vary.
HYPERPARAMETERS = ("delta", "dimension", "psi", "projection", "screening", "prior_scale")

# Between these, the square of a prior's scale and its inverse are far inside float64's range.
_SMALLEST_SCALE = 1e-100
_LARGEST_SCALE = 1e100

_MIB = 2**20  # the unit of scikit-learn's `working_memory`
_LARGEST_BUDGET = 2**62  # bytes: `working_memory` may be infinite, and the budget is an int64

_SEED_LIMIT = 2**64  # the random stream's seed has 64 bits
_DRAWN_SEED_LIMIT = 2**63  # a seed from the user's generator is drawn as an int64


def is_integer(value: object) -> bool:
    """True and False do not count."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    """Whether it is real and finite. True and False do not count."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_positive_integer(value: Any) -> bool:
    return is_integer(value) and value >= 1


def is_positive_number(value: Any) -> bool:
    return is_number(value) and value > 0


def require(valid: bool, name: str, value: object, expected: str) -> None:
    """Refuse a parameter that is not valid. `expected` completes "name must be"."""
    if not valid:
        raise ValueError(f"{name} must be {expected}, not {value!r}.")


def one_of(name: str, value: object, *choices: str) -> str:
    valid = isinstance(value, str) and value in choices
    listed = ", ".join(repr(choice) for choice in choices)
    require(valid, name, value, f"one of {listed}")
    return str(value)


def positive_integer(name: str, value: Any) -> int:
    require(is_positive_integer(value), name, value, "an integer of at least 1")
    return int(value)


def check_level(level: Any) -> float:
    valid = is_number(level) and 0 < level < 1
    require(valid, "level", level, "between 0 and 1, such as 0.9 for a 90% interval")
    return float(level)


def pair(name: str, value: Any, is_valid: Callable[[Any], bool], expected: str) -> tuple[Any, Any]:
    """The two entries of a tuple, list or array, which must both be valid."""
    is_pair = isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,)
    valid = is_pair and all(is_valid(entry) for entry in value)
    require(valid, name, value, expected)
    return value[0], value[1]


def changed(estimator: Any, names: Collection[str]) -> list[str]:
    """Those of these parameters that the estimator has, and that are not at their defaults."""
    return [
        field.name
        for field in fields(estimator)
        if field.name in names and not _is_default(getattr(estimator, field.name), field.default)
    ]


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(default, tuple):
        return isinstance(value, tuple | list | np.ndarray) and np.array_equal(value, default)
    return isinstance(value, str | Real) and bool(value == default)


def as_setting(params: Mapping[str, Any], schema: Schema) -> Setting:
    """The `HYPERPARAMETERS`, checked. Those that are "auto" become None."""
    return Setting(
        delta=_delta(params["delta"]),
        prior_scale=_prior_scale(params["prior_scale"]),
        dimension=_dimension(params["dimension"]),
        psi=_psi(params["psi"]),
        projection=one_of("projection", params["projection"], "rp", "pcr", "very_sparse"),
        screening=_screening(params["screening"], schema),
    )


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _delta(value: Any) -> float | None:
    if _is_auto(value):
        return None
    require(is_number(value) and value >= 0, "delta", value, '"auto" or a number of at least 0')
    return float(value)


def _prior_scale(value: Any) -> float:
    valid = is_number(value) and _SMALLEST_SCALE < value < _LARGEST_SCALE
    require(valid, "prior_scale", value, "a positive number")
    return float(value)


def _dimension(value: Any) -> tuple[int, int] | None:
    if _is_auto(value):
        return None
    low, high = _range("dimension", value, is_positive_integer, '"auto", an integer of at least 1')
    return int(low), int(high)


def _psi(value: Any) -> tuple[float, float]:
    def is_valid(psi: Any) -> bool:
        return is_number(psi) and 0 < psi < 0.5

    low, high = _range("psi", value, is_valid, "a number in (0, 0.5)")
    return float(low), float(high)


def _range(
    name: str, value: Any, is_valid: Callable[[Any], bool], expected_alone: str
) -> tuple[Any, Any]:
    """The ends of a pair (low, high). A single value is both of them."""
    if is_valid(value):
        return value, value
    expected = f"{expected_alone}, or a pair (low, high) of them"
    low, high = pair(name, value, is_valid, expected)
    require(low <= high, name, value, expected)
    return low, high


def _screening(value: Any, schema: Schema) -> str | np.ndarray:
    """The name of a utility, or the sizes of the user's own for the screened columns."""
    if isinstance(value, str):
        return one_of("screening", value, "correlation", "holp", "reweighted")
    utilities = _utilities(value, schema.n_features_in)
    if schema.covariate_columns:
        utilities = utilities[schema.screened]
    if not utilities.any():
        raise ValueError("screening's utilities are all 0, so no column could be kept.")
    # Without a copy if possible: cells that have the same array share one screen.
    return np.abs(utilities) if utilities.min() < 0 else utilities


def _utilities(value: Any, p: int) -> np.ndarray:
    """(p,) finite floats on the host."""
    expected = f'"correlation", "holp", "reweighted" or {p} utilities, one for each column'
    try:
        utilities = np.asarray(on_host(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"screening must be {expected}, not {value!r}.") from error
    if utilities.shape != (p,):
        raise ValueError(f"screening must be {expected}, but has shape {utilities.shape}.")
    is_finite = np.isfinite(utilities)
    if not is_finite.all():
        column = int(is_finite.argmin())
        raise ValueError(f"screening has the utility {utilities[column]} for column {column}.")
    return utilities


def as_options(backend: object, precision: object, n_jobs: Any) -> Options:
    """How to compute, with scikit-learn's `working_memory` as the budget."""
    valid = n_jobs is None or (is_integer(n_jobs) and n_jobs != 0)
    require(valid, "n_jobs", n_jobs, "None or a non-zero integer")
    return Options(
        backend=one_of("backend", backend, "auto", "numpy", "cuda"),
        precision=one_of("precision", precision, "auto", "float32", "float64"),
        n_jobs=n_jobs,
        host_budget=_working_memory_bytes(),
    )


def _working_memory_bytes() -> int:
    nbytes = min(get_config()["working_memory"] * _MIB, _LARGEST_BUDGET)
    return max(1, int(nbytes))


def as_seed(random_state: Any) -> int:
    """The seed of the random stream: an integer as it is, or else one draw from a generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(_DRAWN_SEED_LIMIT))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        generator = check_random_state(random_state)
        return int(generator.randint(_DRAWN_SEED_LIMIT, dtype=np.int64))
    valid = is_integer(random_state) and 0 <= random_state < _SEED_LIMIT
    require(valid, "random_state", random_state, "None, an integer >= 0, RandomState or Generator")
    return int(random_state)
