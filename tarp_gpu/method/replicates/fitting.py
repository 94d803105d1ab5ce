"""A whole fit: screen, project, solve and average, for all folds, cells and traits together.

A plain fit is a grid of one cell. Its calibration folds are more replicates of the same batch. A
sweep runs its folds first, and then fits on all rows only the cells that earned some weight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.calibration import fold_replicates
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates import cost
from tarp_gpu.method.replicates.collecting import Collector
from tarp_gpu.method.replicates.correlation import scan
from tarp_gpu.method.replicates.ensemble import Ensemble, TrainingRows
from tarp_gpu.method.replicates.screening import Screen, screen
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.budget import trait_passes
from tarp_gpu.runtime.products import digest
from tarp_gpu.runtime.progress import progress
from tarp_gpu.runtime.tiles import Columns, hold, hold_if_small, own_copy
from tarp_gpu.sources.base import union

Weigh = Callable[[HeldOut], np.ndarray]  # a trait's out-of-fold predictions to cell weights
Fitted = list[tuple[Model, HeldOut | None]]  # for each trait


def fit(backend: Backend, problem: Problem, setting: Setting) -> list[Model]:
    """A model for each trait, calibrated if the problem has splits."""
    models = []
    for model, held_out in fit_cells(backend, problem, [setting]):
        if problem.family is not None and held_out is not None:
            model = problem.family.calibrate(model, held_out)
            model = _allow_for_shrinking_sd(model, held_out)
        models.append(model)
    return models


def _allow_for_shrinking_sd(model: Model[Ensemble], held_out: HeldOut) -> Model[Ensemble]:
    """Raise a Gaussian "pcr" model's scores, if its sd is below its folds' for no gain in accuracy.

    With almost no noise, the sd is far above the real errors: it is the prior's rate over sqrt(n).
    The scores' mean square is then near 0. From 1/2 upwards they are left as they are.
    """
    assert model.ensemble is not None
    is_pcr = model.ensemble.batches[0].basis is not None
    if not is_pcr or model.df is None or model.scores is None:
        return model
    n_folds = held_out.fold.max() + 1
    fold_df = max(model.df - held_out.weights.sum() / n_folds, 1)
    power = max(0.0, 0.5 - model.scores.mean_square())
    values = model.scores.values * (model.df / fold_df) ** power
    return replace(model, scores=replace(model.scores, values=values))


def fit_cells(
    backend: Backend, problem: Problem, settings: Sequence[Setting], weigh: Weigh | None = None
) -> Fitted:
    """`weigh` makes it a sweep, whose folds have as many replicates as the final fit."""
    keeps_factors = cost.check(problem, settings, backend.options.host_budget)
    counts = [
        problem.n_replicates if weigh else fold_replicates(problem.n_replicates, len(splits))
        for splits in problem.splits
    ]
    placed = problem
    if backend.should_hold(problem.source):
        placed = replace(problem, source=hold(backend, problem.source))

    fitted: Fitted = []
    most_folds = 1 + max(map(len, problem.splits))
    for spans in trait_passes(backend, problem.source, len(problem.y), most_folds):
        runs = [problem.folds(range(span.start, span.stop), counts) for span in spans]
        scanned = zip(runs, scan(backend, placed, runs, settings), strict=True)
        kept, screens = zip(
            *(screen(backend, placed, f, settings, s) for f, s in scanned), strict=True
        )
        for folds, x, own in zip(runs, _columns(backend, placed, runs, kept), screens, strict=True):
            fitted += _fit_run(placed, folds, x, settings, own, weigh, keeps_factors)
    return _with_training_rows(backend, problem, fitted, keeps_factors)


def _columns(
    backend: Backend, problem: Problem, runs: Sequence[Folds], kept: Sequence[np.ndarray]
) -> Iterator[Columns]:
    """Each run's kept columns. From a slow source, one read serves them all if there is room."""
    source, places = problem.source, kept
    if len(runs) > 1 and not source.in_memory:
        everyones = union(kept)
        source = hold_if_small(backend, source.subset(everyones))
        places = [np.searchsorted(everyones, own) for own in kept]
    for folds, own, place in zip(runs, kept, places, strict=True):
        yield Columns(backend, source.subset(place), own, weights=folds.weights)


def _fit_run(
    problem: Problem,
    folds: Folds,
    x: Columns,
    settings: Sequence[Setting],
    screens: Sequence[Screen],
    weigh: Weigh | None,
    keeps_factors: bool,
) -> Fitted:
    backend, traits = x.backend, len(folds.traits)
    if not x.fits and (weigh or (backend.xp is np and settings[0].projection == "pcr")):
        x.source = hold_if_small(backend, x.source)
    collector = Collector(problem, folds, x, settings, screens, weigh is not None, keeps_factors)

    def train(label: str, which: range, weights: np.ndarray) -> None:
        total = int(folds.n_replicates[which].sum() * weights.any(axis=0).sum())
        with stage(label), progress(label, total, "replicates", problem.verbose) as tick:
            collector.train(which, weights, tick)

    weights = np.ones((traits, len(settings)))
    if weigh is None:
        train("fitting", range(len(folds)), weights)
    else:
        train("validating", range(traits, len(folds)), weights)
    held_out = [collector.held_out(trait) for trait in range(traits)]
    if weigh is not None:
        weights = np.array([weigh(own) for own in held_out if own])
        train("fitting", range(traits), weights)
    return list(zip(collector.models(weights), held_out, strict=True))


def _with_training_rows(
    backend: Backend, problem: Problem, fitted: Fitted, keeps_factors: bool
) -> Fitted:
    """Give the models that need their training rows one copy, which all traits share."""
    needy = {
        t: (model.linear, model.ensemble)
        for t, (model, _) in enumerate(fitted)
        if model.ensemble
        and (not keeps_factors or any(b.projection.needs_rows for b in model.ensemble.batches))
    }
    if not needy:
        return fitted
    columns = union([linear.columns for linear, _ in needy.values()])
    copy = own_copy(backend.options, problem.source.subset(columns))
    for t, (linear, ensemble) in needy.items():
        own = copy.subset(np.searchsorted(columns, linear.columns)) if len(needy) > 1 else copy
        rows = TrainingRows(own, linear.mean, ensemble.weight)
        if own.distributed:
            rows = replace(rows, digest=digest(backend, own, rows.weight))
        if not keeps_factors:
            fixed = ensemble.units.fixed(problem.covariates)
            rows = replace(rows, row_weights=problem.weights[t], fixed=fixed)
        model, held_out = fitted[t]
        fitted[t] = replace(model, ensemble=replace(ensemble, training=rows)), held_out
    return fitted
