"""Mean, scale and correlation of a block of columns, for all folds at once."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import ScanRequest
from tarp_gpu.sources.base import find_gaps, split

_CACHE_BYTES = 1 << 22
# Below this share of the raw sum of squares, the centred one has lost too many digits.
_CANCELLATION = 1e-5


def column_statistics(
    block: np.ndarray, gaps: bool, request: ScanRequest
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, standard deviation and correlation, each (F, k), of an (n, k) block."""
    weights, targets = request.weights, request.targets
    # Values that are not finite are reported by the caller, which finds them in the scale.
    with np.errstate(invalid="ignore", over="ignore"):
        mean, squares, signal = _moments(block, gaps, weights, targets)
        sizes = weights.sum(axis=1, keepdims=True)
        suspects = squares < _CANCELLATION * sizes * mean**2
        for fold in np.flatnonzero(suspects.any(axis=1)):
            which, one = np.flatnonzero(suspects[fold]), slice(fold, fold + 1)
            values = block[:, which].astype(np.float64)
            if gaps:
                values[find_gaps(block[:, which])] = np.nan
            # Shifting by one of its own values makes a constant column exactly zero.
            anchor = np.fmax.reduce(values[weights[fold] > 0], axis=0)
            exact = _moments(values - anchor, gaps, weights[one], targets[one])
            mean[one, which], squares[one, which], signal[one, which] = exact
            mean[fold, which] += anchor
        correlation = np.divide(signal, squares, out=np.zeros_like(signal), where=squares > 0)
        return mean, np.sqrt(squares / (sizes - 1)), np.sqrt(correlation)


def _moments(
    block: np.ndarray, gaps: bool, weights: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, centred sum of squares, and squared norm of the products with the targets."""
    (folds, n), width = weights.shape, block.shape[1]
    probes = np.concatenate([weights, targets.reshape(-1, n)])
    sums, raw_squares = np.empty((len(probes), width)), np.empty((folds, width))
    absent = np.zeros_like(sums) if gaps else None
    unweighted = folds == 1 and bool((weights == 1).all())
    for span in split(width, _CACHE_BYTES // (8 * n)):
        values = block[:, span]
        if absent is not None and (missing := find_gaps(values)).any():
            # Multiplying is many times faster than `where`, but cannot clear a NaN.
            values = np.where(missing, 0, values) if values.dtype.kind == "f" else values * ~missing
            _multiply(probes, missing.astype(np.float64), absent[:, span])
        if values.dtype != np.float64 or 8 not in values.strides:
            values = values.astype(np.float64)
        _multiply(probes, values, sums[:, span])
        if unweighted:
            np.einsum("ij,ij->j", values, values, out=raw_squares[0, span])
        else:
            _multiply(weights, np.square(values), raw_squares[:, span])

    counts = weights.sum(axis=1, keepdims=True)
    totals, products = sums[:folds], sums[folds:].reshape(folds, -1, width)
    if absent is None:
        mean = totals / counts
    else:
        mean = totals / np.maximum(counts - absent[:folds], 1)
        products += absent[folds:].reshape(products.shape) * mean[:, None]
    squares = np.maximum(raw_squares - totals * mean, 0)
    return mean, squares, np.einsum("ftk,ftk->fk", products, products)


def _multiply(probes: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    if len(probes) > 2:
        np.matmul(probes, values, out=out)
        return
    # A matrix product repacks its operand, which costs more than reading it twice from cache.
    for probe, row in zip(probes, out, strict=True):
        np.matmul(probe, values, out=row)
