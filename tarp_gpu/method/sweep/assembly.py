"""The single calibrated model that each fit's stack amounts to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.method import stacking
from tarp_gpu.method.constants import ALL_KINDS
from tarp_gpu.method.model import CellLabels, CovariatesAlone, Linear, Model
from tarp_gpu.method.novelty.findings import most_usual_novelty
from tarp_gpu.method.novelty.learning import Learnt, Training, learn, tolerable_effect
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.sweep import kinds
from tarp_gpu.method.sweep.kept_kernels import kept_kernels
from tarp_gpu.method.sweep.nearest import heaviest_deltas
from tarp_gpu.method.sweep.stack import Stack, by_kind
from tarp_gpu.method.widths import fit_widths
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import compact


def models(stack: Stack) -> list[Model[None]]:
    """Calibrated, and with their profiles."""
    with stack.batch.step("profile", len(stack.batch)):
        return finished(stack, _uncalibrated(stack), stack.honest())


def finished(stack: Stack, models: list[Model[None]], honest: HeldOut) -> list[Model[None]]:
    """Likewise, from any models of the stack's columns. Novelty shapes the intervals of numbers."""
    family = stack.batch.family
    models = family.calibrate(models, honest)
    learnt = _profiles(stack, models)
    for fit, (profile, _, standing) in learnt.items():
        models[fit] = replace(models[fit], profile=profile, standing=standing)
    if models[0].scores is None:
        return models
    return family.calibrate(*_with_widths(models, learnt, honest))


def linear_parts(stack: Stack) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """What each kind adds to the linear cells' stack on the kept folds, in standard units.

    That is its columns (B or 1, G or 1, k), coefficients (B, G, T, k) and fitted values (B, G, T,
    n). A fold's weights are chosen without the rows that it holds out, unless it holds out them
    all.
    """
    folds = stack.batch.kept_folds
    weights = by_kind(stack.batch.of_kept_folds(stack.linear_weights), stack.cells)
    for name, fits in stack.cells.items():
        own = weights[name]
        if own.any():
            fitted = np.einsum("bgc,bgctn->bgtn", own, fits.fitted[:, :folds])
            if name in kinds.DENSE:
                own = own.sum(axis=2, keepdims=True)
            coef = np.einsum("bgc,bgctk->bgtk", own, fits.coef[:, :folds])
            yield fits.columns[:, :folds], coef, fitted


def _add(totals: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Adds values (B, G, T, k) to totals (B, G, T, p), at columns (B or 1, G or 1, k)."""
    if columns.shape[:2] == (1, 1):
        totals[..., compact(columns[0, 0])] += values
    else:
        totals[(*np.indices(totals.shape, sparse=True)[:3], columns[:, :, None])] += values


def _is_listed(stack: Stack) -> np.ndarray:
    """(B, p)."""
    is_listed = np.zeros((len(stack.batch), len(stack.lists.survey.mean)), dtype=bool)
    for lists in stack.lists.marginal, stack.lists.joint:
        is_listed[np.arange(len(is_listed))[:, None, None], lists.labels] = True
    return is_listed


def _uncalibrated(stack: Stack) -> list[Model[None]]:
    batch, survey, cells = stack.batch, stack.lists.survey, stack.cells
    count, _, responses, n = batch.y.shape
    coef = np.zeros((count, 1, responses, len(survey.mean)))
    fitted = np.zeros((count, responses, n))
    for columns, of_kind, own_fitted in linear_parts(stack):
        _add(coef, columns[:, :1], of_kind[:, :1])
        fitted += own_fitted[:, 0]
    coef = coef[:, 0]
    coef *= survey.inverse_sd
    coef *= batch.link.slope[:, None, None]
    intercepts, covariate_coef = batch.in_users_units(fitted, fold=0)
    intercepts -= coef @ survey.mean

    varies = survey.inverse_sd > 0
    is_used = _is_listed(stack)
    is_used[:, compact(survey.dense.indices)] = True
    is_used &= varies

    inclusion = np.zeros((len(batch), 1, 1, len(varies)))
    for name, weights in by_kind(stack.linear_weights[:, :1], cells).items():
        if weights.any():
            shares = weights.sum(axis=2, keepdims=True) * cells[name].inclusion[:, :1]
            _add(inclusion, cells[name].columns[:, :1], shares[:, :, None])
    inclusion *= varies
    np.minimum(inclusion, 1, out=inclusion)  # rounding could pass 1

    models = outlines(stack)
    for fit, used in enumerate(map(np.flatnonzero, is_used)):
        own = coef[fit] if len(used) == len(varies) else coef[fit][:, used]
        models[fit] = replace(
            models[fit],
            linear=Linear(own, intercepts[fit], covariate_coef[fit], used, survey.mean[used]),
            probabilities=inclusion[fit, 0, 0],
            kernels=kept_kernels(stack, fit) if batch.options.nonlinear else (),
        )
    return models


def outlines(stack: Stack) -> list[Model[None]]:
    """Models of the covariates alone, which already have all that describes the stack's cells."""
    batch, cells, held_out = stack.batch, stack.cells, stack.held_out
    is_dropped = np.hstack([fits.is_dropped for fits in cells.values()])
    losses = stacking.fold_means(batch.family.losses(held_out, calibrated=True), held_out)
    for fits, own in zip(cells.values(), by_kind(losses, cells, axis=1).values(), strict=True):
        if fits.had_a_trial:  # one that lost has, for every fold, the loss of the one it ran
            own[fits.is_dropped] = own[fits.is_dropped, :1]
    labels = CellLabels(
        kinds=np.array([name for name in cells for _ in ALL_KINDS[name].penalties]),
        penalties=np.concatenate([ALL_KINDS[name].penalties for name in cells]),
    )

    deltas = heaviest_deltas(stack)
    nothing = np.zeros(batch.y[:, :, None].shape)
    intercepts, coef = batch.in_users_units(nothing[:, 0, 0], fold=0)
    models: list[Model[None]] = [
        Model(
            linear=Linear(own[:, :0], intercepts[fit], own, np.empty(0, np.intp), np.empty(0)),
            ensemble=None,
            cell_weights=stack.weights[fit, 0],
            probabilities=None,
            delta=deltas[fit],
            cell_losses=losses[fit],
            dropped_cells=is_dropped[fit],
            cell_labels=labels,
            df=batch.family.df(batch.size),
        )
        for fit, own in enumerate(coef)
    ]
    if len(batch.problem.covariates):
        for fit, null in enumerate(batch.family.calibrate(models, batch.held_out(nothing))):
            terms = null.linear.intercept, null.linear.covariate_coef
            alone = CovariatesAlone(*terms, null.loss or 0.0, null.out_of_fold)
            models[fit] = replace(models[fit], covariates_alone=alone)
    return models


def _profiles(stack: Stack, models: Sequence[Model[None]]) -> dict[int, Learnt]:
    """Only shortlisted columns are watched, as those are in memory. They include the heaviest."""
    batch, tile = stack.batch, stack.lists.tile
    fits = [fit for fit, model in enumerate(models) if len(model.linear.columns)]
    if not fits:
        return {}
    is_listed = _is_listed(stack)
    trainings = []
    for fit in fits:
        model = models[fit]
        linear = model.linear
        used = compact(linear.columns)
        sd = 1 / stack.lists.survey.inverse_sd[used]
        training = Training(
            problem=batch.problem,
            trait=batch.fits[fit],
            linear=linear,
            sd=sd,
            effects=linear.coef * sd,
            tolerance=tolerable_effect(model, y_scale=1.0),
            holds=True,
            candidates=np.flatnonzero(is_listed[fit, used]),
        )
        trainings.append(training)
    watched = [training.linear.columns[training.watched.places] for training in trainings]
    columns = np.unique(np.concatenate(watched))
    (z,) = to_host(
        batch.backend, batch.backend.list_columns(tile, tile.positions_of(columns)[None])
    )
    learnt = learn(trainings, [z[compact(np.searchsorted(columns, own))].T for own in watched])
    return dict(zip(fits, learnt, strict=True))


def _with_widths(
    models: Sequence[Model[None]], learnt: dict[int, Learnt], honest: HeldOut
) -> tuple[list[Model[None]], HeldOut]:
    """And the held-out rows with the sds that those give. A constant y has no errors to learn."""
    fits = [fit for fit in learnt if models[fit].loss]
    models = list(models)
    sd = np.array([[model.spread] for model in models])[..., None].repeat(len(honest.rows), axis=2)
    if fits:
        predictions = honest.cells.mean[fits, 0, 0]
        widths, sd[fits, 0] = fit_widths(
            errors=np.abs(honest.y[fits, 0] - predictions),
            predictions=predictions,
            novelty=np.array([learnt[fit].novelty for fit in fits]),
            weights=honest.counted_once(),
            most_novelty=np.array([most_usual_novelty(learnt[fit].profile.usual) for fit in fits]),
        )
        for fit, own in zip(fits, widths, strict=True):
            models[fit] = replace(models[fit], widths=own)
    return models, replace(honest, cells=Predictive(honest.cells.mean, variance=sd**2, spread=sd))
