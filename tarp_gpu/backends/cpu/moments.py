"""Mean, scale and correlation of an (n, k) block of columns, for all folds at once.

A probe is a weighted, centred variable (n,) by which every column is multiplied.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import CONSTANT, EXPLAINED, ScanRequest
from tarp_gpu.sources.base import find_gaps

# Below this share of the raw sum of squares, the centred one has lost too many digits.
_CANCELLATION = 1e-5


class Units(NamedTuple):
    mean: np.ndarray  # (F, k)
    inverse_sd: np.ndarray  # (F, k): 0 for a constant column


class _Moments(NamedTuple):
    """Weighted sums over each fold's rows, in which a gap counts as the mean."""

    mean: np.ndarray  # (F, k)
    squares: np.ndarray  # (F, k): of the deviations from the mean
    products: np.ndarray  # (F, U, k): with the fold's probes


def units(block: np.ndarray, gaps: bool, weights: np.ndarray) -> Units:
    """The columns' units on the folds with these weights (F, n)."""
    no_probes = np.empty((len(weights), 0, len(block)))
    mean, squares, _ = _moments(block, gaps, weights, no_probes)
    df = weights.sum(axis=1, keepdims=True) - 1
    inverse_variance = np.divide(df, squares, out=np.zeros_like(squares), where=squares > 0)
    return Units(mean=mean, inverse_sd=np.sqrt(inverse_variance))


class Correlator:
    """Measures the correlations that a `ScanRequest` defines, one block after another.

    Traits that are measured on the same rows share their means and sums of squares. So folds with
    equal weights form a group, which is measured as one fold with all their probes.
    """

    def __init__(self, request: ScanRequest) -> None:
        group_of_fold = _group_folds(request.weights)
        self.n_groups = int(group_of_fold.max()) + 1
        self.group_size = len(group_of_fold) // self.n_groups
        self.covariates = request.covariates

        by_group = np.argsort(group_of_fold, kind="stable")
        self.place_of_fold = np.argsort(by_group)
        weights = request.weights[by_group]
        basis = (request.mixing @ request.variables[request.uses])[by_group]  # (F, U, n)
        shares = weights / weights.sum(axis=1, keepdims=True)
        basis -= basis @ shares[:, :, None]

        n = weights.shape[1]
        self.weights = weights[:: self.group_size]  # (groups, n)
        self.probes = (basis * weights[:, None]).reshape(self.n_groups, -1, n)

    def correlate(self, block: np.ndarray, gaps: bool) -> np.ndarray:
        """(F, k). `t` is as in `ScanRequest`."""
        _, squares, t = _moments(block, gaps, self.weights, self.probes)
        t = t.reshape(self.n_groups, self.group_size, -1, block.shape[1])
        squares = squares[:, None]
        with np.errstate(all="ignore"):
            t *= t
            unexplained = squares
            if self.covariates:
                unexplained = squares - t[:, :, : self.covariates].sum(axis=2)
            correlation = np.sqrt(t[:, :, self.covariates :].sum(axis=2) / unexplained)
        np.copyto(correlation, 0.0, where=unexplained <= EXPLAINED * squares)
        np.copyto(correlation, CONSTANT, where=squares == 0)
        np.copyto(correlation, np.nan, where=~np.isfinite(squares))
        return correlation.reshape(len(self.place_of_fold), -1)[self.place_of_fold]


def _group_folds(weights: np.ndarray) -> np.ndarray:
    """(F,) labels from 0, which folds with equal weights share.

    The groups must stack into one array. If their sizes differ, each fold is a group by itself.
    """
    labels: dict[bytes, int] = {}
    group_of_fold = np.array([labels.setdefault(fold.tobytes(), len(labels)) for fold in weights])
    sizes = np.bincount(group_of_fold)
    if sizes.min() != sizes.max():
        return np.arange(len(weights))
    return group_of_fold


def _moments(block: np.ndarray, gaps: bool, weights: np.ndarray, probes: np.ndarray) -> _Moments:
    """For weights (F, n) and probes (F, U, n). Columns whose sums cancel are measured twice."""
    # Values that are not finite are reported by the caller.
    with np.errstate(invalid="ignore", over="ignore"):
        moments = _one_pass_moments(block, gaps, weights, probes)
        sizes = weights.sum(axis=1, keepdims=True)
        cancels = moments.squares < _CANCELLATION * sizes * moments.mean**2
        for fold in np.flatnonzero(cancels.any(axis=1)):
            columns = np.flatnonzero(cancels[fold])
            values = block[:, columns].astype(np.float64)
            if gaps:
                values[find_gaps(block[:, columns])] = np.nan
            # Shifting by one of its own values makes a constant column exactly zero.
            anchor = np.fmax.reduce(values[weights[fold] > 0], axis=0)
            alone = slice(fold, fold + 1)
            shifted = _one_pass_moments(values - anchor, gaps, weights[alone], probes[alone])
            moments.mean[alone, columns] = shifted.mean + anchor
            moments.squares[alone, columns] = shifted.squares
            moments.products[alone, :, columns] = shifted.products
    return moments


def _one_pass_moments(
    values: np.ndarray, gaps: bool, weights: np.ndarray, probes: np.ndarray
) -> _Moments:
    """From raw sums, which lose digits where the mean is large against the sd."""
    folds, n = weights.shape
    width = values.shape[1]
    multipliers = np.concatenate([weights, probes.reshape(-1, n)])
    sizes = weights.sum(axis=1, keepdims=True)

    gap_sums = None  # of each multiplier over each column's gaps
    if gaps:
        missing = find_gaps(values)
        if missing.any():
            # Multiplying is many times faster than `where`, but cannot clear a NaN.
            is_real = values.dtype.kind == "f"
            values = np.where(missing, 0, values) if is_real else values * ~missing
            gap_sums = multipliers @ missing.astype(np.float64)
            sizes = weights @ (~missing).astype(np.float64)

    # BLAS needs float64 with one contiguous axis.
    if values.dtype != np.float64 or values.itemsize not in values.strides:
        values = values.astype(np.float64)
    if folds == 1 and len(multipliers) <= 2 and (weights == 1).all():
        # A matrix product repacks its operand, which costs more than reading it again from cache.
        sums = np.array([multiplier @ values for multiplier in multipliers])
        raw_squares = np.einsum("ij,ij->j", values, values)[None]
    else:
        sums = multipliers @ values
        raw_squares = weights @ np.square(values)

    totals = sums[:folds]
    products = sums[folds:].reshape(folds, probes.shape[1], width)
    mean = totals / np.where(sizes > 0, sizes, 1.0)
    if gap_sums is not None:
        products += gap_sums[folds:].reshape(products.shape) * mean[:, None]
    squares = np.maximum(raw_squares - totals * mean, 0)
    return _Moments(mean=mean, squares=squares, products=products)
