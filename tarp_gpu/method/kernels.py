"""The nonlinear part of a model: Gaussian kernels on a sketch of the rows.

A sketch adds up the standardised columns in a few buckets, each with a random sign and the root of
its share of the distance. That keeps the distances between rows, which is all that a kernel needs.
The shares add up to 1, so the squared distance between two rows is 2 on average.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.sources.base import Array

Shift = np.ndarray | float

_MEAN_DISTANCE = 2.0


@dataclass(frozen=True)
class Kernel:
    """One kind's cells as one regression, on the kernel between a row and each of a anchors."""

    share: float  # of the stack
    # The sketch. Column j of X goes in bucket j % size.
    columns: np.ndarray  # (k,), increasing: in X
    scales: np.ndarray  # (k,): for the standardised columns
    size: int
    # The anchors are training rows.
    anchors: np.ndarray  # (m, a) in float32: their sketch, in the m buckets that have a column
    rates: tuple[float, ...]  # see `gaussians`
    # The regression, in the user's units.
    coef: np.ndarray  # (T, a)
    intercept: np.ndarray  # (T,)
    covariate_coef: np.ndarray  # (T, c)
    # What held-out rows were like.
    reach: float  # nearly all were within this squared distance of an anchor
    departure: float  # the mean square of its predictions less the linear cells'
    limit: float | None  # a larger difference than this is not believed. An older file has none

    def rescaled(self, slope: float, shift: Shift, covariate_shift: Shift) -> Kernel:
        """As `Linear.rescaled`."""
        return replace(
            self,
            coef=slope * self.coef,
            intercept=slope * self.intercept + shift,
            covariate_coef=slope * self.covariate_coef + covariate_shift,
            departure=slope**2 * self.departure,
            limit=None if self.limit is None else abs(slope) * self.limit,
        )


def squared_lengths(sketch: Array) -> Array:
    """(B, n), from sketches (B, m, n)."""
    return (sketch * sketch).sum(axis=1)


def distances_between(xp: Any, left: Array, right: Array) -> Array:
    """(B, n_left, n_right): the squared distances."""
    products = left.swapaxes(1, 2) @ right
    return distances_from(xp, products, squared_lengths(left), squared_lengths(right))


def distances_from(xp: Any, products: Array, left_lengths: Array, right_lengths: Array) -> Array:
    """The same, from the rows' products, which are used up, and their squared lengths."""
    products *= -2
    products += left_lengths[:, :, None]
    products += right_lengths[:, None]
    return xp.maximum(products, 0, out=products)


def gaussians(xp: Any, distances: Array, rates: Sequence[float]) -> Array:
    """The mean over the rates of exp(-rate x squared distance).

    Each is divided by how far it falls at the mean distance. A penalty is then about a ratio of
    noise to signal, as it is for the linear cells.
    """
    total = None
    for rate in rates:
        fall = -math.expm1(-rate * _MEAN_DISTANCE)
        term = distances * -rate
        term -= math.log(fall * len(rates))
        xp.exp(term, out=term)
        total = term if total is None else xp.add(total, term, out=total)
    return total
