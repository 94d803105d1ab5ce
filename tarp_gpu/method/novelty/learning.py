"""Making a model's profile from its training rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.method.model import Linear, Model, Standing
from tarp_gpu.method.novelty.plane import Distances, Plane, direction_count, robust_shares
from tarp_gpu.method.novelty.profile import (
    NEAREST_LIMIT,
    Bounds,
    Profile,
    Signal,
    Usual,
    signs_of,
)
from tarp_gpu.method.problem import Problem, Split
from tarp_gpu.method.quantiles import weighted_quantile

# Twice as many hardly improved the intervals, and every prediction has to read these once more.
WATCHED_COLUMNS = 500
_OWN_FOLDS = 5  # for a fit that has none
_NEARLY_ALL = 0.95
_GAP = 1e-12  # a standardised value is this near 0 only by being filled in, or by rare chance
# A typical distance is at least this share of the mean, in case most rows coincide.
_LEAST_TYPICAL = 0.1


class Watched(NamedTuple):
    places: np.ndarray  # (k,), increasing: among the K
    emphasis: np.ndarray


@dataclass(frozen=True)
class Training:
    """What an engine knows of one trait's columns."""

    problem: Problem
    trait: int
    linear: Linear
    sd: np.ndarray  # (K,)
    effects: np.ndarray  # (T, K): the coefficients for the standardised columns
    tolerance: float  # see `Bounds`
    holds: bool
    candidates: np.ndarray  # increasing places among the K: the columns that are cheap to read

    @cached_property
    def sizes(self) -> np.ndarray:
        """(K,): of the effects."""
        return np.linalg.norm(self.effects, axis=0)

    @cached_property
    def watched(self) -> Watched:
        return _heaviest(self.sizes, self.candidates)


class Learnt(NamedTuple):
    profile: Profile
    novelty: np.ndarray  # (h,): of the held-out rows, one fold after another
    standing: Standing


def tolerable_effect(model: Model, y_scale: float) -> float:
    """Half the usual error. Without one, a quarter of y's sd, or of a unit of log odds or rate."""
    if model.df is not None and model.loss is not None:
        return model.loss**0.5 / 2
    return y_scale / 4


def learn(training: Training, z: np.ndarray) -> Learnt:
    """`z` (n, k) holds the watched columns, standardised."""
    problem = training.problem
    weights = problem.weights[training.trait]
    measured = np.flatnonzero(weights)
    sizes = training.sizes
    watched, emphasis = training.watched
    gaps = np.abs(z) < _GAP if problem.source.gaps else None

    # Copies of a row must change nothing that a weight would not, so rows are counted by content.
    distinct_rows = len(np.unique((z[measured] @ np.cos(np.arange(len(watched)))).round(9)))
    start = _random_directions(
        training.linear.columns[watched], direction_count(distinct_rows, len(watched))
    )
    start *= emphasis[:, None]

    def plane_of(rows: np.ndarray) -> Plane:
        return Plane.fit(z[rows], weights[rows], emphasis, start)

    splits = problem.splits[training.trait] or _own_splits(measured)
    by_fold = [
        plane_of(train).distances(_as_seen_from(z[train], z[test]), _of_rows(gaps, test))
        for train, test in splits
    ]
    rows = np.concatenate([test for _, test in splits])
    plane = plane_of(measured)
    loadings = _loadings(plane, z[measured], weights[measured])

    held_out = _HeldOutRows(
        z=z[rows],
        gaps=_of_rows(gaps, rows),
        weights=weights[rows],
        distances=Distances(*map(np.concatenate, zip(*by_fold, strict=True))),
    )
    unwatched = max(float(sizes @ sizes - sizes[watched] @ sizes[watched]), 0.0)
    signal = Signal(training.effects[:, watched].T, loadings, unwatched)
    offsets = training.linear.mean[watched] / training.sd[watched]
    usual, novelty = _usual(held_out, plane, signal, offsets)

    lightest = min(weights[measured].min(), 1.0)
    limit = max(NEAREST_LIMIT, float(np.sqrt(weights.sum() / lightest)))
    covariate_mean = np.average(problem.covariates, axis=1, weights=weights)
    covariate_squares = (problem.covariates - covariate_mean[:, None]) ** 2
    profile = Profile(
        bounds=Bounds.of(training.sd, sizes, limit, training.tolerance, training.holds),
        watched=watched,
        plane=plane,
        loadings=loadings,
        usual=usual,
        covariate_mean=covariate_mean,
        covariate_sd=np.sqrt(np.average(covariate_squares, axis=1, weights=weights)),
    )
    return Learnt(profile, novelty, _standing(splits, novelty, n=len(weights)))


def _standing(splits: Sequence[Split], novelty: np.ndarray, n: int) -> Standing:
    standing = Standing(fold=np.full(n, -1), novelty=np.full(n, np.nan))
    for fold, (_, test) in enumerate(splits):
        standing.fold[test] = fold
    standing.novelty[np.concatenate([test for _, test in splits])] = novelty
    return standing


def _heaviest(sizes: np.ndarray, candidates: np.ndarray) -> Watched:
    """The emphasis falls to 0 at the cut, so rounding cannot matter by deciding a tie there."""
    spare = len(candidates) - WATCHED_COLUMNS
    if spare <= 0:
        return Watched(candidates, np.ones(len(candidates)))
    order = np.argpartition(sizes[candidates], spare - 1)
    heaviest = np.sort(candidates[order[spare:]])
    threshold = sizes[candidates[order[spare - 1]]]
    heaviest = heaviest[sizes[heaviest] > threshold]
    if not len(heaviest):  # as for a constant y: no column is heavier than another
        step = len(candidates) // WATCHED_COLUMNS
        return Watched(candidates[::step][:WATCHED_COLUMNS], np.ones(WATCHED_COLUMNS))
    return Watched(heaviest, emphasis=1 - threshold / sizes[heaviest])


def _random_directions(columns: np.ndarray, count: int) -> np.ndarray:
    """(k, count). A column's entries depend on nothing but its place in X."""
    keys = stream.child(np.uint64(0), columns)
    return stream.uniform(stream.child(keys[:, None], np.arange(count))) - 0.5


def _own_splits(rows: np.ndarray) -> Sequence[Split]:
    folds = np.arange(len(rows)) % _OWN_FOLDS
    return [(rows[folds != fold], rows[folds == fold]) for fold in np.unique(folds)]


def _as_seen_from(trained: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """A model cannot see a new row's value in a column that was constant. Nor may a fold."""
    return np.where((trained == trained[0]).all(axis=0), trained[0], held_out)


def _of_rows(gaps: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if gaps is None else gaps[rows]


def _loadings(plane: Plane, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k, r): each column's correlation with each score, under the plane's own row weights."""
    emphasised = z * plane.emphasis
    shares = robust_shares(np.einsum("ij,ij->i", emphasised, emphasised), weights)
    covariances = z.T @ (shares[:, None] * plane.scores(z)) / np.sqrt(plane.variances)
    sds = np.sqrt(shares @ z**2)
    return covariances / np.maximum(sds, np.finfo(np.float64).tiny)[:, None]


class _HeldOutRows(NamedTuple):
    z: np.ndarray  # (h, k)
    gaps: np.ndarray | None
    weights: np.ndarray
    distances: Distances  # each from the plane of its fold


def _usual(
    rows: _HeldOutRows, plane: Plane, signal: Signal, offsets: np.ndarray
) -> tuple[Usual, np.ndarray]:
    """What the held-out rows were like, and their novelty."""

    def quantile(values: np.ndarray, share: float) -> float:
        return weighted_quantile(values, rows.weights, share)

    def typical(values: np.ndarray) -> float:
        mean = float(np.average(values, weights=rows.weights))
        return max(quantile(values, 0.5), _LEAST_TYPICAL * mean)

    present: np.ndarray | float = 1.0
    lost = np.zeros(len(rows.z))
    if rows.gaps is not None:
        present = plane.present_share(rows.gaps)
        lost = signal.variance(rows.gaps, signal.unwatched * rows.gaps.mean(axis=1))

    # Directions of mere noise hold more of the rows that chose them than of others. The larger
    # measure is taken, or the training rows themselves would look unusual.
    fitted_within = plane.distances(rows.z, rows.gaps).within
    usual = Usual(
        within=max(typical(rows.distances.within), typical(fitted_within)),
        across=max(typical(rows.distances.across), plane.residual / 2),
        signs=np.zeros(3),
        reaches=np.zeros(3),
        lost_variance=float(np.average(lost, weights=rows.weights)),
        lost_share=quantile(signal.share(lost), _NEARLY_ALL),
    )
    scale = typical(usual.novelty(rows.distances, 1.0) ** 2) or 1.0
    usual = replace(usual, within=scale * usual.within, across=scale * usual.across)
    novelty = usual.novelty(rows.distances, present)
    signs = np.array(signs_of(rows.z, rows.gaps, novelty, offsets, plane.emphasis))
    medians = np.array([quantile(sign, 0.5) for sign in signs])
    deviations = signs - medians[:, None]
    deviations[1:] = np.abs(deviations[1:])  # only a high novelty is unusual
    reaches = np.array([quantile(deviation, _NEARLY_ALL) for deviation in deviations])
    return replace(usual, signs=medians, reaches=reaches), novelty
