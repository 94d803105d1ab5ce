"""The single calibrated model that each fit's stack amounts to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.method import stacking
from tarp_gpu.method.constants import GRID
from tarp_gpu.method.model import CellLabels, CovariatesAlone, Linear, Model
from tarp_gpu.method.novelty.findings import most_usual_novelty
from tarp_gpu.method.novelty.learning import Learnt, Training, learn, tolerable_effect
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.sweep import kinds
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.kept_kernels import kept_kernels
from tarp_gpu.method.sweep.nearest import heaviest_deltas
from tarp_gpu.method.sweep.stack import Stack, by_kind
from tarp_gpu.method.widths import fit_widths
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import compact


def models(stack: Stack) -> list[Model[None]]:
    """Calibrated, and with their profiles. Novelty then shapes the intervals of numbers."""
    batch = stack.batch
    with batch.step("profile", len(batch)):
        honest = stack.honest()
        is_listed = np.zeros((len(batch), len(stack.lists.survey.mean)), dtype=bool)
        for lists in stack.lists.marginal, stack.lists.joint:
            is_listed[np.arange(len(batch))[:, None, None], lists.labels] = True
        calibrated = batch.family.calibrate(_uncalibrated(stack, is_listed), honest)
        learnt = _profiles(stack, calibrated, is_listed)
        profiled = [
            replace(model, profile=profile, standing=standing)
            for model, (profile, _, standing) in zip(calibrated, learnt, strict=True)
        ]
        if profiled[0].scores is None:
            return profiled
        return batch.family.calibrate(*_with_widths(profiled, learnt, honest))


def coefficients(stack: Stack) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The linear cells' stack on each kept fold, in the user's units, and not yet calibrated.

    It has coefficients (B, G, T, p), intercepts (B, G, T), and the covariates' (B, G, T, c).
    A fold's weights are chosen without the rows that it holds out, unless it holds out them all.
    """
    batch, survey = stack.batch, stack.lists.survey
    count, _, responses, n = batch.y.shape
    folds = batch.kept_folds
    coef = np.zeros((count, folds, responses, len(survey.mean)))
    fitted = np.zeros((count, folds, responses, n))
    weights = by_kind(batch.of_kept_folds(stack.linear_weights), stack.cells)
    for name, fits in stack.cells.items():
        own = weights[name]
        if own.any():
            fitted += np.einsum("bgc,bgctn->bgtn", own, fits.fitted[:, :folds])
            if name in kinds.DENSE:
                own = own.sum(axis=2, keepdims=True)
            part = np.einsum("bgc,bgctk->bgtk", own, fits.coef[:, :folds])
            _add(coef, fits.columns[:, :folds], part)

    coef *= survey.inverse_sd
    coef *= batch.link.slope[:, None, None, None]
    fixed = [batch.in_users_units(fitted[:, fold], fold) for fold in range(folds)]
    intercepts, covariate_coef = (np.stack(arrays, axis=1) for arrays in zip(*fixed, strict=True))
    return coef, intercepts - coef @ survey.mean, covariate_coef


def _add(totals: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Adds values (B, G, T, k) to totals (B, G, T, p), at columns (B or 1, G or 1, k)."""
    if columns.shape[:2] == (1, 1):
        totals[..., compact(columns[0, 0])] += values
    else:
        totals[(*np.indices(totals.shape, sparse=True)[:3], columns[:, :, None])] += values


def _uncalibrated(stack: Stack, is_listed: np.ndarray) -> list[Model[None]]:
    batch, survey, cells, held_out = stack.batch, stack.lists.survey, stack.cells, stack.held_out
    coef, intercepts, covariate_coef = (array[:, 0] for array in coefficients(stack))
    varies = survey.inverse_sd > 0
    is_used = is_listed.copy()
    is_used[:, compact(survey.dense.indices)] = True
    is_used &= varies

    inclusion = np.zeros((len(batch), 1, 1, len(varies)))
    for name, weights in by_kind(stack.linear_weights[:, :1], cells).items():
        if weights.any():
            shares = weights.sum(axis=2, keepdims=True) * cells[name].inclusion[:, :1]
            _add(inclusion, cells[name].columns[:, :1], shares[:, :, None])
    inclusion *= varies
    np.minimum(inclusion, 1, out=inclusion)  # rounding could pass 1

    is_dropped = np.hstack([fits.is_dropped for fits in cells.values()])
    losses = stacking.fold_means(batch.family.losses(held_out, calibrated=True), held_out)
    for fits, own in zip(cells.values(), by_kind(losses, cells, axis=1).values(), strict=True):
        if fits.had_a_trial:  # one that lost has, for every fold, the loss of the one it ran
            own[fits.is_dropped] = own[fits.is_dropped, :1]
    labels = CellLabels(
        kinds=np.array([name for name in cells for _ in GRID[name].penalties]),
        penalties=np.concatenate([GRID[name].penalties for name in cells]),
    )

    deltas = heaviest_deltas(stack)
    df = batch.family.df(batch.size)
    uncalibrated: list[Model[None]] = []
    for fit, used in enumerate(map(np.flatnonzero, is_used)):
        model: Model[None] = Model(
            linear=Linear(coef[fit], intercepts[fit], covariate_coef[fit], used, survey.mean[used]),
            ensemble=None,
            cell_weights=stack.weights[fit, 0],
            probabilities=inclusion[fit, 0, 0],
            delta=deltas[fit],
            cell_losses=losses[fit],
            dropped_cells=is_dropped[fit],
            cell_labels=labels,
            kernels=kept_kernels(stack, fit) if batch.options.nonlinear else (),
            df=df,
        )
        uncalibrated.append(model)
    if not len(batch.problem.covariates):
        return uncalibrated
    pairs = zip(uncalibrated, _covariates_alone(batch), strict=True)
    return [replace(model, covariates_alone=alone) for model, alone in pairs]


def _covariates_alone(batch: Batch) -> list[CovariatesAlone]:
    """The cell without X, calibrated as the stack is."""
    nothing = np.zeros(batch.y[:, :, None].shape)
    no_columns = np.empty(0, np.intp)
    models: list[Model[None]] = [
        Model(
            Linear(own[:, :0], intercept, own, no_columns, own[0, :0]),
            None,
            np.ones(1),
            own[0, :0],
            0,
        )
        for intercept, own in zip(*batch.in_users_units(nothing[:, 0, 0], fold=0), strict=True)
    ]
    return [
        CovariatesAlone(
            own.linear.intercept, own.linear.covariate_coef, own.loss or 0.0, own.out_of_fold
        )
        for own in batch.family.calibrate(models, batch.held_out(nothing))
    ]


def _profiles(stack: Stack, models: Sequence[Model[None]], is_listed: np.ndarray) -> list[Learnt]:
    """Only shortlisted columns are watched, as those are in memory. They include the heaviest."""
    batch, tile = stack.batch, stack.lists.tile
    trainings = []
    for fit, model in enumerate(models):
        linear = model.linear
        used = compact(linear.columns)
        sd = 1 / stack.lists.survey.inverse_sd[used]
        training = Training(
            problem=batch.problem,
            trait=batch.fits[fit],
            linear=linear,
            sd=sd,
            effects=linear.coef[:, used] * sd,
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
    return learn(trainings, [z[compact(np.searchsorted(columns, own))].T for own in watched])


def _with_widths(
    models: Sequence[Model[None]], learnt: Sequence[Learnt], honest: HeldOut
) -> tuple[list[Model[None]], HeldOut]:
    """And the held-out rows with the sds that those give. A constant y has no errors to learn."""
    fits = [fit for fit, model in enumerate(models) if model.loss]
    models = list(models)
    sd = np.zeros(honest.cells.variance.shape)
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
