"""What a model remembers of its training data, in order to judge new rows. It holds no row.

While B are learnt, the arrays of `Usual` and `Signal` have a leading axis for them, and each of
their numbers is (B, 1).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.method.novelty.plane import Distances, Plane, dot

# A value's effect is never bounded within this many sds. No training value can pass sqrt(n) sds, so
# for many rows the limit is that. A nearer one would be harmful, as spectra extrapolate well.
NEAREST_LIMIT = 20.0
# Past that limit, a value is still left alone while its effect is tolerable. Rare variants and
# sparse counts often pass it, to no effect. At this many times the limit, it is wild in any case.
_FARTHEST_LIMIT = 10.0
_ACROSS_SHARE = 2 / 3  # of novelty^2. The distance from the plane says most about the error


@dataclass(frozen=True)
class Bounds:
    """How far from its training mean each of the K columns may be, before a value is wild."""

    sd: np.ndarray  # (K,)
    radius: np.ndarray  # (K,), in the column's units
    limit: float  # in sds
    holds: bool  # whether a wild value is moved to the bound, or only reported

    @classmethod
    def of(
        cls, sd: np.ndarray, effects: np.ndarray, limit: float, tolerance: float, holds: bool
    ) -> Bounds:
        """`effects` (K,) are the sizes of the coefficients for the standardised columns.

        `tolerance` is an effect on the linear predictor that is too small to matter.
        """
        farthest = _FARTHEST_LIMIT * limit
        is_limited = effects * farthest > tolerance
        sds = np.divide(tolerance, effects, out=np.full(len(sd), farthest), where=is_limited)
        return cls(sd, sd * np.maximum(sds, limit), limit, holds)


class Signs(NamedTuple):
    """Three numbers for each row, any of which moves when its scale or coding changes."""

    log_novelty: np.ndarray
    level: np.ndarray  # the mean of its standardised values
    log_size: np.ndarray  # of the mean of its |values|, each over the column's root mean square


@dataclass(frozen=True)
class Usual:
    """What rows were like when they were held out."""

    within: Any  # the typical `Distances`
    across: Any
    signs: np.ndarray  # (3,): the medians of the `Signs`
    reaches: np.ndarray  # (3,): how far from those nearly all rows stayed
    lost_variance: Any  # the mean that their own gaps cost them
    lost_share: Any  # of the signal: nearly all lost less

    def novelty(self, distances: Distances, present: np.ndarray | float) -> np.ndarray:
        """(n,): about 1 for a usual row. What is not `present` of a row counts as usual."""
        has_plane = self.within > 0
        share = np.where(has_plane, _ACROSS_SHARE, 1.0)
        squared = share * (distances.across / self.across)
        squared += (1 - share) * distances.within / np.where(has_plane, self.within, 1.0)
        return np.sqrt(present * squared + (1 - present))


@dataclass(frozen=True)
class Signal:
    """A rough model of the covariance of the columns' terms in the linear predictor."""

    effects: np.ndarray  # (k, T): the coefficients for the watched columns, standardised
    loadings: np.ndarray  # (k, r): their correlations with the plane's scores
    unwatched: Any  # the sum of the squared effects of the model's other columns

    def variance(self, chosen: np.ndarray, unwatched: np.ndarray) -> np.ndarray:
        """(n,): of the sum of some terms.

        `chosen` (n, k) marks the watched columns, and `unwatched` (n,) is the sum of the squared
        effects of the others. Those are taken to move together as the watched ones do.
        """
        squares = (self.effects**2).sum(axis=-1)
        terms = self.effects[..., None] * self.loadings[..., None, :]
        terms = terms.reshape(*squares.shape, terms.shape[-2] * terms.shape[-1])
        total = squares.sum(axis=-1, keepdims=True)
        in_step = unwatched / np.where(total > 0, total, np.inf)
        shared = chosen @ terms + in_step[..., None] * terms.sum(axis=-2, keepdims=True)
        unexplained = np.maximum(1 - (self.loadings**2).sum(axis=-1), 0)
        return (shared**2).sum(axis=-1) + dot(chosen, squares * unexplained) + unwatched

    def share(self, variance: np.ndarray) -> np.ndarray:
        """Terms that cancel can vary more than their sum, and then count as all of it."""
        every_column = np.ones((1, self.effects.shape[-2]))
        total = self.variance(every_column, np.atleast_1d(self.unwatched))
        return np.minimum(variance / np.where(total > 0, total, np.inf), 1)


@dataclass(frozen=True)
class Profile:
    bounds: Bounds
    watched: np.ndarray  # (k,), increasing: among the K columns, those of largest effect
    plane: Plane
    loadings: np.ndarray  # (k, r): see `Signal`
    usual: Usual
    covariate_mean: np.ndarray  # (c,)
    covariate_sd: np.ndarray  # (c,)


def tamed(z: np.ndarray, limit: float) -> np.ndarray:
    """Standardised values, which past the limit grow only as their logarithm."""
    if z.max(initial=0) <= limit and z.min(initial=0) >= -limit:
        return z
    sizes = np.maximum(np.abs(z), limit)
    return np.where(sizes > limit, np.sign(z) * limit * (1 + np.log(sizes / limit)), z)


def signs_of(
    z: np.ndarray,  # (n, k), with 0 at a gap
    gaps: np.ndarray | None,
    novelty: np.ndarray,
    offsets: np.ndarray,  # (k,): each column's mean, in sds
    emphasis: np.ndarray,
) -> Signs:
    tiny = np.finfo(np.float64).tiny
    sizes = z + offsets[..., None, :]
    np.abs(sizes, out=sizes)
    total = emphasis.sum(axis=-1, keepdims=True)
    if gaps is not None:
        sizes[gaps] = 0
        total = np.maximum(dot(~gaps, emphasis), tiny)
    size = dot(sizes, emphasis / np.hypot(1, offsets)) / total
    return Signs(
        log_novelty=np.log(np.maximum(novelty, tiny)),
        level=dot(z, emphasis) / total,
        # One usual value is added, since a few columns may well be all 0.
        log_size=np.log(size + 1 / np.maximum(total, 1)),
    )
