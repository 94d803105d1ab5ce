"""X times a few vectors, in one pass that also checks its values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import calls
from tarp_gpu.backends.base import Backend, BlockProduct, Limits
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.shards import Results, merge, over_shards
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, SplitProduct, find_gaps, split

NO_LIMIT = float(np.finfo(np.float64).max)  # the radius that holds every finite value

# How much of a row-major X a thread multiplies at a time: this many bytes, or this many rows if
# that is more.
_ROW_RUN_BYTES = 1 << 23
_SHORTEST_ROW_RUN = 16
_FEWEST_PACKED_ROWS = 256  # with fewer, the tables of `calls.look_up` cost more than decoding
_PACKED_CALLS = 1 << 28  # that are held at a time
_TABLE_VALUES = 1 << 21


class Product(NamedTuple):
    """On the host."""

    values: np.ndarray  # (T, n): coef X', with the centre of its column's limits in each gap
    stray_rows: np.ndarray  # those with a value outside the limits
    gap_sums: np.ndarray | None  # (G, n): of `at_gaps`, over each row's gaps
    split: SplitProduct | None = None  # from a source that can list its strays


def multiply(
    backend: Backend, source: Source, coef: np.ndarray, limits: Limits, at_gaps: np.ndarray | None
) -> Product:
    """`at_gaps` (G, p) is for a source that has gaps. Raises if another value is not finite."""
    if not source.gaps and (split_product := source.product(coef, *_ends(limits))) is not None:
        if not np.isfinite(split_product.outside.values).all():
            raise_not_finite(backend, source)
        return _put_together(split_product, coef)

    product = _multiply(backend, source, coef, limits, at_gaps)
    if len(product.stray_rows) and source.dtype.kind == "f":
        # Those few rows alone are read again, to learn whether their strays are finite.
        strays = source.take(product.stray_rows)
        if len(_multiply(backend, strays, coef[:1], no_limits(coef.shape[1]), at_gaps).stray_rows):
            raise_not_finite(backend, source)
    return product


def _ends(limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    return limits.centre - limits.radius, limits.centre + limits.radius


def _put_together(split_product: SplitProduct, coef: np.ndarray) -> Product:
    rows, columns, values = split_product.outside
    whole = split_product.inside.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        np.add.at(whole.T, rows, (coef[:, columns] * values).T)
    return Product(whole, stray_rows=np.unique(rows), gap_sums=None, split=split_product)


def _multiply(
    backend: Backend, source: Source, coef: np.ndarray, limits: Limits, at_gaps: np.ndarray | None
) -> Product:
    per_column = [coef, limits.centre, limits.radius]
    if at_gaps is not None:
        per_column.append(at_gaps)
    merged = over_shards(backend, _multiply_shard, [source], *per_column)
    values, strays, *gap_sums = to_host(backend, merged.sums)
    return Product(values, np.flatnonzero(strays), gap_sums[0] if gap_sums else None)


def digest(backend: Backend, source: Source, scales: np.ndarray) -> np.ndarray:
    """(n,) sums of the scaled columns with irregular factors, so that a change to X shows."""
    factors = np.cos(np.arange(len(scales)))
    coef = (scales * factors)[None]
    # A gap counts as pi, which no real value is likely to be.
    at_gaps = coef * np.pi if source.gaps else None
    product = multiply(backend, source, coef, no_limits(len(scales)), at_gaps)
    return product.values[0] if product.gap_sums is None else (product.values + product.gap_sums)[0]


def no_limits(width: int) -> Limits:
    return Limits(centre=np.zeros(width), radius=np.full(width, NO_LIMIT))


def _multiply_shard(
    backend: Backend,
    sources: Sequence[Source],
    first_column: int,
    coef: np.ndarray,
    centre: np.ndarray,
    radius: np.ndarray,
    at_gaps: np.ndarray | None = None,
) -> Results:
    """The sums are the two arrays of a `BlockProduct`, and then the gap sums if there are gaps."""
    (source,) = sources
    limits = Limits(centre, radius)
    if source.gaps and source.dtype == np.int8 and source.shape[0] >= _FEWEST_PACKED_ROWS:
        return _multiply_calls(backend, source, coef, limits, at_gaps)
    is_plain = backend.xp is np and not source.gaps
    if is_plain and isinstance(source, Dense) and _is_row_major(source.array):
        product = _multiply_by_rows(backend, source.array, coef, limits)
        return Results(sums=list(product), per_column=[])
    return _multiply_by_blocks(backend, source, coef, limits, at_gaps)


def _multiply_calls(
    backend: Backend, source: Source, coef: np.ndarray, limits: Limits, at_gaps: Array
) -> Results:
    """A call has four values, so all that is wanted of it can be looked up."""
    n, p = source.shape
    ends = np.cumsum([len(coef), 1, len(at_gaps)])

    def of_span(span: slice) -> Results:
        some = source.subset(np.arange(span.start, span.stop))
        centre, radius = own = Limits(limits.centre[span], limits.radius[span])
        held = backend.hold_packed(some)
        if held is None:
            return _multiply_by_blocks(backend, some, coef[:, span], own, at_gaps[:, span])
        values = np.vstack([np.arange(3)[:, None] + 0 * centre, centre])[:, None]
        tables = np.zeros((4, ends[2], len(centre)))
        tables[:, : ends[0]] = values * coef[:, span]
        tables[:, ends[0] : ends[1]] = abs(values - centre) > radius
        tables[3, ends[1] :] = at_gaps[:, span]
        sums = calls.look_up(backend, held.codes, n, backend.asarray(tables))
        return Results(sums=[sums[: ends[0]], sums[ends[0]], sums[ends[1] :]], per_column=[])

    width = min(_PACKED_CALLS // n, _TABLE_VALUES // ends[2])
    return merge(backend.xp, map(of_span, split(p, width)))


def _multiply_by_blocks(
    backend: Backend, source: Source, coef: Array, limits: Limits, at_gaps: Array
) -> Results:
    """For any source, a block of columns at a time."""
    xp = backend.xp
    n, p = source.shape
    coef = backend.asarray(coef)
    centre, radius = map(backend.asarray, limits)
    if at_gaps is not None:
        at_gaps = backend.asarray(at_gaps)

    def multiply_block(span: slice) -> Results:
        block = backend.read(source, span)
        gap_sums = []
        if source.gaps:
            gaps = find_gaps(block)
            block = xp.where(gaps, centre[span], block)
            gap_sums = [at_gaps[:, span] @ gaps.T.astype(np.float64)]
        product = backend.multiply(block, coef[:, span], Limits(centre[span], radius[span]))
        return Results(sums=[*product, *gap_sums], per_column=[])

    column_bytes = FLOAT64_BYTES * n
    with np.errstate(invalid="ignore", over="ignore"):
        return merge(xp, backend.map(multiply_block, backend.spans(p, column_bytes)))


def _is_row_major(array: Array) -> bool:
    """Whether this is a C-contiguous NumPy array of float64."""
    return isinstance(array, np.ndarray) and array.dtype == np.float64 and array.flags.c_contiguous


def _multiply_by_rows(
    backend: Backend, X: np.ndarray, coef: np.ndarray, limits: Limits
) -> BlockProduct:
    n, p = X.shape
    runs = split(n, max(_SHORTEST_ROW_RUN, _ROW_RUN_BYTES // (FLOAT64_BYTES * p)))
    pieces = list(backend.map(lambda rows: backend.multiply(X[rows], coef, limits), runs))
    if len(pieces) == 1:
        return pieces[0]
    return BlockProduct(
        values=np.concatenate([piece.values for piece in pieces], axis=1),
        strays=np.concatenate([piece.strays for piece in pieces]),
    )
