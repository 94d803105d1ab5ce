"""X times a few vectors, in one pass that also checks that X is finite."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.shards import Results, merge, over_shards
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, find_gaps, split

# How much of a row-major X a thread multiplies at a time: this many bytes, or this many rows if
# that is more.
_DOT_BYTES = 1 << 23
_FEWEST_DOT_ROWS = 8


def multiply(
    backend: Backend, source: Source, coef: np.ndarray, at_gaps: np.ndarray | None
) -> np.ndarray:
    """coef X' (T, n), on the host. A gap adds `at_gaps` (T, p) in place of its own term."""
    per_column = [coef] if at_gaps is None else [coef, at_gaps]
    merged = over_shards(backend, _multiply_shard, [source], *per_column)
    products, row_checks = to_host(backend, merged.sums)
    if not np.isfinite(row_checks).all():
        raise_not_finite(backend, source)
    return products


def digest(backend: Backend, source: Source, scales: np.ndarray) -> np.ndarray:
    """(n,) sums of the scaled columns with irregular factors, so that a change to X shows."""
    factors = np.cos(np.arange(len(scales)))
    coef = (scales * factors)[None]
    # A gap counts as pi, which no real value is likely to be.
    at_gaps = coef * np.pi if source.gaps else None
    return multiply(backend, source, coef, at_gaps)[0]


def _multiply_shard(
    backend: Backend,
    sources: Sequence[Source],
    first_column: int,
    coef: np.ndarray,
    at_gaps: np.ndarray | None = None,
) -> Results:
    """Two sums: the products (T, n), and checks (n,) that are finite only if their rows are."""
    (source,) = sources
    if not source.gaps:
        products = _multiply_in_place(backend, source, coef)
        if products is not None:
            row_checks = products.sum(axis=0)
            return Results(sums=[products, row_checks], per_column=[])
    return _multiply_by_blocks(backend, source, coef, at_gaps)


def _multiply_by_blocks(backend: Backend, source: Source, coef: Array, at_gaps: Array) -> Results:
    """The sums of `_multiply_shard` for any source, a block of columns at a time."""
    xp = backend.xp
    n, p = source.shape
    coef = backend.asarray(coef)
    if at_gaps is not None:
        at_gaps = backend.asarray(at_gaps)

    def multiply_block(span: slice) -> Results:
        block = backend.read(source, span)
        gap_terms = 0.0
        if source.gaps:
            gaps = find_gaps(block)
            block = xp.where(gaps, 0, block)
            gap_terms = at_gaps[:, span] @ gaps.T.astype(np.float64)
        values = block.astype(np.float64, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            products = coef[:, span] @ values.T + gap_terms
            # BLAS may skip a column whose coefficient is 0, but not when it sums the rows.
            row_checks = values @ xp.ones(values.shape[1])
        return Results(sums=[products, row_checks], per_column=[])

    column_bytes = FLOAT64_BYTES * n
    with np.errstate(invalid="ignore", over="ignore"):
        return merge(xp, backend.map(multiply_block, backend.spans(p, column_bytes)))


def _multiply_in_place(backend: Backend, source: Source, coef: np.ndarray) -> np.ndarray | None:
    """coef X' (T, n) without copying blocks of X, or None if the source does not allow that.

    Every value of X is multiplied, so a row that is not finite has a product that is not.
    """
    # NumPy takes a lone coefficient as a scalar, and skips the product if it is 0.
    is_one_vector = len(coef) == 1 and source.shape[1] > 1
    on_host = backend.xp is np
    if is_one_vector and on_host and isinstance(source, Dense) and _is_row_major(source.array):
        return _dot_by_rows(backend, source.array, coef[0])[None]
    return source.product(coef)


def _is_row_major(array: Array) -> bool:
    """Whether this is a C-contiguous NumPy array of float64."""
    return isinstance(array, np.ndarray) and array.dtype == np.float64 and array.flags.c_contiguous


def _dot_by_rows(backend: Backend, X: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """X @ vector on the backend's threads. BLAS's own would spin afterwards, and slow a fit."""
    n, p = X.shape

    def dot(rows: slice) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            # `dot`, unlike `@`, lets other threads run while it makes a short result.
            return X[rows].dot(vector)

    row_bytes = FLOAT64_BYTES * p
    rows_at_a_time = max(_FEWEST_DOT_ROWS, _DOT_BYTES // row_bytes)
    pieces = list(backend.map(dot, split(n, rows_at_a_time)))
    return np.concatenate(pieces)
