"""Users' X: checked, and wrapped as a source without being copied."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from tarp_gpu.inputs.devices import adopt, is_a, is_dask, is_device_sparse, on_host
from tarp_gpu.inputs.fields import Field, is_missing, is_numeric, read_field, take_columns
from tarp_gpu.inputs.names import is_anndata, spell
from tarp_gpu.messages import examples
from tarp_gpu.readers.frames import Frame
from tarp_gpu.runtime.limits import usable_memory
from tarp_gpu.sources.arrays import Dense, DeviceSparse, Sparse, Stored, is_device_array, unmask
from tarp_gpu.sources.base import Source, find_gaps
from tarp_gpu.sources.shards import Sharded


@dataclass(frozen=True)
class Divided:
    """X, with the columns that are covariates taken out."""

    source: Source
    covariates: Field | None


def unwrap(X: Any) -> Any:
    """The matrix inside a labelled X, in a form that has a shape."""
    if isinstance(X, Frame):
        return unwrap(X.values)
    if is_anndata(X):
        return _of_anndata(X)
    X = adopt(X)
    if isinstance(X, Source) or (hasattr(X, "dtypes") and hasattr(X, "columns")):
        return X
    if is_device_array(X) or is_device_sparse(X) or is_dask(X):
        if X.ndim != 2 or X.dtype.kind not in "biuf":
            raise ValueError(f"X must be a 2D array of real numbers, not {X.dtype} {X.shape}.")
        if np.isnan(X.shape).any():
            raise ValueError("X has unknown chunk sizes. Call X.compute_chunk_sizes() first.")
        return X
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        X = np.ma.stack(X)
    # Objects wait until the covariates, which may be text, have been taken out.
    return X if isinstance(X, np.ndarray) and X.ndim == 2 else _as_array(X)


def _of_anndata(data: Any) -> Any:
    X = data.X
    if X is None:
        raise ValueError(f"This AnnData has no X. Its layers are: {examples(data.layers)}.")
    if hasattr(X, "to_memory"):  # Backed and sparse: it is small, and usually stored by rows.
        return X.to_memory()
    is_stored = is_a(X, "h5py", "Dataset") or is_a(X, "zarr", "Array")
    return Stored(X) if is_stored else unwrap(X)


def as_source(X: Any, impute: bool) -> Source:
    """Of an X that has been unwrapped."""
    if isinstance(X, Stored):
        return Stored(X.array, impute and X.dtype.kind == "f")
    if isinstance(X, Source):
        return X
    if is_dask(X):
        return Sharded(X, impute).held(usable_memory())
    if is_device_sparse(X):
        return DeviceSparse(X.get(), impute and X.dtype.kind == "f")
    array = X if is_device_array(X) else _as_array(X)
    return (Sparse if sparse.issparse(array) else Dense)(array, impute and array.dtype.kind == "f")


def _as_array(table: Any) -> Any:
    table = unmask(table)
    if type(table) is np.ndarray and table.ndim == 2 and table.dtype.kind in "biuf":
        return table
    _reject_text_columns(table)
    if hasattr(table, "iloc") and any(dtype == object for dtype in set(table.dtypes)):  # noqa: E721
        table = table.to_numpy()
    if isinstance(table, np.ndarray) and table.dtype == object:
        table = np.where(is_missing(table), np.nan, table)
    array = check_array(
        table,
        accept_sparse=True,
        ensure_all_finite=False,
        ensure_min_samples=0,
        ensure_min_features=0,
        input_name="X",
    )
    if array.dtype.kind == "O":
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"X must hold numbers, but has dtype {array.dtype}.")
    return array


def _reject_text_columns(table: Any) -> None:
    if not (hasattr(table, "columns") and hasattr(table, "dtypes")):
        return
    dtypes = list(table.dtypes)
    doubtful = {dtype for dtype in set(dtypes) if not is_numeric(dtype)}
    suspects = [j for j, dtype in enumerate(dtypes) if dtype in doubtful] if doubtful else []
    if bad := [table.columns[j] for j in suspects if not _holds_numbers(take_columns(table, j))]:
        raise ValueError(
            f"X has {len(bad)} column(s) that are not numbers: {examples(bad)}. "
            "Drop or encode them, or name them in covariate_columns."
        )


def _holds_numbers(column: Any) -> bool:
    kinds = int | float | np.number | np.bool_
    return all(isinstance(v, kinds) or v is None or type(v).__name__ == "NAType" for v in column)


def find_columns(wanted: Any, names: np.ndarray | None, p: int) -> np.ndarray:
    """The positions in X of `covariate_columns`, in the order given."""
    if wanted is None:
        return np.empty(0, dtype=np.intp)
    if isinstance(wanted, slice):
        wanted = range(p)[wanted]
    wanted = [wanted] if np.isscalar(wanted) else list(on_host(wanted))
    if len(wanted) == p and all(isinstance(key, bool | np.bool_) for key in wanted):
        wanted = list(np.flatnonzero(wanted))
    positions = np.array([_find_column(key, names, p) for key in wanted], dtype=np.intp)
    if len(set(positions)) < len(positions):
        raise ValueError(f"covariate_columns names a column twice: {examples(wanted, 20)}.")
    if len(positions) == p > 0:
        raise ValueError(
            f"covariate_columns takes all {p} feature(s) of X: none is left to screen."
        )
    return positions


def _find_column(key: Any, names: np.ndarray | None, p: int) -> int:
    if isinstance(key, str):
        if names is None:
            raise ValueError(
                f"covariate_columns has the name {key!r}, but X has no column names. Give "
                'positions, or in a pipeline call set_output(transform="pandas").'
            )
        found = np.flatnonzero(names == key)
        if len(found) != 1:
            raise ValueError(
                f"covariate_columns has {key!r}, but X has {len(found) or 'no'} columns of that "
                f"name. It has {examples(names)}."
            )
        return int(found[0])
    if isinstance(key, bool) or not isinstance(key, int | np.integer) or not -p <= key < p:
        raise ValueError(
            f"covariate_columns must hold names, or positions below {p}, but has {spell(key)}."
        )
    return int(key) % p


def divide(X: Any, positions: np.ndarray, names: np.ndarray | None, impute: bool) -> Divided:
    """Of an X that has been unwrapped."""
    if not len(positions):
        return Divided(as_source(X, impute), None)
    others = np.delete(np.arange(X.shape[1]), positions)
    if hasattr(X, "dtypes"):
        taken, source = take_columns(X, positions.tolist()), _other_columns(X, others, impute)
    elif isinstance(X, np.ndarray) and X.dtype == object:
        taken, source = X[:, positions], as_source(X[:, others], impute)
    else:
        whole, order = as_source(X, impute), np.argsort(positions)
        taken = on_host(whole.read(positions[order]))[:, np.argsort(order)]
        taken = np.ma.masked_array(taken, find_gaps(taken) & whole.gaps)
        source = whole.subset(others)
    columns = positions if names is None else names[positions]
    return Divided(source, replace(read_field("X", taken), labels=None, columns=columns))


def _other_columns(frame: Any, columns: np.ndarray, impute: bool) -> Source:
    """pandas gives a view of a slice, and of a whole frame that has one type."""
    first, last = int(columns[0]), int(columns[-1])
    if last - first + 1 == len(columns):
        return as_source(take_columns(frame, slice(first, last + 1)), impute)
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and is_numeric(dtypes.pop()):
        return as_source(frame, impute).subset(columns)
    return as_source(take_columns(frame, columns.tolist()), impute)
