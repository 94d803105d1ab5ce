"""The default sweep: a survey of X, the cells of each trait's shortlist, and their stack."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Model
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.correlation import no_variation
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep import cells
from tarp_gpu.method.sweep.shortlisted import shortlist_length
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.runtime.limits import require_memory
from tarp_gpu.runtime.progress import progress
from tarp_gpu.runtime.tiles import hold
from tarp_gpu.sources.base import split


def fit_default(
    backend: Backend, problem: Problem, psi: tuple[float, float], best_only: bool
) -> list[tuple[Model, list[Setting]]]:
    """Each trait's model, and the single settings that are nearest to its cells."""
    runs = _runs(problem, backend.budget)
    if backend.should_hold(problem.source):
        problem = replace(problem, source=hold(backend, problem.source))
    found: list[tuple[Model, list[Setting]]] = []
    with progress("fitting", 2 * len(runs) + len(problem.y), "steps", problem.verbose) as tick:
        for run in runs:
            traits = [Stack(problem, t, psi, best_only) for t in range(run.start, run.stop)]
            found += fit_stacks(backend, problem, traits, tick)
    return found


def _runs(problem: Problem, budget: int) -> list[slice]:
    """The traits that can share the passes over X. Refuses what cannot fit."""
    (traits, responses, n), p = problem.y.shape, problem.source.shape[1]
    folds, length = 1 + max(map(len, problem.splits)), min(p, shortlist_length(n))
    fits = 8 * folds * responses * n * len(cells.priors(cells.KINDS, 1))
    require_memory(
        64 * min(n, p) ** 2 + 8 * n * (min(p, 3 * length) + 6 * length) + 4 * fits,
        f"The default sweep of n = {n:,} rows, {folds - 1} folds and {responses} response(s) needs",
        "one setting with a small `dimension`, or a param_grid of those",
    )
    has_own_rows = bool(np.ptp(problem.weights, axis=0).any())
    # Every tile of X puts forward its own candidates for the two shortlists of each fold.
    candidates = min(p, length * (1 + 24 * n * p // budget))
    lists = 2 * folds * (32 * candidates + (24 + 16 * responses) * length)
    each = fits + lists + 16 * responses * p + has_own_rows * (16 * min(n, p) ** 2 + 16 * p)
    room = max(budget // 2, problem.source.nbytes) if problem.source.in_memory else budget
    return split(traits, room // each)


def fit_stacks(
    backend: Backend, problem: Problem, traits: Sequence[Stack], tick: Callable[[int], object]
) -> Iterator[tuple[Model, list[Setting]]]:
    sets: dict[bytes, int] = {}
    rows = [sets.setdefault(trait.weights.tobytes(), len(sets)) for trait in traits]
    survey = Survey(backend, problem.source, np.array(list(map(np.frombuffer, sets))))
    for trait, own in zip(traits, rows, strict=True):
        if not survey.weight[own].any():
            raise no_variation(problem, trait.number)
    tick(1)
    probes = [trait.surveyed(survey, own) for trait, own in zip(traits, rows, strict=True)]
    screened = survey.screen(rows, probes, [shortlist_length(t.targets.size) for t in traits])
    tick(1)
    for trait, own, (coef, shortlist) in zip(traits, rows, screened, strict=True):
        yield trait.finished(survey, own, coef, shortlist)
        tick(1)
