"""Users' X: checked, and wrapped as a source without being copied.

`read_matrix` finds the matrix inside whatever was passed. Once any covariates have been taken out
of it, `as_source` picks its kind of source.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from tarp_gpu.inputs.data_frames import is_data_frame, is_numeric, take_columns
from tarp_gpu.inputs.devices import adopt, is_a, is_anndata, is_dask, is_device_sparse
from tarp_gpu.inputs.fields import is_missing
from tarp_gpu.messages import examples
from tarp_gpu.readers.frames import Frame
from tarp_gpu.runtime.limits import usable_memory
from tarp_gpu.sources.arrays import Dense, DeviceSparse, Sparse, Stored, is_device_array, unmask
from tarp_gpu.sources.base import Source
from tarp_gpu.sources.shards import Sharded

_REAL_KINDS = "biuf"  # NumPy's kinds of dtype: boolean, signed, unsigned and floating


def read_matrix(X: Any) -> Any:
    """The matrix inside X, in a form that has a shape (n, p), with n and p at least 1."""
    matrix = _unwrap(X)
    if 0 in matrix.shape:
        n, p = matrix.shape
        lack = f"{p} feature(s)" if n else "no rows: 0 sample(s)"
        raise ValueError(f"X has {lack} (shape={matrix.shape}) while a minimum of 1 is required.")
    return matrix


def _unwrap(X: Any) -> Any:
    if isinstance(X, Frame):
        return _unwrap(X.values)
    if is_anndata(X):
        return _unwrap_anndata(X)
    X = adopt(X)
    if isinstance(X, Source) or is_data_frame(X):
        return X
    if is_device_array(X) or is_device_sparse(X) or is_dask(X):
        _check_without_reading(X)
        return X
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        X = np.ma.stack(X)
    if isinstance(X, np.ndarray) and X.ndim == 2:
        # Objects are not converted until the covariates, which may be text, have been taken out.
        return X
    return _as_real_array(X)


def _unwrap_anndata(annotated: Any) -> Any:
    X = annotated.X
    if X is None:
        raise ValueError(f"This AnnData has no X. Its layers are: {examples(annotated.layers)}.")
    if hasattr(X, "to_memory"):  # Backed and sparse: it is small, and usually stored by rows.
        return X.to_memory()
    if is_a(X, "h5py", "Dataset") or is_a(X, "zarr", "Array"):
        return Stored(X)
    return _unwrap(X)


def _check_without_reading(X: Any) -> None:
    """For an array on a GPU or in Dask, which scikit-learn's check would bring to the host."""
    if X.ndim != 2 or X.dtype.kind not in _REAL_KINDS:
        raise ValueError(f"X must be a 2D array of real numbers, not {X.dtype} {X.shape}.")
    if np.isnan(X.shape).any():
        raise ValueError("X has unknown chunk sizes. Call X.compute_chunk_sizes() first.")


def should_impute(missing: Any) -> bool:
    """Whether the parameter `missing` asks for gaps in X to be filled."""
    if not isinstance(missing, str) or missing not in ("raise", "mean", "zero"):
        raise ValueError(f"missing must be one of 'raise', 'mean', 'zero', not {missing!r}.")
    return missing != "raise"


def as_source(matrix: Any, impute: bool) -> Source:
    """The source for what `read_matrix` gave. With `impute`, NaN is a gap and not an error."""
    if isinstance(matrix, Stored):
        return Stored(matrix.array, _may_have_gaps(matrix, impute))
    if isinstance(matrix, Source):
        return matrix
    if is_dask(matrix):
        return Sharded(matrix, impute).held(usable_memory())
    if is_device_sparse(matrix):
        return DeviceSparse(matrix.get(), _may_have_gaps(matrix, impute))
    if not is_device_array(matrix):
        matrix = _as_real_array(matrix)
    if sparse.issparse(matrix):
        return Sparse(matrix, _may_have_gaps(matrix, impute))
    return Dense(matrix, _may_have_gaps(matrix, impute))


def _may_have_gaps(matrix: Any, impute: bool) -> bool:
    return impute and matrix.dtype.kind == "f"


def _as_real_array(table: Any) -> Any:
    """A NumPy or SciPy matrix of real numbers, with NaN for every kind of missing value."""
    table = unmask(table)
    if type(table) is np.ndarray and table.ndim == 2 and table.dtype.kind in _REAL_KINDS:
        return table
    if is_data_frame(table):
        _reject_text_columns(table)
    if _is_pandas_with_objects(table):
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
    if array.dtype.kind not in _REAL_KINDS:
        raise ValueError(f"X must hold numbers, but has dtype {array.dtype}.")
    return array


def _is_pandas_with_objects(table: Any) -> bool:
    if not hasattr(table, "iloc"):
        return False
    return any(dtype == object for dtype in set(table.dtypes))  # noqa: E721


def _reject_text_columns(frame: Any) -> None:
    dtypes = list(frame.dtypes)
    # A frame may have a million columns, but it has few distinct dtypes.
    doubtful_dtypes = {dtype for dtype in set(dtypes) if not is_numeric(dtype)}
    if not doubtful_dtypes:
        return
    text_columns = []
    for position, dtype in enumerate(dtypes):
        if dtype in doubtful_dtypes and not _holds_numbers(take_columns(frame, position)):
            text_columns.append(frame.columns[position])
    if text_columns:
        raise ValueError(
            f"X has {len(text_columns)} column(s) that are not numbers: {examples(text_columns)}. "
            "Drop or encode them, or name them in covariate_columns."
        )


def _holds_numbers(column: Any) -> bool:
    """Whether every entry is a number, None or pandas.NA."""
    number_types = int | float | np.number | np.bool_
    return all(
        isinstance(value, number_types) or value is None or type(value).__name__ == "NAType"
        for value in column
    )
