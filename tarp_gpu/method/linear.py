"""The ensemble's mean as one linear function of X, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.dispatch import add, merge_all, over_shards
from tarp_gpu.method.finite import raise_not_finite
from tarp_gpu.method.problem import Units
from tarp_gpu.method.screening import Kept
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, find_gaps, split

_DOT_BYTES = 1 << 23


@dataclass(frozen=True)
class Linear:
    coef: np.ndarray  # (T, p)
    intercept: np.ndarray  # (T,)
    covariate_coef: np.ndarray  # (T, c)


def to_original_units(
    coef: np.ndarray, fixed_coef: np.ndarray, kept: Kept, units: Units, p: int
) -> Linear:
    """From standardised coefficients of the kept columns (T, K) and of the fixed rows (T, f)."""
    coef, fixed_coef = coef * kept.weight * units.y_scale, fixed_coef * units.y_scale
    lead = int(units.intercept)
    covariate_coef = fixed_coef[:, lead:] * units.covariate_weight
    intercept = units.y_mean + fixed_coef[:, :lead].sum(axis=1)
    intercept -= coef @ kept.mean + covariate_coef @ units.covariate_mean
    full = np.zeros((len(coef), p))
    full[:, kept.columns] = coef
    return Linear(full, intercept, covariate_coef)


def evaluate(
    backend: Backend, linear: Linear, kept: Kept, source: Source, covariates: np.ndarray
) -> Array:
    """(T, n) values for new rows. Raises if any value of X, kept or not, is not finite."""
    coef, fill = linear.coef, kept.mean
    # Integers are always finite, so their other columns need not even be read.
    if source.dtype.kind != "f" and len(kept.columns):
        source, coef = source.subset(kept.columns), coef[:, kept.columns]
    elif source.gaps:
        fill = np.zeros(source.shape[1])
        fill[kept.columns] = kept.mean
    per_column = [coef, fill] if source.gaps else [coef]
    products, probe = over_shards(backend, _shard_products, [source], per_column, add)
    if not bool(backend.xp.isfinite(probe).all()):
        raise_not_finite(backend, source)
    offset = linear.intercept[:, None] + linear.covariate_coef @ covariates
    return products + backend.asarray(offset)


def _shard_products(
    backend: Backend, sources: Sequence[Source], first: int, coef: Array, fill: Array = None
) -> list[Array]:
    """coef X', and a value for each row that is finite only if the row is."""
    xp, (source,) = backend.xp, sources
    n, p = source.shape
    array: Array = source.array if isinstance(source, Dense) else None
    is_plain = xp is np and isinstance(array, np.ndarray) and array.dtype == np.float64
    if is_plain and array.flags.c_contiguous and len(coef) == 1 and p > 1 and not source.gaps:
        # Dot products along rows meet every value, so one pass is also the check. `dot`, unlike
        # `@`, lets other threads run while it makes a short result.
        def dot(rows: slice) -> Array:
            with np.errstate(invalid="ignore", over="ignore"):
                return array[rows].dot(coef[0])

        products = np.concatenate([*backend.map(dot, split(n, max(8, _DOT_BYTES // (8 * p))))])
        return [products[None], products.copy()]

    def multiply(span: slice) -> list[Array]:
        block = backend.read(source, span)
        values = block.astype(np.float64, copy=False)
        if source.gaps:
            values = xp.where(find_gaps(block), fill[span], values)
        with np.errstate(invalid="ignore", over="ignore"):
            # BLAS may skip a column whose coefficient is 0, but not when it sums the rows.
            return [coef[:, span] @ values.T, values @ xp.ones(values.shape[1])]

    return merge_all(backend, backend.map(multiply, backend.spans(p, 8 * n)), add)
