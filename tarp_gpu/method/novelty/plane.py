"""The plane near which the training rows lie, and a row's distances in it and from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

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


class Distances(NamedTuple):
    """Squared, for each row."""

    within: np.ndarray  # in the plane, in its own sds, averaged over the directions
    across: np.ndarray  # from the plane


@dataclass(frozen=True)
class Plane:
    """Approximate principal components of k standardised columns, each times its emphasis."""

    emphasis: np.ndarray  # (k,), from 0 to 1
    centre: np.ndarray  # (k,)
    directions: np.ndarray  # (k, r), orthonormal
    variances: np.ndarray  # (r,)
    residual: float  # the variance that is left, in all

    @classmethod
    def fit(
        cls,
        z: np.ndarray,  # (n, k)
        weights: np.ndarray,  # (n,), all positive
        emphasis: np.ndarray,
        start: np.ndarray,  # (k, r): random directions
    ) -> Plane:
        deviations = z * emphasis
        centre = weights @ deviations / weights.sum()
        deviations -= centre
        lengths = np.einsum("ij,ij->i", deviations, deviations)
        shares = robust_shares(lengths, weights)

        directions = start
        for _ in range(_POWER_STEPS):
            pulled = deviations.T @ (shares[:, None] * (deviations @ directions))
            directions, _ = np.linalg.qr(pulled)
        scores = deviations @ directions
        variances, rotation = np.linalg.eigh(scores.T @ (shares[:, None] * scores))
        total = float(shares @ lengths)
        is_real = variances > _NEGLIGIBLE * total
        return cls(
            emphasis=emphasis,
            centre=centre,
            directions=directions @ rotation[:, is_real],
            variances=variances[is_real],
            residual=max(total - variances[is_real].sum(), _NEGLIGIBLE * max(total, 1.0)),
        )

    def scores(self, z: np.ndarray) -> np.ndarray:
        """(n, r)."""
        return (z * self.emphasis - self.centre) @ self.directions

    def distances(self, z: np.ndarray, gaps: np.ndarray | None) -> Distances:
        """Of rows (n, k). One with `gaps` is judged on its other columns, as if it had them all."""
        deviations = z * self.emphasis
        deviations -= self.centre
        if gaps is not None:
            deviations[gaps] = 0
        lengths = np.einsum("ij,ij->i", deviations, deviations)
        scores = deviations @ self.directions
        across = lengths - np.einsum("ij,ij->i", scores, scores)
        if gaps is not None and gaps.any():
            rows = np.flatnonzero(gaps.any(axis=1))
            scores[rows], across[rows] = self._with_gaps(deviations[rows], gaps[rows])
        within = (scores * scores) @ (1 / self.variances) / max(len(self.variances), 1)
        return Distances(within, across=np.maximum(across, _NEGLIGIBLE * lengths))

    def present_share(self, gaps: np.ndarray) -> np.ndarray:
        """(n,): of the squared emphasis."""
        squares = self.emphasis**2
        return np.maximum(1 - gaps @ squares / squares.sum(), 0)

    def _with_gaps(self, deviations: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest scores given the other columns, and the distance from the plane."""
        width, rank = self.directions.shape
        pairs = (self.directions[:, :, None] * self.directions[:, None]).reshape(width, -1)
        overlaps = (~gaps @ pairs).reshape(len(gaps), rank, rank)
        prior = np.diag(self.residual / width / self.variances)
        sides = (deviations @ self.directions)[:, :, None]
        scores = np.linalg.solve(overlaps + prior, sides)[:, :, 0]
        residuals = (deviations - scores @ self.directions.T) * ~gaps
        across = np.einsum("ij,ij->i", residuals, residuals)
        return scores, across / np.maximum(self.present_share(gaps), _NEGLIGIBLE)


def direction_count(rows: int, columns: int) -> int:
    """How many directions a plane may have, for this many distinct rows."""
    return min(_MOST_DIRECTIONS, rows // _ROWS_PER_DIRECTION, columns // _COLUMNS_PER_DIRECTION)


def robust_shares(lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n,): each row's share of the weight, reduced if its squared length is unusually great."""
    longest = _LONGEST_ROW * weighted_quantile(lengths, weights, 0.5)
    shares = weights / weights.sum()
    is_long = lengths > longest
    if longest > 0:
        shares[is_long] *= (longest / lengths[is_long]) ** 3
    return shares
