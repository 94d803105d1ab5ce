"""New rows' linear predictors, and what each trait's profile says of the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.linear_predictor import ColumnProducts, column_products
from tarp_gpu.method.model import Model
from tarp_gpu.method.nonlinear import kernel_moves
from tarp_gpu.method.novelty.findings import Findings
from tarp_gpu.method.novelty.plane import Distances
from tarp_gpu.method.novelty.profile import Profile, Signal, signs_of, tamed
from tarp_gpu.method.novelty.wild import WildValues, find_wild, wild_among
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.sources.base import Source, find_gaps, split, union

# To examine a value costs about 50 times as much as to multiply it. So where only the mean is asked
# for, the rows that are examined for a warning are about this many, or hold this share of X.
_FEWEST_EXAMINED = 64
_EXAMINED_SHARE = 1 / 512
_GLANCED_COLUMNS = 8  # read in every row, to choose those
# The watched values that are examined together take this share of the budget, as a dozen arrays of
# their size are made. More than the cache holds would be slower.
_BUDGET_PARTS = 16
_MOST_VALUES_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class NewRows:
    eta: np.ndarray  # (traits, T, n)
    findings: list[Findings | None]  # None for a model that has no profile
    kernel_variance: np.ndarray  # (traits, n): see `Moves`


class _Gaps(NamedTuple):
    """Of each row, in all the columns that a model uses."""

    counts: np.ndarray
    squared_effects: np.ndarray


def examine(
    backend: Backend,
    models: Sequence[Model],
    source: Source,
    covariates: np.ndarray | None,  # None is for the findings alone, and leaves eta unfinished
    every_row: bool,
) -> NewRows:
    products = column_products(backend, models, source)
    eta = products.values
    wilds = [_wild_values(backend, *trait, source, products) for trait in enumerate(models)]
    for model, trait_eta, wild in zip(models, eta, wilds, strict=True):
        if wild is not None and model.profile is not None and model.profile.bounds.holds:
            trait_eta[:, wild.rows] = wild.held_products
        trait_eta += model.linear.intercept[:, None]
        if covariates is not None:
            trait_eta += model.linear.covariate_coef @ covariates
    if not np.isfinite(eta).all():
        raise ValueError("X has values so large that their squares overflow. Rescale it.")
    kernel_variance = np.zeros((len(models), source.shape[0]))
    for trait, model in enumerate(models):
        if model.kernels and covariates is not None:
            gap_counts = products.gap_counts[trait]
            moves = kernel_moves(backend, model, source, covariates, eta[trait], gap_counts)
            eta[trait] += moves.eta
            kernel_variance[trait] = moves.variance

    profiled = [trait for trait, model in enumerate(models) if model.profile is not None]
    findings: list[Findings | None] = [None] * len(models)
    if not profiled:
        return NewRows(eta, findings, kernel_variance)

    watched = union([_watched_columns(models[trait]) for trait in profiled])
    rows = np.arange(source.shape[0])
    if not every_row:
        affordable = _EXAMINED_SHARE * source.stored_values / len(watched)
        count = max(_FEWEST_EXAMINED, int(affordable))
        if count < len(rows):
            clues = [eta[0, 0], *_clues(models[profiled[0]], source, products)]
            rows = _sample_rows(clues, products.stray_rows, count)
    pieces: dict[int, list[_Piece]] = {trait: [] for trait in profiled}
    values_at_once = backend.budget // (_BUDGET_PARTS * FLOAT64_BYTES)
    if source.in_memory and not source.on_device:
        values_at_once = min(values_at_once, _MOST_VALUES_AT_ONCE)
    for span in split(len(rows), values_at_once // len(watched)):
        values = source.entries(rows[span], watched)
        for trait in profiled:
            model = models[trait]
            if len(profiled) > 1:
                trait_values = values[:, np.searchsorted(watched, _watched_columns(model))]
            else:
                trait_values = values
            gaps = _Gaps(
                counts=products.gap_counts[trait, rows[span]],
                squared_effects=products.gap_effects[trait, rows[span]],
            )
            wild_counts = _wild_counts(wilds[trait], source.shape[0])[rows[span]]
            pieces[trait].append(_examine_piece(model, trait_values, gaps, wild_counts))
    for trait in profiled:
        findings[trait] = _joined(models[trait], rows, pieces[trait], wilds[trait])
    return NewRows(eta, findings, kernel_variance)


def _profile_of(model: Model) -> Profile:
    assert model.profile is not None
    return model.profile


def _watched_columns(model: Model) -> np.ndarray:
    return model.linear.columns[_profile_of(model).watched]


def _wild_values(
    backend: Backend, trait: int, model: Model, source: Source, products: ColumnProducts
) -> WildValues | None:
    if model.profile is None or not len(products.stray_rows):
        return None
    if products.splits is not None:
        return wild_among(model.linear, model.profile.bounds, products.splits[trait])
    return find_wild(backend, model.linear, model.profile.bounds, source, products.stray_rows)


def _wild_counts(wild: WildValues | None, n: int) -> np.ndarray:
    counts = np.zeros(n)
    if wild is not None:
        counts[wild.rows] = wild.counts
    return counts


def _clues(model: Model, source: Source, products: ColumnProducts) -> list[np.ndarray]:
    """Numbers (n,) that are cheap to find for all rows, and are extreme for an odd one."""
    n, p = source.shape
    clues = [products.gap_counts[0]] if products.gap_counts.any() else []
    if source.stored_values == n * p:  # columns are slow to pick from a sparse X
        profile = _profile_of(model)
        places = profile.watched[:: math.ceil(len(profile.watched) / _GLANCED_COLUMNS)]
        values = source.entries(np.arange(n), model.linear.columns[places])
        with np.errstate(over="ignore"):
            sizes = np.abs(values - model.linear.mean[places]) / profile.bounds.sd[places]
        if source.gaps:
            sizes[find_gaps(values)] = 1
        clues.append(sizes.sum(axis=1))
    return clues


def _sample_rows(clues: Sequence[np.ndarray], stray_rows: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced rows, and a few of those most likely to be odd."""
    n = len(clues[0])
    few = count // 32
    is_chosen = np.zeros(n, dtype=bool)
    is_chosen[:: math.ceil(n / count)] = True
    is_chosen[stray_rows[:few]] = True
    for clue in clues:
        order = np.argpartition(clue, [few, n - few])
        is_chosen[order[:few]] = True
        is_chosen[order[-few:]] = True
    return np.flatnonzero(is_chosen)


class _Piece(NamedTuple):
    """The arrays of `Findings` for some rows. Their last axis runs over the rows."""

    novelty: np.ndarray
    signs: np.ndarray
    present: np.ndarray
    filled: np.ndarray
    lost_variance: np.ndarray
    lost_share: np.ndarray
    is_empty: np.ndarray  # (k, 1): the watched columns that are gaps in all these rows


def _examine_piece(
    model: Model, values: np.ndarray, gaps: _Gaps, wild_counts: np.ndarray
) -> _Piece:
    """From the rows' `values` (m, k) in the watched columns."""
    profile = _profile_of(model)
    bounds = profile.bounds
    plane = profile.plane
    mean = model.linear.mean[profile.watched]
    sd = bounds.sd[profile.watched]

    is_gap = None
    is_empty = np.zeros(len(mean), dtype=bool)
    present = np.ones(len(values))
    lost_variance = lost_share = np.zeros(len(values))
    if gaps.counts.any():
        is_gap = find_gaps(values)
        is_empty = is_gap.all(axis=0)
        values = np.where(is_gap, mean, values)
        present = plane.present_share(is_gap)
        signal = _signal(model)
        in_watched = is_gap @ (signal.effects**2).sum(axis=1)
        lost_variance = signal.variance(is_gap, np.maximum(gaps.squared_effects - in_watched, 0))
        lost_share = signal.share(lost_variance)

    with np.errstate(over="ignore"):
        z = values - mean
        z /= sd
    z = tamed(z, bounds.limit)
    within, across = plane.distances(z, is_gap)
    # A wild value makes its row unusual, whether or not its column is watched.
    distances = Distances(within, across + wild_counts * bounds.limit**2)
    novelty = profile.usual.novelty(distances, present)
    signs = signs_of(z, is_gap, novelty, mean / sd, plane.emphasis)
    return _Piece(
        novelty=novelty,
        signs=np.array(signs),
        present=present,
        filled=gaps.counts,
        lost_variance=lost_variance,
        lost_share=lost_share,
        is_empty=is_empty[:, None],
    )


def _signal(model: Model) -> Signal:
    profile = _profile_of(model)
    effects = model.effects
    watched = effects[:, profile.watched]
    unwatched = max(float(np.vdot(effects, effects) - np.vdot(watched, watched)), 0.0)
    return Signal(watched.T, profile.loadings, unwatched)


def _joined(
    model: Model, rows: np.ndarray, pieces: Sequence[_Piece], wild: WildValues | None
) -> Findings:
    whole = pieces[0]
    if len(pieces) > 1:
        whole = _Piece(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)))
    return Findings(
        rows=rows,
        novelty=whole.novelty,
        signs=whole.signs,
        present=whole.present,
        filled=whole.filled,
        lost_variance=whole.lost_variance,
        lost_share=whole.lost_share,
        lacks_a_column=bool(whole.is_empty.all(axis=1).any()),
        usual=_profile_of(model).usual,
        wild=wild,
    )
