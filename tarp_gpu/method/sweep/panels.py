"""A stack, cut down to a few columns that are fitted to its own predictions.

Each fold cuts its own stack, which never saw the rows that it holds out. So a panel's out-of-fold
predictions pay for the choice of its columns. The stack must have kept `every_fold`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.method import constants, stacking
from tarp_gpu.method.model import Linear, Model, Panel
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.sweep import assembly, greedy
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.solvers.systems import systems_of
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import split

_ROUNDING = 1e-12  # of the stack's variance: a smaller gain is none


class Cut(NamedTuple):
    """Of B fits. Each has the way of choosing that its held-out rows preferred."""

    models: list[Model[None]]  # not yet calibrated
    honest: list[HeldOut]  # for each size
    chosen: list[np.ndarray]  # each fit's columns on all folds, with repeats


def models(stack: Stack, size: int) -> list[Model[None]]:
    """Finished panels of at most that many columns."""
    batch = stack.batch
    p = batch.problem.source.shape[1]
    if size >= p:
        return [replace(model, panel=_of_all(model, p)) for model in assembly.models(stack)]
    with batch.step("profile", len(batch)):
        sizes = sizes_up_to(size)
        few = cut(stack, sizes, constants.PANEL_SPREADS, constants.PANEL_CANDIDATES)
        finished = assembly.finished(stack, few.models, few.honest[-1])
        return explained(stack, few, finished, sizes)


def sizes_up_to(size: int) -> list[int]:
    size = min(size, constants.LARGEST_PANEL)
    return [smaller for smaller in constants.PANEL_SIZES if smaller < size] + [size]


def cut(
    stack: Stack,
    sizes: list[int],
    spreads: tuple[tuple[float, float], ...],  # the ways of choosing: see `PANEL_SPREADS`
    candidates: int,
    least_gain: float = 0.0,  # of y's variance, for which a further column is taken
) -> Cut:
    batch, tile = stack.batch, stack.lists.tile
    backend = batch.backend
    count, folds, responses, n = batch.y.shape
    columns, sides, coef, variances = _candidates(stack, max(candidates, 2 * sizes[-1]))
    k = columns.shape[2]

    def of_folds(span: slice) -> tuple[np.ndarray, np.ndarray]:
        systems = systems_of(batch, span, is_shared=False)
        features = backend.list_columns(tile, tile.positions_of(columns[:, span].reshape(-1, k)))
        equations = backend.normal_equations(systems.projector, features, systems.y)
        covariances = to_host(backend, equations.matrices)
        is_usable = (sides[:, span] != 0).any(axis=2).reshape(-1, k)
        covariances *= is_usable[:, :, None] & is_usable[:, None]
        covariances /= systems.weights.sum(axis=1)[:, None, None]
        own_sides, own_coef = (a[:, span].reshape(-1, responses, k) for a in (sides, coef))
        given = covariances, own_sides, own_coef
        least_gains = np.maximum(least_gain, _ROUNDING * variances[:, span].ravel())
        cells = []
        orders = greedy.choose(*given, np.array(spreads)[:, 0], min(sizes[-1], k), least_gains)
        for (_, refitting), order in zip(spreads, orders, strict=True):
            cells += [greedy.refit(*given, refitting, order[:, :size]) for size in sizes]
        own = np.concatenate(cells, axis=1)
        shape = count, -1, len(spreads), len(sizes), responses
        fitted = to_host(backend, backend.asarray(own) @ features)
        return own.reshape(*shape, k)[:, :, :, -1], fitted.reshape(*shape, n)

    spans = split(folds, backend.batch_size(folds, 8 * count * k * max(n, k)))
    few, fitted = (
        np.concatenate(a, axis=1) for a in zip(*backend.map(of_folds, spans), strict=True)
    )

    honest = []
    for size in range(len(sizes)):
        held_out = batch.held_out(fitted[:, :, :, size])
        squares = (batch.errors(held_out) ** 2).sum(axis=2)
        weights = stacking.all_on_least(stacking.mean_losses(squares, held_out, held_out.judges()))
        honest.append(stacking.honest_stack(weights, held_out))
    ways = weights[:, 0].argmax(axis=1)
    every = np.arange(count)
    few = few[every, :, ways]
    is_chosen = np.count_nonzero(few, axis=2) > 0

    intercepts, covariate_coef = batch.in_users_units(fitted[every, 0, ways, -1], fold=0)
    mean, inverse_sd = to_host(backend, (tile.mean[0], tile.inverse_sd[0]))
    uncalibrated = []
    for fit, (model, used) in enumerate(
        zip(assembly.outlines(stack), is_chosen[:, 0], strict=True)
    ):
        own = columns[fit, 0, used]
        places = tile.positions_of(own)
        slopes = few[fit, 0][:, used] * inverse_sd[places] * batch.link.slope[fit]
        intercept = intercepts[fit] - slopes @ mean[places]
        linear = Linear(slopes, intercept, covariate_coef[fit], own, mean[places])
        uncalibrated.append(replace(model, linear=linear, sd=1 / inverse_sd[places]))
    return Cut(uncalibrated, honest, [columns[fit][is_chosen[fit]] for fit in every])


def _candidates(stack: Stack, most: int) -> tuple[np.ndarray, ...]:
    """Of each fold's listed columns, those that are largest in the stack or most like it.

    They are (B, F, k) and increasing. With them come their covariances (B, F, T, k) with the
    stack, its coefficients for them, and its variance (B, F).
    """
    batch, lists = stack.batch, stack.lists
    listed = lists.marginal.labels
    if not np.array_equal(listed, lists.joint.labels):
        listed = np.sort(np.concatenate([listed, lists.joint.labels], axis=2), kind="stable")
    fitted = np.zeros(batch.y.shape)
    coef = np.zeros((*fitted.shape[:3], listed.shape[2]))
    for columns, of_kind, own_fitted in assembly.linear_parts(stack):
        fitted += own_fitted
        columns = np.broadcast_to(columns, (*listed.shape[:2], columns.shape[2]))
        for fold in np.ndindex(listed.shape[:2]):
            if len(columns[fold]) == batch.problem.source.shape[1]:
                coef[fold] += of_kind[fold].take(listed[fold], axis=1)
                continue
            places = np.searchsorted(columns[fold], listed[fold]).clip(max=columns.shape[2] - 1)
            coef[fold] += of_kind[fold].take(places, axis=1) * (
                columns[fold][places] == listed[fold]
            )

    vectors = batch.without_covariates(fitted) / batch.folds.sizes[:, None, None]
    sides = _products(batch, lists, listed, vectors)
    is_new = np.diff(listed, prepend=-1) > 0
    if batch.problem.windows is not None:  # whose short lists are filled up with other columns
        is_new &= lists.marginal.values > 0
    scores = np.zeros(listed.shape)
    half = min(most // 2, listed.shape[2] - 1)
    for values in sides, coef:
        sizes = (values**2).sum(axis=2) * is_new
        at_cut = -np.partition(-sizes, half, axis=2)[:, :, [half]]
        scores = np.maximum(
            scores, sizes / (at_cut + _ROUNDING * sizes.max(axis=2)[..., None] + 1e-300)
        )
    kept = np.sort(
        np.argpartition(-scores, min(most, listed.shape[2] - 1), axis=2)[:, :, :most], axis=2
    )
    arrays = (
        np.take_along_axis(a * is_new[:, :, None], kept[:, :, None], 3) for a in (sides, coef)
    )
    return np.take_along_axis(listed, kept, axis=2), *arrays, (vectors * fitted).sum(axis=(2, 3))


def _products(
    batch: Batch, lists: Shortlists, columns: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """(B, F, J, k): vectors (B, F, J, n) times the standardised columns (B, F, k)."""
    backend, tile = batch.backend, lists.tile
    positions = tile.positions_of(columns.reshape(-1, columns.shape[2]))
    products = backend.dots(
        tile, positions, backend.asarray(vectors.reshape(-1, *vectors.shape[2:]))
    )
    return to_host(backend, products).reshape(*vectors.shape[:3], -1)


def explained(
    stack: Stack, few: Cut, finished: list[Model[None]], sizes: list[int]
) -> list[Model[None]]:
    """The finished panels, with what says how far to trust their lists."""
    batch, lists = stack.batch, stack.lists
    backend, tile = batch.backend, lists.tile
    smaller, whole = (
        [[model.loss for model in batch.family.calibrate(few.models, own)] for own in held_out]
        for held_out in (few.honest[:-1], [stack.honest()])
    )
    losses = np.array([*smaller, [model.loss for model in finished], *whole]).T

    own_columns = np.zeros((len(batch), sizes[-1]), dtype=np.int64)
    for positions, model in zip(own_columns, finished, strict=True):
        positions[: len(model.linear.columns)] = tile.positions_of(model.linear.columns)
    own_columns = own_columns[:, : max(1, *(len(model.linear.columns) for model in finished))]
    z = to_host(backend, backend.list_columns(tile, own_columns)) * batch.weights
    listed = np.sort(np.hstack([lists.marginal.labels[:, 0], lists.joint.labels[:, 0]]))
    products = _products(batch, lists, listed[:, None], z[:, None])[:, 0] / (batch.size - 1)

    models = []
    for fit, model in enumerate(finished):
        columns = model.linear.columns
        is_other = (np.diff(listed[fit], prepend=-1) > 0) & ~np.isin(listed[fit], columns)
        if batch.problem.windows is not None:
            is_other &= np.isin(listed[fit], batch.problem.windows[batch.fits[fit]])
        correlations = products[fit, : len(columns)][:, is_other].clip(-1, 1)
        count = min(constants.STAND_INS, correlations.shape[1])
        closest = np.zeros((len(columns), count), dtype=np.intp)
        left = np.abs(correlations).round(9)
        for rank in range(count):
            closest[:, rank] = left.argmax(axis=1)
            left[np.arange(len(columns)), closest[:, rank]] = -1
        chosen, times = np.unique(few.chosen[fit], return_counts=True)
        panel = Panel(
            sizes=np.array([*sizes, max(_width(batch, fit), sizes[-1])]),
            losses=losses[fit],
            chosen=chosen,
            frequencies=times / len(batch.folds),
            stand_ins=listed[fit, is_other][closest],
            correlations=np.take_along_axis(correlations, closest, axis=1),
        )
        models.append(replace(model, panel=panel))
    return models


def _width(batch: Batch, fit: int) -> int:
    windows = batch.problem.windows
    return batch.problem.source.shape[1] if windows is None else len(windows[batch.fits[fit]])


def _of_all(model: Model[None], p: int) -> Panel:
    columns = model.linear.columns
    none = np.empty((len(columns), 0))
    losses = np.array([model.loss] * 2)
    return Panel(np.array([p, p]), losses, columns, np.ones(len(columns)), none.astype(int), none)
