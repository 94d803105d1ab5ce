"""Other libraries' arrays, recognised without importing those libraries."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from typing import Any

import numpy as np

from tarp_gpu.sources.arrays import is_device_array

# DLPack's numbers for the kinds of memory that CuPy can use in place.
_DLPACK_CUDA = 2
_DLPACK_CUDA_MANAGED = 13


def is_a(value: object, module: str, class_name: str) -> bool:
    """`isinstance` without an import: nothing is an instance of a class that is not loaded."""
    loaded_module = sys.modules.get(module)
    return isinstance(value, getattr(loaded_module, class_name, ()))


def is_anndata(value: object) -> bool:
    return is_a(value, "anndata", "AnnData")


def is_dask(value: object) -> bool:
    return is_a(value, "dask.array", "Array")


def is_device_sparse(value: object) -> bool:
    return is_a(value, "cupyx.scipy.sparse", "spmatrix")


def collect(value: Any) -> Any:
    """A lazy data frame or series as an ordinary one, with its labels."""
    if is_a(value, "dask.dataframe", "DataFrame") or is_a(value, "dask.dataframe", "Series"):
        return value.compute()
    if is_a(value, "polars", "LazyFrame"):
        return value.collect()
    return value


def on_host(value: Any) -> Any:
    """A small input, such as y, where NumPy can read it."""
    value = value.compute() if is_dask(value) else collect(value)
    value = adopt(value)
    if is_device_array(value) or is_device_sparse(value):
        return value.get()
    return value


def adopt(value: Any) -> Any:
    """A CuPy or NumPy view of an array that offers its memory. Anything else comes back as is."""
    if isinstance(value, np.ndarray) or is_device_array(value) or hasattr(value, "iloc"):
        return value
    if getattr(value, "requires_grad", False):  # PyTorch lends no memory that it tracks
        value = value.detach()
    # DLPack comes first, as it also orders the producer's stream before ours.
    if hasattr(value, "__dlpack__"):
        if _is_on_cuda(value):
            return _view_in_cupy(value, by_dlpack=True)
        if not hasattr(value, "__array__"):
            return np.from_dlpack(value)
    if hasattr(value, "__cuda_array_interface__"):
        return _view_in_cupy(value, by_dlpack=False)
    return value


def _is_on_cuda(value: Any) -> bool:
    try:
        device_type = value.__dlpack_device__()[0]
    except (AttributeError, TypeError):  # Arrow refuses to answer for text, or with nulls
        return False
    return device_type in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED)


def _view_in_cupy(value: Any, by_dlpack: bool) -> Any:
    """Without CuPy, an array that can copy itself to the host is left for NumPy to convert."""
    if "cupy" in sys.modules or find_spec("cupy"):
        import cupy

        return cupy.from_dlpack(value) if by_dlpack else cupy.asarray(value)
    if hasattr(value, "__array__"):
        return value
    raise ImportError("An array on a GPU needs CuPy: install the `cuda12` or `cuda13` extra.")
