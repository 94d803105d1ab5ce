"""Making models' profiles from their training rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.model import Linear, Model, Standing
from tarp_gpu.method.novelty.plane import (
    Distances,
    Plane,
    direction_count,
    dot,
    fit_planes,
    robust_shares,
)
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
from tarp_gpu.sources.base import compact, even_split, split

# Twice as many hardly improved the intervals, and every prediction has to read these once more.
WATCHED_COLUMNS = 500
_OWN_FOLDS = 5  # for a fit that has none
_NEARLY_ALL = 0.95
_GAP = 1e-12  # a standardised value is this near 0 only by being filled in, or by rare chance
# A typical distance is at least this share of the mean, in case most rows coincide.
_LEAST_TYPICAL = 0.1
_VALUES_AT_ONCE = 1 << 19  # of the watched columns of several fits. More would leave the cache
_PLANE_ROWS_AT_ONCE = 1 << 17  # in all the planes that are fitted together
_MOST_PLANES_AT_ONCE = 12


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
    tolerance: float  # an effect on the linear predictor that is too small to matter
    holds: bool  # whether a wild value in a new row is moved to its bound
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


def learn(trainings: Sequence[Training], watched: Sequence[np.ndarray]) -> list[Learnt]:
    """For fits on the same rows and folds, from each one's watched columns (n, k), standardised."""
    first = trainings[0]
    measured = compact(np.flatnonzero(first.problem.weights[first.trait]))
    watched = [z[measured] for z in watched]
    probe = np.cos(np.arange(WATCHED_COLUMNS))  # a row times this is as good as a hash of it

    def plane_shape(fit: int) -> tuple[int, int]:
        """Copies of a row must change nothing that a weight would not, so they count as one."""
        width = watched[fit].shape[1]
        distinct_rows = len(np.unique((watched[fit] @ probe[:width]).round(9)))
        return width, direction_count(distinct_rows, width)

    learnt: dict[int, Learnt] = {}
    shapes = list(map(plane_shape, range(len(trainings))))
    for alike in group_by(range(len(trainings)), shapes.__getitem__):
        for span in even_split(len(alike), _VALUES_AT_ONCE // watched[alike[0]].size):
            fits = alike[span]
            z = np.array([watched[fit] for fit in fits])
            results = _learn([trainings[fit] for fit in fits], z, rank=shapes[fits[0]][1])
            learnt.update(zip(fits, results, strict=True))
    return [learnt[fit] for fit in range(len(trainings))]


def _learn(trainings: Sequence[Training], z: np.ndarray, rank: int) -> list[Learnt]:
    """`z` (B, n, k) has the measured rows alone."""
    problem = trainings[0].problem
    all_weights = problem.weights[trainings[0].trait]
    measured = np.flatnonzero(all_weights)
    weights = all_weights[measured]
    splits = problem.splits[trainings[0].trait] or _own_splits(measured)
    trains = [np.searchsorted(measured, train) for train, _ in splits]
    tests = [np.searchsorted(measured, test) for _, test in splits]
    gaps = np.abs(z) < _GAP if problem.source.gaps else None

    places = [fit.watched.places for fit in trainings]
    pairs = list(zip(trainings, places, strict=True))
    emphasis = np.array([fit.watched.emphasis for fit in trainings])
    columns = np.array([fit.linear.columns[watched] for fit, watched in pairs])
    offsets = np.array([fit.linear.mean[watched] / fit.sd[watched] for fit, watched in pairs])
    effects = np.array([fit.effects[:, watched].T for fit, watched in pairs])
    all_effects = np.array([[fit.sizes @ fit.sizes] for fit in trainings])
    unwatched = np.maximum(all_effects - (effects**2).sum(axis=(1, 2))[:, None], 0)

    # The plane of all rows, and each held-out row's distances from the plane of its fold.
    counts = [np.ones(len(weights)), *(np.bincount(t, minlength=len(weights)) for t in trains)]
    start = _random_directions(columns, rank) * emphasis[:, :, None]
    at_once = min(_MOST_PLANES_AT_ONCE, _PLANE_ROWS_AT_ONCE // len(weights))
    planes = (
        plane
        for span in split(len(counts), at_once)
        for plane in fit_planes(z, counts[span] * weights, emphasis, start)
    )
    plane = next(planes)
    by_fold = [
        of_fold.distances(_as_seen_from(z, train, test), None if gaps is None else gaps[:, test])
        for of_fold, train, test in zip(planes, trains, tests, strict=True)
    ]
    distances = Distances(*(np.hstack(arrays) for arrays in zip(*by_fold, strict=True)))

    rows = np.concatenate(tests)
    signal = Signal(effects, _loadings(plane, z, weights), unwatched)
    usual, novelty = _usual(z, gaps, rows, weights[rows], distances, plane, signal, offsets)

    fold_of_row = np.full(len(all_weights), -1)
    for fold, (_, test) in enumerate(splits):
        fold_of_row[test] = fold
    novelty_of_row = np.full((len(z), len(all_weights)), np.nan)
    novelty_of_row[:, measured[rows]] = novelty
    limit = max(NEAREST_LIMIT, float(np.sqrt(weights.sum() / min(weights.min(), 1.0))))
    covariate_mean = np.average(problem.covariates, axis=1, weights=all_weights)
    covariate_squares = (problem.covariates - covariate_mean[:, None]) ** 2
    covariate_sd = np.sqrt(np.average(covariate_squares, axis=1, weights=all_weights))

    learnt = []
    for b, fit in enumerate(trainings):
        is_real = np.isfinite(plane.variances[b])
        profile = Profile(
            bounds=Bounds.of(fit.sd, fit.sizes, limit, fit.tolerance, fit.holds),
            watched=places[b],
            plane=Plane(
                emphasis=emphasis[b],
                centre=plane.centre[b].copy(),
                directions=plane.directions[b].compress(is_real, axis=1),
                variances=plane.variances[b, is_real],
                residual=plane.residual.item(b),
            ),
            loadings=signal.loadings[b].compress(is_real, axis=1),
            usual=Usual(
                within=usual.within.item(b),
                across=usual.across.item(b),
                signs=usual.signs[b],
                reaches=usual.reaches[b],
                lost_variance=usual.lost_variance.item(b),
                lost_share=usual.lost_share.item(b),
            ),
            covariate_mean=covariate_mean,
            covariate_sd=covariate_sd,
        )
        learnt.append(Learnt(profile, novelty[b], Standing(fold_of_row, novelty_of_row[b])))
    return learnt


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
    """(B, k, count). A column's entries depend on nothing but its place in X."""
    distinct, places = np.unique(columns, return_inverse=True)
    keys = stream.child(np.uint64(0), distinct)
    entries = stream.uniform(stream.child(keys[:, None], np.arange(count))) - 0.5
    return entries[places.reshape(columns.shape)]


def _own_splits(rows: np.ndarray) -> Sequence[Split]:
    folds = np.arange(len(rows)) % _OWN_FOLDS
    return [(rows[folds != fold], rows[folds == fold]) for fold in np.unique(folds)]


def _as_seen_from(z: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The test rows. A model cannot see a value in a column that was constant. Nor may a fold."""
    first = z[:, train[:1]]
    if not (z[:, train[-1:]] == first).any():
        return z[:, test]
    return np.where((z == first)[:, train].all(axis=1, keepdims=True), first, z[:, test])


def _loadings(plane: Plane, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(B, k, r): each column's correlation with each score, under the plane's own row weights."""
    squares = z * z
    shares = robust_shares(dot(squares, plane.emphasis**2), weights)[:, :, None]
    scores = z @ (plane.emphasis[:, :, None] * plane.directions)
    scores -= plane.centre[:, None] @ plane.directions
    covariances = z.swapaxes(1, 2) @ (shares * scores / np.sqrt(plane.variances)[:, None])
    sds = np.sqrt(squares.swapaxes(1, 2) @ shares)
    return covariances / np.maximum(sds, np.finfo(np.float64).tiny)


def _usual(
    z: np.ndarray,  # (B, n, k)
    gaps: np.ndarray | None,
    rows: np.ndarray,  # (h,): those that are held out
    weights: np.ndarray,  # (h,)
    distances: Distances,  # (B, h): each from the plane of its fold
    plane: Plane,
    signal: Signal,
    offsets: np.ndarray,
) -> tuple[Usual, np.ndarray]:
    """What the held-out rows were like, and their novelty (B, h)."""
    shares = (weights / weights.sum())[:, None]

    def typical(values: np.ndarray) -> np.ndarray:
        return np.maximum(weighted_quantile(values, weights, 0.5), _LEAST_TYPICAL * values @ shares)

    present: np.ndarray | float = 1.0
    lost = lost_share = np.zeros(distances.within.shape)
    if gaps is not None:
        present = plane.present_share(gaps)[:, rows]
        lost = signal.variance(gaps, signal.unwatched * gaps.mean(axis=2))[:, rows]
        lost_share = signal.share(lost)

    # Directions of mere noise hold more of the rows that chose them than of others. The larger
    # measure is taken, or the training rows themselves would look unusual.
    fitted_within = plane.distances(z, gaps).within[:, rows]
    usual = Usual(
        within=np.maximum(typical(distances.within), typical(fitted_within)),
        across=np.maximum(typical(distances.across), plane.residual / 2),
        signs=np.zeros(3),
        reaches=np.zeros(3),
        lost_variance=lost @ shares,
        lost_share=weighted_quantile(lost_share, weights, _NEARLY_ALL),
    )
    scale = typical(usual.novelty(distances, 1.0) ** 2)
    scale[scale == 0] = 1
    usual = replace(usual, within=scale * usual.within, across=scale * usual.across)
    novelty = usual.novelty(distances, present)

    log_novelty, level, log_size = signs_of(z, gaps, novelty, offsets, plane.emphasis)
    signs = np.stack([log_novelty, level[:, rows], log_size[:, rows]], axis=1)
    medians = weighted_quantile(signs, weights, 0.5)
    deviations = signs - medians
    deviations[:, 1:] = np.abs(deviations[:, 1:])  # only a high novelty is unusual
    reaches = weighted_quantile(deviations, weights, _NEARLY_ALL)
    return replace(usual, signs=medians[:, :, 0], reaches=reaches[:, :, 0]), novelty
