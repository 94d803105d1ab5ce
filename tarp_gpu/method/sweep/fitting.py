"""The course of a default sweep. Traits share each of its three passes over X."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.problem import Problem, no_variation
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.assembly import FittedCells, SweptTrait, assemble
from tarp_gpu.method.sweep.dense import DenseFits, fit_dense
from tarp_gpu.method.sweep.kinds.base import Kinds
from tarp_gpu.method.sweep.screening import Probes, screen
from tarp_gpu.method.sweep.shortlists import shortlist_length
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.method.sweep.survey import Standardised, Survey
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.sweep.weighted import fit_weighted
from tarp_gpu.runtime.memory import sweep as memory
from tarp_gpu.runtime.progress import progress
from tarp_gpu.runtime.tiles import hold
from tarp_gpu.sources.base import split, union


def fit_sweep(
    backend: Backend, problem: Problem, psi: tuple[float, float], best_only: bool
) -> list[SweptTrait]:
    sizes = _sizes(problem)
    memory.require_room(sizes)
    runs = split(len(problem.y), memory.traits_at_once(sizes, problem.source, backend.budget))
    if backend.should_hold(problem.source):
        problem = replace(problem, source=hold(backend, problem.source))

    swept = []
    steps = 2 * len(runs) + len(problem.y)
    with progress("fitting", steps, "steps", problem.verbose) as tick:
        for run in runs:
            traits = [Trait.of(problem, number, psi) for number in range(run.start, run.stop)]
            for cells in fit_cells(backend, traits, best_only, tick):
                swept.append(assemble(backend, cells, best_only))
                tick(1)
    return swept


def require_room_to_sweep(problem: Problem) -> None:
    memory.require_room(_sizes(problem))


def fit_cells(
    backend: Backend, traits: Sequence[Trait], best_only: bool, tick: Callable[[int], object]
) -> Iterator[FittedCells]:
    """Every cell on every fold, for one trait after another."""
    problem = traits[0].problem
    kinds = Kinds.of_grid()

    # The first pass: X's units and its Gram matrix, which is all that the dense cells need.
    survey = Survey(backend, problem.source, [trait.weights for trait in traits])
    for trait, units in zip(traits, survey.of_trait, strict=True):
        if not units.varies.any():
            raise no_variation(problem, trait.number)
    tick(1)
    dense_fitted = []
    probes = []
    for trait, units in zip(traits, survey.of_trait, strict=True):
        dense = fit_dense(survey, units, trait, kinds.dense)
        dense_fitted.append(dense.fitted)
        probes.append(_probes(trait, units, dense, best_only))

    # The second: their coefficients, and the shortlists.
    screened = screen(survey, probes)
    survey.keep_only(union([shortlists.columns for _, shortlists in screened]))
    tick(1)

    # The third: the shortlisted columns, for the other cells.
    for number, trait in enumerate(traits):
        units = survey.of_trait[number]
        dense_coef, shortlists = screened[number]
        x = survey.read(units, shortlists.columns)
        shortlisted = fit_weighted(backend, trait, kinds.weighted, shortlists, x)
        shortlisted += [kind.fit(backend, trait, shortlists, x) for kind in kinds.self_fitting]
        yield FittedCells(
            trait=trait,
            units=units,
            dense_kinds=kinds.dense,
            dense_fitted=dense_fitted[number],
            dense_coef=dense_coef,
            shortlisted=shortlisted,
            listed_columns=shortlists.columns,
            listed_values=x,
        )


def _probes(trait: Trait, units: Standardised, dense: DenseFits, best_only: bool) -> Probes:
    """The dense solutions whose coefficients are needed.

    The other cells cannot change the dense cells' weights against each other. So those are stacked
    now, and one vector of p coefficients stands for them all.
    """
    grid = [kind.cells for kind in dense.kinds]
    stack = Stack.of(trait, trait.predictions(dense.fitted), grid, best_only)
    return Probes.of(
        mixture=np.tensordot(stack.weights, dense.solutions[0], 1),
        marginal=dense.solutions_of(constants.RANKING_KIND, constants.MARGINAL_RANKING_PENALTY),
        joint=dense.solutions_of(constants.RANKING_KIND, constants.JOINT_RANKING_PENALTY),
        row_set=units.row_set,
        shortlist_length=shortlist_length(trait.size),
    )


def _sizes(problem: Problem) -> memory.SweepSizes:
    n, p = problem.source.shape
    return memory.SweepSizes(
        n=n,
        p=p,
        responses=problem.y.shape[1],
        folds=1 + max(map(len, problem.splits)),
        cells=sum(len(cells.penalties) for cells in constants.GRID),
        shortlist=min(p, shortlist_length(n)),
        traits_differ_in_rows=bool(np.ptp(problem.weights, axis=0).any()),
    )
