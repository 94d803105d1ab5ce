"""The ensemble's mean as one linear function of X, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.finite import raise_not_finite
from tarp_gpu.method.problem import Units
from tarp_gpu.method.screening import Kept
from tarp_gpu.method.tiles import add, merge_all, over_shards
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, find_gaps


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
    offset = linear.intercept[:, None] + linear.covariate_coef @ covariates
    plain = isinstance(source, Dense) and source.array.dtype == np.float64 and not source.gaps
    if plain and backend.xp is np and not source.on_device:
        # BLAS threads this best on its own.
        products, probe = _products(np, source.read(slice(None)), linear.coef)
    else:
        products, probe = backend.run(lambda: _in_blocks(backend, linear.coef, kept, source))
    if not bool(backend.xp.isfinite(probe).all()):
        backend.run(lambda: raise_not_finite(backend, source))
    return products + backend.asarray(offset)


def _in_blocks(backend: Backend, coef: np.ndarray, kept: Kept, source: Source) -> list[Array]:
    # Integers are always finite, so their other columns need not even be read.
    if source.dtype.kind != "f" and len(kept.columns):
        source, coef, fill = source.subset(kept.columns), coef[:, kept.columns], kept.mean
    else:
        fill = np.zeros(source.shape[1])
        fill[kept.columns] = kept.mean
    return over_shards(backend, _shard_products, [source], [coef, fill], add)


def _shard_products(
    backend: Backend, sources: Sequence[Source], first: int, coef: Array, fill: Array
) -> list[Array]:
    xp, (source,) = backend.xp, sources

    def multiply(span: slice) -> list[Array]:
        block = backend.read(source, span)
        values = block.astype(np.float64, copy=False)
        if source.gaps:
            values = xp.where(find_gaps(block), fill[span], values)
        return _products(xp, values, coef[:, span])

    spans = backend.spans(source.shape[1], 8 * source.shape[0])
    return merge_all(backend, backend.map(multiply, spans), add)


def _products(xp: Array, values: Array, coef: Array) -> list[Array]:
    """coef X', and a value for each row that is finite only if the row is."""
    with np.errstate(invalid="ignore", over="ignore"):
        products = coef @ values.T
        # Dot products along rows meet every value. In any other form BLAS may skip a zero in coef.
        meets_all = len(coef) == 1 and values.flags.c_contiguous and not values.flags.f_contiguous
        return [products, products.sum(axis=0) if meets_all else values @ xp.ones(values.shape[1])]
