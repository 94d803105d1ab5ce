"""A whole fit: screen, validate on the folds, weigh the cells, and fit them on all rows.

A plain fit is a sweep of one cell, and its calibration folds are that sweep's validation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.components import RowComponents
from tarp_gpu.method.dispatch import to_host
from tarp_gpu.method.ensemble import (
    Ensemble,
    Group,
    Part,
    Predictive,
    Tally,
    TrainingRows,
    concatenate,
)
from tarp_gpu.method.limits import require_memory
from tarp_gpu.method.linear import Linear, to_original_units
from tarp_gpu.method.plan import Cell, Setting, resolve
from tarp_gpu.method.problem import Fold, Problem
from tarp_gpu.method.progress import progress
from tarp_gpu.method.projection import Solved
from tarp_gpu.method.screening import Selection, screen
from tarp_gpu.method.tiles import gather
from tarp_gpu.method.training import Trainer
from tarp_gpu.sources.base import Array, Source

Tick = Callable[[int], object]


@dataclass(frozen=True)
class HeldOut:
    """Out-of-fold predictions of every cell, on the host, for h held-out rows."""

    rows: np.ndarray  # (h,)
    fold: np.ndarray  # (h,)
    cells: Predictive


@dataclass(frozen=True)
class Job:
    settings: Sequence[Setting]
    n_replicates: int
    folds: Sequence[Fold]  # may be empty when there is one setting
    weigh: Callable[[HeldOut], np.ndarray] | None = None
    verbose: bool = False


@dataclass(frozen=True)
class Fit:
    ensemble: Ensemble
    linear: Linear
    probabilities: np.ndarray  # (p,): q, averaged over the cells by weight
    delta: float  # of the heaviest cell
    held_out: HeldOut | None


def fit(backend: Backend, problem: Problem, job: Job) -> Fit:
    (n, p), everything = problem.source.shape, np.arange(problem.source.shape[0])
    folds = [Fold(everything, everything[:0], job.n_replicates), *job.folds]
    cells = [resolve(job.settings, len(f.train), p, problem.seed, f.n_replicates) for f in folds]
    _check_size(cells[0], n, len(problem.y))

    with progress("screening", p, "columns", job.verbose) as tick:
        held = backend.should_hold(problem.source)
        placed = replace(problem, source=gather(backend, problem.source)) if held else problem
        selections = screen(backend, placed, folds, cells, tick)
    kept_source = _share_columns(backend, placed.source, selections)

    def trainer(fold: Fold, selection: Selection) -> Trainer:
        return Trainer(backend, placed, fold, selection, kept_source(selection))

    held_out, weights = None, np.ones(1)
    if job.folds:
        total = sum(fold.n_replicates for fold in job.folds) * len(job.settings)
        with stage("validate"), progress("validating", total, "replicates", job.verbose) as tick:
            trainers = map(trainer, job.folds, selections[1:])
            pieces = [_validate(t, own, tick) for t, own in zip(trainers, cells[1:], strict=True)]
        tests = [fold.test for fold in job.folds]
        numbers = np.repeat(np.arange(len(tests)), [len(test) for test in tests])
        predictions = to_host(backend, concatenate(backend.xp, pieces))
        held_out = HeldOut(np.concatenate(tests), numbers, predictions)
        weights = weights if job.weigh is None else job.weigh(held_out)

    chosen = [cell for cell in cells[0] if weights[cell.number] > 0]
    selection = selections[0].narrow(backend, [cell.screen for cell in chosen])
    with progress("fitting", job.n_replicates * len(chosen), "replicates", job.verbose) as tick:
        ensemble, linear = _fit_all_rows(trainer(folds[0], selection), chosen, weights, tick)
    q: Array = sum(
        float(weights[cell.number]) * selection.probabilities[cell.screen] for cell in chosen
    )
    return Fit(ensemble, linear, to_host(backend, q), cells[0][weights.argmax()].delta, held_out)


def _check_size(cells: Sequence[Cell], n: int, responses: int) -> None:
    dims = max((cell.dims for cell in cells), key=np.sum).astype(np.float64)
    m = int(dims.max())
    nbytes = 8 * responses * (np.square(dims).sum() + 3 * m * (m + n))
    reason = f"{len(dims)} replicates of up to m = {m:,} dimensions on n = {n:,} rows need"
    require_memory(nbytes, reason, "a smaller `dimension`, such as dimension=(50, 500)")


def _share_columns(
    backend: Backend, source: Source, selections: Sequence[Selection]
) -> Callable[[Selection], Source]:
    """Read the columns that any fold keeps once for all folds, if the budget holds them."""
    if len(selections) > 1 and not source.distributed and not source.on_device:
        wanted = np.zeros(source.shape[1], dtype=bool)
        for selection in selections:
            wanted[selection.kept.columns] = True
        union = np.flatnonzero(wanted)
        if source.subset(union).nbytes <= backend.budget // 2:
            held = gather(backend, source.subset(union))
            return lambda selection: held.subset(np.searchsorted(union, selection.kept.columns))
    return lambda selection: source.subset(selection.kept.columns)


def _validate(trainer: Trainer, cells: Sequence[Cell], tick: Tick) -> Predictive:
    """Every cell's predictions for one fold's held-out rows."""
    tally, test = Tally(trainer.backend, len(cells)), trainer.backend.asarray(trainer.fold.test)

    def measure(part: Part, design: Array) -> tuple[int, list]:
        return len(part.batch) * part.copies, tally.measure(part, design.take(test, axis=2))

    for wave in trainer.waves(cells):
        for count, found in trainer.solve(wave, measure):
            tally.add(found)
            tick(count * len(wave.cells))
    return tally.result(trainer.fold.n_replicates, trainer.units)


def _fit_all_rows(
    trainer: Trainer, cells: Sequence[Cell], weights: np.ndarray, tick: Tick
) -> tuple[Ensemble, Linear]:
    """The final replicates, and their mean folded into one coefficient for each column."""
    backend, xp, count = trainer.backend, trainer.backend.xp, trainer.fold.n_replicates
    responses, fixed = trainer.y.shape[0], trainer.fixed.shape[0]

    def average(part: Part, design: Array) -> tuple[Part, Array]:
        theta = xp.zeros((len(part.batch), responses, design.shape[1]))
        for member in part.members:
            shares = weights[member.cells] * (part.copies / count)
            theta[:, :, : member.order] += member.posterior.theta(backend, shares)
        return part, theta

    groups: dict[Cell, Group] = {}
    coef = xp.zeros((responses, trainer.x.source.shape[1]))
    fixed_coef, p = xp.zeros((responses, fixed)), trainer.problem.source.shape[1]
    for wave in trainer.waves(cells):
        parts, thetas = [], []
        for part, theta in trainer.solve(wave, average):
            parts.append(part)
            thetas.append(theta[:, :, fixed:])
            fixed_coef += theta[:, :, :fixed].sum(axis=0)
            tick(len(part.batch) * part.copies * len(wave.cells))
        with stage("back_project"):
            solved = Solved(wave.batches, [part.basis for part in parts], thetas)
            coef += wave.projection.back_project(wave.data, solved)
        if wave.cells[0] not in groups:
            groups[wave.cells[0]] = Group(wave.projection, to_host(backend, wave.data.bits), [])
        groups[wave.cells[0]].parts.extend(to_host(backend, parts))

    kept, units = to_host(backend, trainer.selection.kept), trainer.units
    needs_rows = any(isinstance(group.projection, RowComponents) for group in groups.values())
    training = TrainingRows.of(trainer.x) if needs_rows else None
    ensemble = Ensemble(kept, units, list(groups.values()), weights, count, training)
    coef, fixed_coef = to_host(backend, (coef, fixed_coef))
    return ensemble, to_original_units(coef, fixed_coef, kept, units, p)
