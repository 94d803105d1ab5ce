"""The course of a default sweep. All fits of a wave share each of its three passes over X."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tarp_gpu.backends.base import Backend, Result
from tarp_gpu.method import constants
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep import kinds
from tarp_gpu.method.sweep.batch import Batch, SweepOptions
from tarp_gpu.method.sweep.fits import Fits, stand_in
from tarp_gpu.method.sweep.scheduling import Team, teams_of, waves_of_fits
from tarp_gpu.method.sweep.screening import screen
from tarp_gpu.method.sweep.shortlists import read_shortlists
from tarp_gpu.method.sweep.stack import Stack, is_outrun, stack
from tarp_gpu.method.sweep.survey import dense_columns, take_surveys


def fit_sweep(
    backend: Backend,
    problem: Problem,
    options: SweepOptions,
    finish: Callable[[Stack], Sequence[Result]],
) -> list[Result]:
    """For each of the problem's traits, what `finish` makes of its stack.

    `assembly.models` makes finished models. A caller that needs less passes a function that only
    takes `Stack.honest`, and `panels.models` cuts them down.
    """

    def fit_team(team: Team) -> dict[int, Result]:
        batch, survey, cells, ranked = team
        lists = read_shortlists(batch, survey, ranked)
        cells = fit_kinds("weighted", kinds.LISTED, batch, lists, cells)
        if options.nonlinear:
            cells = fit_kinds("kernel", kinds.KERNELS, batch, lists, cells)
        return dict(zip(batch.fits.tolist(), finish(stack(batch, lists, cells)), strict=True))

    results: dict[int, Result] = {}
    for batches in waves_of_fits(backend, problem, options):
        # The first pass finds X's units and its Gram matrices, which is all that dense kinds need.
        surveys = take_surveys(batches)
        dense = [
            fit_kinds("dense", kinds.DENSE, batch, dense_columns(batch, survey), {})
            for batch, survey in zip(batches, surveys, strict=True)
        ]
        # The second finds their coefficients, and ranks the columns by those.
        surveys, dense, rankings = screen(batches, surveys, dense)
        # The third reads the shortlisted columns, for the other kinds. Then come the stacks.
        teams, each = teams_of(batches, surveys, dense, rankings)
        for of_team in each(fit_team, teams):
            results |= of_team
    return [results[trait] for trait in range(len(problem.y))]


def fit_kinds(
    step: str, table: Mapping[str, kinds.Kind], batch: Batch, x: Any, earlier: dict[str, Fits]
) -> dict[str, Fits]:
    """The earlier kinds' cells, and then those of the table."""
    cells = dict(earlier)
    with batch.step(step, len(batch)) as batch:
        for name, kind in table.items():
            row = constants.ALL_KINDS[name]
            if name == "mixture" and batch.y.shape[3] < constants.FEWEST_MIXTURE_ROWS:
                continue
            if batch.options.is_brief and not (name in kinds.BRIEF or batch.options.nonlinear):
                continue
            is_out = is_outrun(batch, row, cells)
            own = stand_in(row, cells) if is_out.all() else kind(batch, x, row, cells)
            cells[name] = own._replace(is_dropped=own.is_dropped | is_out[:, None])
            fits, folds, responses, n = batch.y.shape
            shape = fits, folds, len(row.penalties), responses, n
            assert cells[name].fitted.shape == shape, f"{name} must give fitted values {shape}"
    return cells
