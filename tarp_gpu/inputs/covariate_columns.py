"""The parameter `covariate_columns`: finding those columns in X, and taking them out of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.inputs.arranging import Arranged
from tarp_gpu.inputs.data_frames import is_numeric, take_columns
from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.fields import Field, read_field
from tarp_gpu.inputs.matrices import as_source
from tarp_gpu.inputs.spelling import spell
from tarp_gpu.messages import examples
from tarp_gpu.sources.base import Source, find_gaps


@dataclass(frozen=True)
class DividedX:
    source: Source  # the columns to screen
    covariates: Field | None  # the others, if there are any


def find_covariate_columns(wanted: Any, names: np.ndarray | None, p: int) -> np.ndarray:
    """Their positions in X, in the order given.

    `wanted` is None, a name or position, a list of those, a slice, or a mask of p booleans.
    """
    if wanted is None:
        return np.empty(0, dtype=np.intp)
    keys = _as_keys(wanted, p)
    positions = np.array([_find_column(key, names, p) for key in keys], dtype=np.intp)
    if len(set(positions)) < len(positions):
        raise ValueError(f"covariate_columns names a column twice: {examples(keys, 20)}.")
    if len(positions) == p:
        raise ValueError(
            f"covariate_columns takes all {p} feature(s) of X: none is left to screen."
        )
    return positions


def _as_keys(wanted: Any, p: int) -> list[Any]:
    """A list of names and positions."""
    if isinstance(wanted, slice):
        return list(range(p)[wanted])
    keys: list[Any] = [wanted] if np.isscalar(wanted) else list(on_host(wanted))
    is_mask = len(keys) == p and all(isinstance(key, bool | np.bool_) for key in keys)
    if is_mask:
        return list(np.flatnonzero(keys))
    return keys


def _find_column(key: Any, names: np.ndarray | None, p: int) -> int:
    if isinstance(key, str):
        return _find_name(key, names)
    is_integer = isinstance(key, int | np.integer) and not isinstance(key, bool)
    if not is_integer or not -p <= key < p:
        raise ValueError(
            f"covariate_columns must hold names, or positions below {p}, but has {spell(key)}."
        )
    return int(key) % p


def _find_name(name: str, names: np.ndarray | None) -> int:
    if names is None:
        raise ValueError(
            f"covariate_columns has the name {name!r}, but X has no column names. Give "
            'positions, or in a pipeline call set_output(transform="pandas").'
        )
    matches = np.flatnonzero(names == name)
    if len(matches) != 1:
        raise ValueError(
            f"covariate_columns has {name!r}, but X has {len(matches) or 'no'} columns of that "
            f"name. It has {examples(names)}."
        )
    return int(matches[0])


def take_out_covariates(
    matrix: Any, positions: np.ndarray, names: np.ndarray | None, impute: bool
) -> DividedX:
    """Divide what `read_matrix` gave into the columns at `positions` and a source of the rest."""
    if not len(positions):
        return DividedX(source=as_source(matrix, impute), covariates=None)

    screened = np.delete(np.arange(matrix.shape[1]), positions)
    # The covariates of a data frame or an array of objects may be text, which no source can hold.
    if hasattr(matrix, "dtypes"):
        values = take_columns(matrix, positions.tolist())
        source = _source_of_frame_columns(matrix, screened, impute)
    elif isinstance(matrix, np.ndarray) and matrix.dtype == object:
        values = matrix[:, positions]
        source = as_source(matrix[:, screened], impute)
    else:
        whole = as_source(matrix, impute)
        values = _read_columns(whole, positions)
        source = whole.subset(screened)

    labels = positions if names is None else names[positions]
    # These rows are those of X, so they need no row labels to be joined by.
    covariates = replace(read_field("X", values), labels=None, columns=labels)
    return DividedX(source=source, covariates=covariates)


def take_out_by_name(
    matrix: Any, places: np.ndarray, positions: np.ndarray, names: np.ndarray, impute: bool
) -> DividedX:
    """The same, where the fitted column j, of these `names`, is at `places[j]`, or absent at -1."""
    absent_covariates = names[positions[places[positions] < 0]]
    if len(absent_covariates):
        raise ValueError(f"X lacks the covariate(s) {examples(absent_covariates)}.")
    screened = np.delete(places, positions)
    if (screened < 0).all():
        raise ValueError(f"X has none of the features {examples(np.delete(names, positions))}.")

    # Columns that the model does not know may hold anything, so they go first.
    used = np.sort(places[places >= 0])
    if len(used) < matrix.shape[1]:
        matrix = with_only(matrix, used, impute)
    used_names = names[np.argsort(places)][-len(used) :]
    covariates = np.searchsorted(used, places[positions])
    divided = take_out_covariates(matrix, covariates, used_names, impute)

    remaining = np.delete(used, covariates)
    order = np.where(screened < 0, -1, np.searchsorted(remaining, screened))
    if np.array_equal(order, np.arange(len(order))):
        return divided
    return replace(divided, source=Arranged(divided.source, order, impute))


def with_only(matrix: Any, columns: np.ndarray, impute: bool) -> Any:
    if hasattr(matrix, "dtypes"):
        return take_columns(matrix, columns.tolist())
    if isinstance(matrix, np.ndarray) and matrix.dtype == object:
        return matrix[:, columns]
    return as_source(matrix, impute).subset(columns)


def _read_columns(source: Source, positions: np.ndarray) -> np.ma.MaskedArray:
    """(n, len(positions)) on the host, with the gaps masked."""
    order = np.argsort(positions)  # a source reads columns only in increasing order
    values = on_host(source.read(positions[order]))
    values = values[:, np.argsort(order)]
    return np.ma.masked_array(values, mask=find_gaps(values) & source.gaps)


def _source_of_frame_columns(frame: Any, columns: np.ndarray, impute: bool) -> Source:
    """Avoids a copy where pandas gives a view: of a slice, and of a whole frame of one dtype."""
    start = int(columns[0])
    stop = int(columns[-1]) + 1
    if stop - start == len(columns):
        return as_source(take_columns(frame, slice(start, stop)), impute)
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and is_numeric(dtypes.pop()):
        return as_source(frame, impute).subset(columns)
    return as_source(take_columns(frame, columns.tolist()), impute)
