"""A whole fit: screen, project, solve and average, for all folds, settings and traits together.

A plain fit has one setting, and its calibration folds are more replicates of the same batches. A
grid runs its folds first, and then fits on all rows only the settings that earned some weight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.assembly import with_training_rows
from tarp_gpu.method.replicates.calibrating import calibrate, fold_replicates
from tarp_gpu.method.replicates.collecting import Collector
from tarp_gpu.method.replicates.correlation import scan
from tarp_gpu.method.replicates.cost import fit_sizes
from tarp_gpu.method.replicates.ensemble import Ensemble
from tarp_gpu.method.replicates.profiling import with_profiles
from tarp_gpu.method.replicates.run import Run
from tarp_gpu.method.replicates.screening import screen
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.budget import trait_passes
from tarp_gpu.runtime.memory.replicates import may_keep_factors, require_room
from tarp_gpu.runtime.progress import progress
from tarp_gpu.runtime.tiles import Columns, hold_if_small
from tarp_gpu.sources.base import Source, union

Weigh = Callable[[HeldOut], np.ndarray]  # from a trait's out-of-fold predictions to weights (C,)
# One trait before calibration, and its predictions with a cell for each setting.
Fitted = tuple[Model[Ensemble], HeldOut | None]


def fit(backend: Backend, problem: Problem, setting: Setting) -> list[Model[Ensemble]]:
    """A model for each trait, calibrated if the problem has splits."""
    models = []
    for model, held_out in fit_settings(backend, problem, [setting]):
        if problem.family is not None and held_out is not None:
            model = calibrate(problem.family, model, held_out)
        models.append(model)
    return with_profiles(backend, problem, models)


def require_room_to_fit(backend: Backend, problem: Problem, settings: Sequence[Setting]) -> bool:
    """Refuse a fit that is too large. Returns whether the models may keep their factors."""
    sizes = fit_sizes(problem, settings)
    keeps_factors = may_keep_factors(sizes, backend.options.host_budget)
    require_room(sizes, keeps_factors, backend.device_memory)
    return keeps_factors


def fit_settings(
    backend: Backend, problem: Problem, settings: Sequence[Setting], weigh: Weigh | None = None
) -> list[Fitted]:
    """Fit each trait. `weigh` makes it a grid, whose folds have all the replicates."""
    keeps_factors = require_room_to_fit(backend, problem, settings)

    if weigh is None:
        counts = [fold_replicates(problem.n_replicates, len(splits)) for splits in problem.splits]
    else:
        counts = [problem.n_replicates for _ in problem.splits]
    with stage("gather"):
        held = replace(problem, source=backend.resident(problem.source))

    fitted: list[Fitted] = []
    most_folds = 1 + max(len(splits) for splits in problem.splits)
    for spans in trait_passes(backend, problem.source, len(problem.y), most_folds):
        runs = [problem.folds(range(span.start, span.stop), counts) for span in spans]
        fitted += _fit_pass(backend, held, runs, settings, weigh, keeps_factors)

    models = with_training_rows(backend, problem, [model for model, _ in fitted], keeps_factors)
    return [(model, held_out) for model, (_, held_out) in zip(models, fitted, strict=True)]


def _fit_pass(
    backend: Backend,
    problem: Problem,
    runs: Sequence[Folds],
    settings: Sequence[Setting],
    weigh: Weigh | None,
    keeps_factors: bool,
) -> list[Fitted]:
    """Fit the runs of traits that share one scan of X."""
    screened = [
        screen(backend, problem, folds, settings, scanned)
        for folds, scanned in zip(runs, scan(backend, problem, runs, settings), strict=True)
    ]
    sources = _kept_sources(backend, problem.source, [columns for columns, _ in screened])

    fitted = []
    for folds, (columns, screens), source in zip(runs, screened, sources, strict=True):
        run = Run(
            problem=problem,
            folds=folds,
            x=Columns(backend, source, columns, weights=folds.weights),
            settings=settings,
            screens=screens,
            is_grid=weigh is not None,
            keeps_factors=keeps_factors,
        )
        fitted += _fit_run(run, weigh)
    return fitted


def _kept_sources(backend: Backend, source: Source, kept: Sequence[np.ndarray]) -> Iterator[Source]:
    """Each run's kept columns. From a slow source, one read serves them all if there is room."""
    if len(kept) == 1 or source.in_memory:
        for columns in kept:
            yield source.subset(columns)
        return
    all_kept = union(kept)
    shared = hold_if_small(backend, source.subset(all_kept))
    for columns in kept:
        yield shared.subset(np.searchsorted(all_kept, columns))


def _fit_run(run: Run, weigh: Weigh | None) -> list[Fitted]:
    is_cpu_pcr = run.backend.xp is np and run.settings[0].projection == "pcr"
    reads_x_often = run.is_grid or is_cpu_pcr
    if reads_x_often and not run.x.fits:
        run.x.source = hold_if_small(run.backend, run.x.source)

    collector = Collector(run)
    traits = range(run.n_traits)  # these are also the folds of the final fits
    weights = np.ones((run.n_traits, len(run.settings)))
    if weigh is None:
        _train(collector, "fitting", range(len(run.folds)), weights)
        held_outs = [collector.held_out(trait) for trait in traits]
    else:
        _train(collector, "validating", range(run.n_traits, len(run.folds)), weights)
        held_outs = [collector.held_out(trait) for trait in traits]
        weights = np.array([weigh(held_out) for held_out in held_outs if held_out is not None])
        _train(collector, "fitting", traits, weights)
    return [(collector.model(trait, weights[trait]), held_outs[trait]) for trait in traits]


def _train(collector: Collector, label: str, which: range, weights: np.ndarray) -> None:
    """`Collector.train`, under a progress bar."""
    run = collector.run
    n_settings = np.count_nonzero(weights.any(axis=0))
    total = int(run.folds.n_replicates[which].sum() * n_settings)
    with stage(label), progress(label, total, "replicates", run.problem.verbose) as tick:
        collector.train(which, weights, tick)
