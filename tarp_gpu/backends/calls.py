"""Products with packed calls, in terms of a backend's exact `call_dots` and `call_sums`.

A vector is rounded to 31 bits, of which the highest is its largest entry's. Means, scales and gaps
are applied outside the integer product, in which a gap counts as 3.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tarp_gpu.backends.base import Backend, Lists, RoundTrip, Tile
from tarp_gpu.sources.base import Array

# What a call counts for in an integer product: itself, or 1 if it is at least 2, or if it is a gap.
COUNTS, TWOS, GAPS = 0, 2, 3
BITS = 30  # so that a vector's four signed bytes cannot overflow
SPEED = 7  # of a product with calls over one with floats, on a CPU

_TINY = 2.0**-900


def units(backend: Backend, tile: Tile, weights: np.ndarray) -> tuple[Array, Array]:
    """The mean and the inverse sd (F, K) on folds with these weights (F, n), as in `gather`."""
    xp = backend.xp
    zeros, ones, twos = _totals(backend, tile, weights)
    called = xp.maximum(zeros + ones + twos, _TINY)
    # This form is exactly 0 for a constant column.
    squares = (ones * (zeros + twos) + 4 * zeros * twos) / called
    df = backend.asarray(weights.sum(axis=1, keepdims=True) - 1)
    return (ones + 2 * twos) / called, (squares > 0) * xp.sqrt(df / xp.maximum(squares, _TINY))


def fourth_moments(backend: Backend, tile: Tile, weights: np.ndarray) -> Array:
    by_count = enumerate(_totals(backend, tile, weights[None]))
    squares = ((total, ((count - tile.mean) * tile.inverse_sd) ** 2) for count, total in by_count)
    moments: Array = sum(total * square * square for total, square in squares)
    return moments[0]


def dots(backend: Backend, tile: Tile, positions: Array, vectors: Array) -> Array:
    mean, inverse_sd = _listed_units(backend, tile, positions)
    whole, unit = _rounded(backend.xp, vectors)
    products = backend.call_dots(tile.values, positions, whole, COUNTS)
    products = products - mean * whole.sum(axis=2, keepdims=True, dtype=np.int64)
    if tile.gaps:
        products += (mean - 3) * backend.call_dots(tile.values, positions, whole, GAPS)
    products *= unit
    products *= inverse_sd
    return products


def sums(backend: Backend, tile: Tile, positions: Array, coef: Array) -> Array:
    mean, inverse_sd = _listed_units(backend, tile, positions)
    coef = coef * inverse_sd
    whole, unit = _rounded(backend.xp, coef)
    totals = backend.call_sums(tile.values, tile.packed, positions, whole, COUNTS)
    totals = totals - (whole * mean).sum(axis=2, keepdims=True)
    totals *= unit
    if tile.gaps:
        whole, unit = _rounded(backend.xp, coef * (mean - 3))
        totals += unit * backend.call_sums(tile.values, tile.packed, positions, whole, GAPS)
    return totals


def round_trip(backend: Backend, lists: Lists, vectors: Array) -> RoundTrip:
    tile, positions, variances = lists
    by_list = dots(backend, tile, positions, vectors.reshape(len(positions), -1, tile.packed))
    coef = by_list.reshape(*vectors.shape[:2], -1)  # a view
    coef *= variances[:, None]
    return RoundTrip(coef, sums(backend, tile, positions, by_list).reshape(vectors.shape))


def look_up(backend: Backend, codes: Array, n: int, tables: Array) -> Array:
    """(J, n): each row's sum over k columns of tables (4, J, k), for 0, 1, 2 and a gap.

    What rounding leaves of the tables is multiplied too, so this is as exact as float64.
    """
    zero, one, two, gap = tables
    slope = one - zero
    bend = two - one - slope
    totals = zero.sum(axis=1, keepdims=True)
    positions = np.arange(len(codes))[None]
    for counted, coef in (COUNTS, slope), (TWOS, bend), (GAPS, gap - two - slope):
        high, unit = _rounded(backend.xp, coef)
        low, small_unit = _rounded(backend.xp, coef - high * unit)
        both = backend.xp.concatenate([high, low])[None]
        (products,) = backend.call_sums(codes, n, positions, both, counted)
        totals = totals + (unit * products[: len(coef)] + small_unit * products[len(coef) :])
    return totals


def _rounded(xp: Any, values: Array) -> tuple[Array, Array]:
    """As int32 multiples of a power of two, one for each vector along the last axis."""
    _, exponent = xp.frexp(xp.maximum(xp.abs(values).max(axis=-1, keepdims=True), _TINY))
    unit = xp.ldexp(2.0**-BITS, exponent)
    return xp.rint(values / unit).astype(np.int32, order="C"), unit


def _listed_units(backend: Backend, tile: Tile, positions: Array) -> tuple[Array, Array]:
    """Each (B, 1, k)."""
    if isinstance(positions, np.ndarray):
        (positions,) = backend.send(positions)
    return tile.mean[0].take(positions)[:, None], tile.inverse_sd[0].take(positions)[:, None]


def _totals(backend: Backend, tile: Tile, weights: np.ndarray) -> list[Array]:
    """Each (F, K): the weight of the rows that have 0, 1 and 2."""
    whole, unit = _rounded(np, weights[None])
    whole, unit, everyone = backend.send(whole, unit[0], whole[0].sum(1, np.int64, keepdims=True))
    positions = np.arange(len(tile.values))[None]
    counts, twos, gaps = (
        backend.call_dots(tile.values, positions, whole, counted)[0]
        if tile.gaps or counted != GAPS
        else 0
        for counted in (COUNTS, TWOS, GAPS)
    )
    ones = counts - 2 * twos - gaps
    return [unit * (everyone - ones - twos), unit * ones, unit * (twos - gaps)]
