"""Users' X and covariates: checked, named, and wrapped as sources without being copied."""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from tarp_gpu.sources.arrays import Dense, Sparse, is_device_array
from tarp_gpu.sources.base import Source
from tarp_gpu.sources.samples import examples
from tarp_gpu.sources.shards import Sharded


@dataclass(frozen=True)
class Named:
    """Numbers with column names: as much of a data frame as the estimators use."""

    values: np.ndarray
    columns: Sequence[str]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype=dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> Named:
        return Named(self.values[rows], self.columns)


def on_host(value: Any) -> Any:
    """A small input, such as y, where NumPy can read it."""
    if is_device_array(value):
        return value.get()
    return on_host(value.compute()) if _is_dask(value) else value


def _is_dask(value: object) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def as_source(X: Any, impute: bool) -> Source:
    if isinstance(X, Source):
        source = X
    elif is_device_array(X) or _is_dask(X):
        if X.ndim != 2 or X.dtype.kind not in "biuf":
            raise ValueError(f"X must be a 2D array of real numbers, not {X.dtype} {X.shape}.")
        if np.isnan(X.shape).any():
            raise ValueError("X has unknown chunk sizes. Call X.compute_chunk_sizes() first.")
        source = (Sharded if _is_dask(X) else Dense)(X, impute and X.dtype.kind == "f")
    else:
        array = _as_array(X, "X")
        source = (Sparse if sparse.issparse(array) else Dense)(
            array, impute and array.dtype.kind == "f"
        )
    if 0 in source.shape:
        n, p = source.shape
        empty = f"{p} feature(s)" if n else "no rows: 0 sample(s)"
        raise ValueError(f"X has {empty} (shape={source.shape}) while a minimum of 1 is required.")
    return source


def _as_array(table: Any, name: str) -> Any:
    if isinstance(table, Named):
        table = table.values
    if isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(np.float64), np.nan)
    if type(table) is np.ndarray and table.ndim == 2 and table.dtype.kind in "biuf":
        array = table
    else:
        _reject_text_columns(table, name)
        array = check_array(
            table,
            accept_sparse=True,
            ensure_all_finite=False,
            ensure_min_samples=0,
            ensure_min_features=0,
            input_name=name,
        )
    if array.dtype.kind == "O":
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, but has dtype {array.dtype}.")
    return array


def _reject_text_columns(table: Any, name: str) -> None:
    if not (hasattr(table, "columns") and hasattr(table, "dtypes")):
        return
    dtypes = list(table.dtypes)
    doubtful = {dtype for dtype in set(dtypes) if not _is_numeric(dtype)}
    if doubtful:
        pairs = zip(table.columns, dtypes, strict=True)
        if bad := [c for c, dtype in pairs if dtype in doubtful and not _holds_numbers(table[c])]:
            raise ValueError(
                f"{name} has {len(bad)} column(s) that are not numbers: {examples(bad)}. "
                "Drop or encode them."
            )


def _is_numeric(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):  # polars
        return dtype.is_numeric() or str(dtype) == "Boolean"
    return getattr(dtype, "kind", "O") in "biufc"


def _holds_numbers(column: Any) -> bool:
    return all(v is None or isinstance(v, int | float | np.number | np.bool_) for v in column)


def column_names(table: Any) -> np.ndarray | None:
    """A data frame's column labels: objects if they are all text, and otherwise spelled out."""
    if not hasattr(table, "columns") or isinstance(table, Source) or not len(table.columns):
        return None
    names = list(table.columns)
    is_text = all(isinstance(name, str) for name in names)
    return np.array(names, dtype=object) if is_text else np.array(list(map(str, names)))


def are_feature_names(names: np.ndarray | None) -> bool:
    """scikit-learn counts only text as names. Other labels are still checked against each other."""
    return names is not None and names.dtype == object


def check_names(fitted: np.ndarray | None, given: np.ndarray | None, what: str, owner: str) -> None:
    """The first lines of each message are scikit-learn's, which its tools look for."""
    if are_feature_names(fitted) != are_feature_names(given):
        has, was = (
            ("has", "without") if are_feature_names(given) else ("does not have valid", "with")
        )
        message = f"{what} {has} feature names, but {owner} was fitted {was} feature names"
        warnings.warn(message, stacklevel=3)
        return
    if fitted is None or given is None or np.array_equal(fitted, given):
        return
    message = "The feature names should match those that were passed during fit.\n"
    for title, names in (
        ("unseen at fit time", Counter(given) - Counter(fitted)),
        ("seen at fit time, yet now missing", Counter(fitted) - Counter(given)),
    ):
        if names:
            shown = [*sorted(names)[:5], *["..."] * (len(names) > 5)]
            message += f"Feature names {title}:\n" + "".join(f"- {name}\n" for name in shown)
    if Counter(fitted) == Counter(given):
        message += "Feature names must be in the same order as they were in fit.\n"
        message += f"Out of place in {what}: {examples(given[given != fitted])}."
    raise ValueError(message)


def as_covariates(covariates: Any, n: int) -> np.ndarray:
    """(c, n), where c is 0 if there are none."""
    if covariates is None:
        return np.empty((0, n))
    covariates = on_host(covariates)
    if not hasattr(covariates, "columns") and np.ndim(covariates) == 1:
        covariates = np.asarray(covariates)[:, None]
    values = _as_array(covariates, "covariates")
    values = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)
    if len(values) != n:
        raise ValueError(f"covariates has shape {values.shape}, but X has {n} rows.")
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        names = column_names(covariates)
        label = column if names is None else repr(str(names[column]))
        what = "NaN" if np.isnan(values[row, column]) else "infinity"
        raise ValueError(f"covariates contains {what} at row {row}, column {label}.")
    return np.ascontiguousarray(values.T)
