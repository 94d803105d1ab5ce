"""The course of a default sweep. Traits share each of its three passes over X."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend, Result, Tile
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.assembly import FittedCells, SweptTrait, assemble
from tarp_gpu.method.sweep.dense import DenseFits, fit_dense
from tarp_gpu.method.sweep.dense_columns import drawn_count, has_gram
from tarp_gpu.method.sweep.effort import Effort
from tarp_gpu.method.sweep.kinds.base import Kinds, ShortlistFits
from tarp_gpu.method.sweep.race import Trial
from tarp_gpu.method.sweep.screening import Probes, Screened, screen
from tarp_gpu.method.sweep.shortlists import shortlist_length
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.sweep.weighted import fit_weighted
from tarp_gpu.runtime.memory import sweep as memory
from tarp_gpu.runtime.progress import Meter, share_done
from tarp_gpu.runtime.tiles import hold
from tarp_gpu.sources.base import even_split, union, working_dtype


def fit_sweep(
    backend: Backend, problem: Problem, psi: tuple[float, float], best_only: bool
) -> list[SweptTrait]:
    sizes = _sizes(problem)
    require_room_to_sweep(problem)
    runs = even_split(len(problem.y), memory.traits_at_once(sizes, problem.source, backend.budget))
    if backend.should_hold(problem.source):
        problem = replace(problem, source=hold(backend, problem.source))

    def finish(cells: FittedCells) -> SweptTrait:
        return assemble(backend, cells, best_only)

    swept = []
    with share_done("fitting", len(problem.y), problem.verbose) as meter:
        for run in runs:
            traits = [Trait.of(problem, number, psi) for number in range(run.start, run.stop)]
            with meter.part(len(traits)) as of_run:
                swept += fit_cells(backend, traits, best_only, finish, of_run)
    return swept


def require_room_to_sweep(problem: Problem) -> None:
    sizes = _sizes(problem)
    responses = len(problem.y) * sizes.responses  # the dense cells may solve them all together
    memory.require_room(sizes, should_iterate(sizes.n, sizes.shortlist, responses))


def fit_cells(
    backend: Backend,
    traits: Sequence[Trait],
    best_only: bool,
    finish: Callable[[FittedCells], Result],  # after which a trait's listed columns are let go
    meter: Meter,
) -> list[Result]:
    """Every cell on every fold, for each trait."""
    problem = traits[0].problem
    sizes = _sizes(problem)
    alike = group_by(traits, lambda trait: trait.targets.all_but_y())
    effort = Effort.of(sizes, traits=len(traits), groups=len(alike))
    meter.expect(effort.total)

    # The first pass: the units and the Gram matrix, which is all that the dense cells need.
    with meter.part(effort.survey) as part:
        survey = Survey(backend, traits, part)
    dense: dict[Trait, DenseFits] = {}
    for group in alike:
        with meter.part(effort.dense_of_a_group) as part:
            dense.update(zip(group, fit_dense(survey, group, part), strict=True))

    # The second: their coefficients, and the shortlists.
    probes = [_probes(trait, survey.row_sets[trait], dense[trait], best_only) for trait in traits]
    with meter.part(effort.screen) as part:
        screened = dict(zip(traits, screen(survey, probes, part), strict=True))
    survey.keep_only(union([shortlists.columns for _, shortlists in screened.values()]))

    # The third: the shortlisted columns, for the other cells.
    def fit_team(team: list[Trait]) -> dict[Trait, Result]:
        lists = [screened[trait].shortlists for trait in team]
        with meter.part(len(team) * effort.weighted_of_a_trait) as part:
            columns = union([shortlists.columns for shortlists in lists])
            x = survey.read(survey.row_sets[team[0]], columns)
            weighted = fit_weighted(backend, team, lists, x, part)
        finished = {}
        for trait, fits in zip(team, weighted, strict=True):
            with meter.part(effort.rest_of_a_trait):
                cells = _every_cell(survey, trait, dense[trait], screened[trait], fits, x)
                finished[trait] = finish(cells)
        return finished

    teams, side_by_side = _teams(backend, alike, sizes)
    results = ChainMap(*(backend.map if side_by_side else map)(fit_team, teams))
    return [results[trait] for trait in traits]


def _teams(
    backend: Backend, alike: Sequence[list[Trait]], sizes: memory.SweepSizes
) -> tuple[list[list[Trait]], bool]:
    """Traits whose shortlists are solved as one batch, and whether each team should get a thread.

    Whole teams keep threads busier than their folds do, if there are enough and they are small.
    """
    most_at_once = memory.small_traits_at_once(sizes, backend.budget)
    if should_iterate(sizes.n, sizes.shortlist, sizes.responses):
        most_at_once = 1
    teams = []
    for group in alike:
        team_size = min(most_at_once, backend.batch_size(len(group), 2 * sizes.equations_bytes))
        teams += [group[span] for span in even_split(len(group), team_size)]
    is_local = not alike[0][0].problem.source.distributed
    return teams, is_local and most_at_once > 1 and len(teams) >= sizes.folds


def _every_cell(
    survey: Survey,
    trait: Trait,
    dense: DenseFits,
    screened: Screened,
    weighted: list[ShortlistFits],
    x: Tile,
) -> FittedCells:
    """Adds the kinds that fit themselves to the others."""
    shortlists = screened.shortlists
    trial = Trial(trait, [dense.fitted, *(fits.fitted for fits in weighted)])
    self_fitted = [
        kind.fit(survey.backend, trait, shortlists, x, trial)
        for kind in Kinds.of_grid().self_fitting
    ]
    units = survey.units[survey.row_sets[trait]]
    dense_columns = survey.dense.indices[units.varies[survey.dense.indices]]
    return FittedCells(
        trait=trait,
        units=units,
        dense=dense,
        dense_columns=dense_columns,
        dense_coef=screened.mixture_coef[:, dense_columns],
        shortlisted=[*weighted, *self_fitted],
        listed_columns=shortlists.columns,
        x=x,
    )


def _probes(trait: Trait, row_set: int, dense: DenseFits, best_only: bool) -> Probes:
    """The dense solutions whose coefficients are needed.

    The other cells cannot change the dense cells' weights against each other. So those are stacked
    now, and one vector of p coefficients stands for them all.
    """
    grid = [kind.cells for kind in dense.kinds]
    stack = Stack.of(trait, trait.predictions(dense.fitted), grid, dense.is_dropped, best_only)
    return Probes.of(
        mixture=np.tensordot(stack.weights, dense.solutions[0], 1),
        marginal=dense.solutions_of(constants.RANKING_KIND, constants.MARGINAL_RANKING_PENALTY),
        joint=dense.solutions_of(constants.RANKING_KIND, constants.JOINT_RANKING_PENALTY),
        row_set=row_set,
        shortlist_length=shortlist_length(trait.size),
    )


def _sizes(problem: Problem) -> memory.SweepSizes:
    n, p = problem.source.shape
    return memory.SweepSizes(
        n=n,
        p=p,
        dense_columns=drawn_count(n, p),
        largest_order=min(n, p, constants.LARGEST_GRAM),
        value_bytes=working_dtype(problem.source.dtype).itemsize,
        has_gram=has_gram(n, p),
        responses=problem.y.shape[1],
        folds=1 + max(map(len, problem.splits)),
        cells=sum(len(cells.penalties) for cells in constants.GRID),
        shortlist=min(p, shortlist_length(n)),
        traits_differ_in_rows=bool(np.ptp(problem.weights, axis=0).any()),
    )
