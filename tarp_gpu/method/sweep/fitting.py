"""The course of a default sweep. Traits share each of its three passes over X."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend, Result, Tile
from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.cuda.blocks import sent_bytes
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.assembly import FittedCells, SweptTrait, assemble, by_kind, stack_of
from tarp_gpu.method.sweep.dense import DenseFits, fit_dense
from tarp_gpu.method.sweep.dense_columns import drawn_count, has_gram
from tarp_gpu.method.sweep.effort import Effort, workload_of
from tarp_gpu.method.sweep.kernel_cells import fit_kernel, iterated_kernel_dtype
from tarp_gpu.method.sweep.kinds.base import KernelFits, KernelSources, Kinds, LinearFits, Prior
from tarp_gpu.method.sweep.race import Trial
from tarp_gpu.method.sweep.screening import Probes, screen
from tarp_gpu.method.sweep.shortlists import Shortlists, shortlist_length
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.method.sweep.targets import interleaved
from tarp_gpu.method.sweep.trait import SweepOptions, Trait
from tarp_gpu.method.sweep.weighted import fit_weighted
from tarp_gpu.runtime.memory import sweep as memory
from tarp_gpu.runtime.progress import Meter, share_done
from tarp_gpu.sources.base import even_split, union, working_dtype


def fit_sweep(backend: Backend, problem: Problem, options: SweepOptions) -> list[SweptTrait]:
    sizes = _sizes(problem, options.nonlinear)
    require_room_to_sweep(backend, problem, options.nonlinear)
    runs = even_split(len(problem.y), memory.traits_at_once(sizes, problem.source, backend.budget))
    with stage("gather"):
        problem = replace(problem, source=backend.resident(problem.source))

    def finish(team: list[FittedCells]) -> Iterable[SweptTrait]:
        return assemble(backend, team)

    swept = []
    with share_done("fitting", len(problem.y), problem.verbose) as meter:
        for run in runs:
            traits = [Trait.of(problem, number, options) for number in range(run.start, run.stop)]
            with meter.part(len(traits)) as of_run:
                swept += fit_cells(backend, traits, finish, of_run)
    return swept


def require_room_to_sweep(backend: Backend, problem: Problem, nonlinear: bool) -> None:
    sizes = _sizes(problem, nonlinear)
    responses = len(problem.y) * sizes.responses  # the dense cells may solve them all together
    iterates = should_iterate(backend, sizes.n, sizes.shortlist, responses)
    memory.require_room(sizes, iterates or backend.device_memory is not None)
    memory.require_room_on_device(sizes, iterates, backend.device_memory)


def sweep_workload(problem: Problem, nonlinear: bool, folds: int) -> Workload:
    """Before the problem has its folds."""
    sizes = replace(_sizes(problem, nonlinear), folds=1 + folds)
    return workload_of(sizes, len(problem.y), sent_bytes(problem.source))


def fit_cells(
    backend: Backend,
    traits: Sequence[Trait],
    finish: Callable[[list[FittedCells]], Iterable[Result]],  # then their columns are let go
    meter: Meter,
) -> list[Result]:
    """Every cell on every fold, for each trait."""
    sizes = _sizes(traits[0].problem, traits[0].options.nonlinear)
    alike = group_by(traits, lambda trait: trait.targets.all_but_y())
    effort = Effort.of(backend, sizes, traits=len(traits), groups=len(alike))
    meter.expect(effort.total)

    # The first pass: the units and the Gram matrix, which is all that the dense cells need.
    with meter.part(effort.survey) as part:
        survey = Survey(backend, traits, part)
    dense: dict[Trait, dict[str, DenseFits]] = {}
    for group in alike:
        with meter.part(effort.dense_of_a_group) as part:
            dense.update(zip(group, fit_dense(survey, group, part), strict=True))

    # The second: their coefficients, and the shortlists.
    probes = [_probes(trait, survey.row_sets[trait], dense[trait]) for trait in traits]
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
        with meter.part(len(team) * effort.kernels_of_a_trait) as part:
            kernels = _fit_kernels(survey, team, weighted, x, part)
        with meter.part(len(team) * effort.rest_of_a_trait) as part:
            linear = [
                _with_coefficients(survey, trait, dense[trait], screened[trait].stack_coef) + fits
                for trait, fits in zip(team, weighted, strict=True)
            ]
            _add_self_fitting(backend, team, lists, x, linear)
            units = survey.units[survey.row_sets[team[0]]]
            cells = [
                FittedCells(trait, units, linear[number], kernels[number], lists[number].columns, x)
                for number, trait in enumerate(team)
            ]
            finished = {}
            for trait, result in zip(team, finish(cells), strict=True):
                finished[trait] = result
                part.advance(effort.rest_of_a_trait)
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
    teams = []
    for group in alike:
        team_size = min(most_at_once, backend.batch_size(len(group), 2 * sizes.equations_bytes))
        teams += [group[span] for span in even_split(len(group), team_size)]
    is_local = not alike[0][0].problem.source.distributed
    are_small = most_at_once > 1 and not should_iterate(
        backend, sizes.n, sizes.shortlist, sizes.responses
    )
    return teams, is_local and are_small and len(teams) >= sizes.folds


def _probes(trait: Trait, row_set: int, dense: dict[str, DenseFits]) -> Probes:
    """The dense solutions whose coefficients are needed.

    No other cell can change the weights within a kind. So each is stacked now, and one vector of p
    coefficients stands for all its cells.
    """
    solved = [fits for fits in dense.values() if not fits.is_dropped.all()]
    weights = by_kind(stack_of(trait, solved).weights_within_kinds(), solved)
    stacks = [
        np.tensordot(w, fits.solutions[0], 1) for w, fits in zip(weights, solved, strict=True)
    ]
    ranking = dense[constants.RANKING_KIND]
    return Probes.of(
        stacks=np.array(stacks),
        marginal=ranking.solutions_of(constants.MARGINAL_RANKING_PENALTY),
        joint=ranking.solutions_of(constants.JOINT_RANKING_PENALTY),
        row_set=row_set,
        shortlist_length=shortlist_length(trait.size),
    )


def _with_coefficients(
    survey: Survey, trait: Trait, dense: dict[str, DenseFits], stack_coef: np.ndarray
) -> list[LinearFits]:
    """The dense kinds, with what the second pass made of their probes."""
    products = iter(stack_coef)
    linear = []
    for fits in dense.values():
        variances = survey.variances(survey.row_sets[trait], fits.kind.is_damped)
        is_solved = not fits.is_dropped.all()
        places = np.flatnonzero(variances) if is_solved else np.empty(0, dtype=np.intp)
        columns = survey.dense.indices[places]
        product = next(products) if is_solved else stack_coef[0]
        linear.append(
            LinearFits(
                kind=fits.kind,
                fitted=fits.fitted,
                is_dropped=fits.is_dropped,
                columns=columns,
                coef=(product.take(columns, axis=1) * variances[places])[None],
                inclusion=variances[places],
            )
        )
    return linear


def _add_self_fitting(
    backend: Backend,
    team: Sequence[Trait],
    shortlists: Sequence[Shortlists],
    x: Tile,
    linear: Sequence[list[LinearFits]],  # each trait's so far, which are its rivals
) -> None:
    trials = [
        Trial(trait, [fits.fitted for fits in rivals])
        for trait, rivals in zip(team, linear, strict=True)
    ]
    for kind in Kinds.of_grid().self_fitting:
        by_trait = kind.fit(backend, team, shortlists, x, trials)
        for of_trait, fits in zip(linear, by_trait, strict=True):
            of_trait.append(fits)


def _fit_kernels(
    survey: Survey,
    team: Sequence[Trait],
    weighted: Sequence[Sequence[LinearFits]],  # for each trait
    x: Tile,
    meter: Meter,
) -> list[Sequence[KernelFits]]:
    """For each trait."""
    first = team[0]
    if not first.options.nonlinear:
        return [[] for _ in team]
    priors = {}
    for of_kind in zip(*weighted, strict=True):
        by_trait = [fits.prior for fits in of_kind if fits.prior is not None]
        priors[of_kind[0].kind.cells.name] = Prior(*map(interleaved, zip(*by_trait, strict=True)))
    dense = survey.sketch(survey.row_sets[first])
    sources = KernelSources(survey.backend, first, dense, priors, x)
    by_kind = [
        fit_kernel(survey.backend, team, kind, kind.sketches(sources), meter)
        for kind in Kinds.of_grid().kernels
    ]
    return list(zip(*by_kind, strict=True))


def _sizes(problem: Problem, nonlinear: bool) -> memory.SweepSizes:
    n, p = problem.source.shape
    grid = constants.GRID + constants.KERNEL_GRID if nonlinear else constants.GRID
    anchors = n if n <= constants.LARGEST_KERNEL else constants.DRAWN_ANCHORS
    return memory.SweepSizes(
        n=n,
        p=p,
        dense_columns=drawn_count(n, p),
        largest_order=min(n, p, constants.LARGEST_GRAM),
        value_bytes=working_dtype(problem.source.dtype).itemsize,
        has_gram=has_gram(n, p),
        responses=problem.y.shape[1],
        folds=1 + max(map(len, problem.splits)),
        cells=sum(len(cells.penalties) for cells in grid),
        anchors=anchors if nonlinear else 0,
        kernel_value_bytes=np.dtype(iterated_kernel_dtype(problem.weights)).itemsize,
        sketch_size=min(p, constants.SKETCH_SIZE) if nonlinear else 0,
        shortlist=min(p, shortlist_length(n)),
        traits_differ_in_rows=bool(np.ptp(problem.weights, axis=0).any()),
    )
