"""The plane near which the training rows lie, and a row's distances in it and from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.method.quantiles import weighted_quantile

_MOST_DIRECTIONS = 16  # more did not improve the intervals
_ROWS_PER_DIRECTION = 4  # with fewer, the directions would begin to give the rows away
_COLUMNS_PER_DIRECTION = 2  # so that there is a distance from the plane left to measure
_POWER_STEPS = 2  # the directions need only be roughly the principal ones
# Past this many times the median squared length, a row counts for less the longer it is. Otherwise
# an outlier would get a direction of its own, which would both hide its like and reveal it.
_LONGEST_ROW = 2.0
_NEGLIGIBLE = 1e-9  # of the total variance: a direction or a distance this small is rounding
_UNRESOLVED = 1e-13  # likewise: rounding would decide such a direction


class Distances(NamedTuple):
    """Squared, for each row."""

    within: np.ndarray  # in the plane, in its own sds, averaged over the directions
    across: np.ndarray  # from the plane


@dataclass(frozen=True)
class Plane:
    """Approximate principal components of k standardised columns, each times its emphasis.

    While B are learnt, each array has a leading axis for them, and `residual` is (B, 1). A plane
    with fewer directions than the others is filled up with zeros, whose variance is infinite.
    """

    emphasis: np.ndarray  # (k,), from 0 to 1
    centre: np.ndarray  # (k,)
    directions: np.ndarray  # (k, r), orthonormal
    variances: np.ndarray  # (r,)
    residual: Any  # the variance that is left, in all

    def distances(self, z: np.ndarray, gaps: np.ndarray | None) -> Distances:
        """Of rows (n, k). One with `gaps` is judged on its other columns, as if it had them all."""
        deviations = z * self.emphasis[..., None, :]
        deviations -= self.centre[..., None, :]
        if gaps is not None:
            deviations[gaps] = 0
        lengths = _squared_lengths(deviations)
        scores = deviations @ self.directions
        across = lengths - _squared_lengths(scores)
        if gaps is not None and gaps.any():
            has_gap: Any = gaps.any(axis=-1)
            rows = np.flatnonzero(has_gap.reshape(-1, has_gap.shape[-1]).any(axis=0))
            likeliest, left = self._with_gaps(deviations[..., rows, :], gaps[..., rows, :])
            scores[has_gap] = likeliest[has_gap[..., rows]]
            across[has_gap] = left[has_gap[..., rows]]
        rank = np.isfinite(self.variances).sum(axis=-1, keepdims=True)
        within = dot(scores * scores, 1 / self.variances) / np.maximum(rank, 1)
        return Distances(within, across=np.maximum(across, _NEGLIGIBLE * lengths))

    def present_share(self, gaps: np.ndarray) -> np.ndarray:
        """(n,): of the squared emphasis."""
        squares = self.emphasis**2
        return np.maximum(1 - dot(gaps, squares) / squares.sum(axis=-1, keepdims=True), 0)

    def _with_gaps(self, deviations: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest scores given the other columns, and the distance from the plane."""
        directions = self.directions
        width, rank = directions.shape[-2:]
        pairs = directions[..., None] * directions[..., None, :]
        overlaps = ~gaps @ pairs.reshape(*directions.shape[:-1], rank * rank)
        prior = self.residual / width / self.variances + np.isinf(self.variances)
        overlaps[..., :: rank + 1] += prior[..., None, :]  # the diagonal of each flattened matrix
        matrices = overlaps.reshape(*gaps.shape[:-1], rank, rank)
        scores = np.linalg.solve(matrices, (deviations @ directions)[..., None])[..., 0]
        across = _squared_lengths((deviations - scores @ directions.swapaxes(-2, -1)) * ~gaps)
        return scores, across / np.maximum(self.present_share(gaps), _NEGLIGIBLE)


def fit_planes(
    z: np.ndarray,  # (B, n, k)
    weights: np.ndarray,  # (F, n): of the rows in each fold
    emphasis: np.ndarray,  # (B, k)
    start: np.ndarray,  # (B, k, r): random directions
) -> list[Plane]:
    """For each fold, the B planes after a few steps of the power method.

    A direction is kept as a mixture of rows, so that all folds share the products between those.
    """
    count, n, width = z.shape
    folds, rank = len(weights), start.shape[2]
    rows = z * emphasis[:, None]
    columns = rows.swapaxes(1, 2)
    gram = rows @ columns if n < width else None
    means = weights / weights.sum(axis=1, keepdims=True)
    centres = means @ rows
    lengths = _squared_lengths(rows)[:, None] - 2 * centres @ columns
    lengths = np.maximum(lengths + _squared_lengths(centres)[:, :, None], 0)
    shares = robust_shares(lengths, weights)
    roots = np.sqrt(shares)[:, :, None]
    totals = (shares * lengths).sum(axis=2, keepdims=True)

    # Scores are (B, F, r, n): centred on each fold, and times the roots of its rows' shares.
    products = (start.swapaxes(1, 2) @ columns)[:, None]
    scores = roots * (products - products @ means[:, :, None])
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(scores.swapaxes(2, 3))[0].swapaxes(2, 3)
        mixtures = basis * roots
        mixtures -= mixtures.sum(axis=3, keepdims=True) * means[:, None]
        flat = mixtures.reshape(count, folds * rank, n)
        products = (flat @ rows @ columns if gram is None else flat @ gram).reshape(mixtures.shape)
        scores = roots * (products - products @ means[:, :, None])

    # The directions are made orthonormal, and then turned so that their scores are uncorrelated.
    squares, axes = np.linalg.eigh(basis @ scores.swapaxes(2, 3))
    squares[squares <= _UNRESOLVED * totals] = np.inf
    whitening = axes.swapaxes(2, 3) / np.sqrt(squares)[..., None]
    scores = whitening @ scores
    variances, rotation = np.linalg.eigh(scores @ scores.swapaxes(2, 3))
    is_real = variances > _NEGLIGIBLE * totals
    mixtures = (rotation.swapaxes(2, 3) * is_real[..., None]) @ whitening @ mixtures
    directions = mixtures.reshape(count, folds * rank, n) @ rows
    directions = directions.reshape(count, folds, rank, width).swapaxes(2, 3)
    residuals = totals - (variances * is_real).sum(axis=2, keepdims=True)
    residuals = np.maximum(residuals, _NEGLIGIBLE * np.maximum(totals, 1))
    variances[~is_real] = np.inf
    return [
        Plane(emphasis, centres[:, f], directions[:, f], variances[:, f], residuals[:, f])
        for f in range(folds)
    ]


def direction_count(rows: int, columns: int) -> int:
    """How many directions a plane may have, for this many distinct rows."""
    return min(_MOST_DIRECTIONS, rows // _ROWS_PER_DIRECTION, columns // _COLUMNS_PER_DIRECTION)


def robust_shares(lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(..., n): each row's share of the weight, less if its squared length is unusually great."""
    longest = _LONGEST_ROW * weighted_quantile(lengths, weights, 0.5)
    is_long = (lengths > longest) & (longest > 0)
    ratios = np.divide(longest, lengths, out=np.ones(lengths.shape), where=is_long)
    return weights / weights.sum(axis=-1, keepdims=True) * ratios * ratios * ratios


def dot(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """(..., n): rows (..., n, k) times a vector (..., k)."""
    return (rows @ vector[..., None])[..., 0]


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", rows, rows)
