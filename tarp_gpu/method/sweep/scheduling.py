"""Which fits go together: in a wave, in a batch, and in a team.

A *wave* has the fits that memory lets share the passes over X. Those of a wave that have the same
rows and folds are a `Batch`. After screening, each fit has lists of its own, and a batch is cut
into *teams* that suit the backend.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tarp_gpu.backends.base import Backend, Ranked
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method import constants
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.batch import Batch, SweepOptions
from tarp_gpu.method.sweep.effort import effort_of, require_room_to_sweep, sizes_of
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.runtime.memory import sweep as memory
from tarp_gpu.runtime.progress import share_done
from tarp_gpu.sources.base import even_split

# Some fits of a batch, with their survey, their dense cells and their lists.
Team = tuple[Batch, Survey, dict[str, Fits], Ranked]


def waves_of_fits(
    backend: Backend, problem: Problem, options: SweepOptions
) -> Iterator[list[Batch]]:
    """The batches of each wave."""
    require_room_to_sweep(backend, problem, options.nonlinear)
    with stage("gather"):
        has_many_rows = problem.source.shape[0] >= constants.FEWEST_PACKED_ROWS
        source = backend.resident(problem.source, memory.room_for_calls() if has_many_rows else 0)
        problem = replace(problem, source=source)

    with share_done("fitting", len(problem.y), problem.verbose) as whole:
        sizes = sizes_of(problem, options.nonlinear)
        at_once = memory.traits_at_once(sizes, problem.source, backend.budget)
        for span in even_split(len(problem.y), at_once):
            groups = group_by(range(span.start, span.stop), lambda fit: equations_of(problem, fit))
            count = span.stop - span.start
            effort = effort_of(backend, sizes, count, len(groups))
            with whole.part(count) as meter:
                meter.expect(count * sum(effort.values()))
                yield [
                    Batch.of(backend, problem, options, np.array(group), meter, effort)
                    for group in groups
                ]


def equations_of(problem: Problem, fit: int) -> Hashable:
    """Equal for fits whose equations have the same matrices. Equal splits are one list."""
    # Where a family fits an intercept, the covariates' prior may depend on y.
    y_matters = len(problem.covariates) and problem.family and problem.family.intercept
    y = problem.y[fit].tobytes() if y_matters else None
    return problem.weights[fit].tobytes(), id(problem.splits[fit]), y


def teams_of(
    batches: Sequence[Batch],
    surveys: Sequence[Survey],
    cells: Sequence[dict[str, Fits]],
    rankings: Sequence[Ranked],
) -> tuple[list[Team], Callable[..., Iterator[Any]]]:
    """And the `map` for them: the backend's, if they are better given a thread each."""
    backend, problem = batches[0].backend, batches[0].problem
    sizes = sizes_of(problem, batches[0].options.nonlinear)
    most_at_once = memory.small_traits_at_once(sizes, backend.budget)
    teams = []
    for batch, survey, of_batch, ranked in zip(batches, surveys, cells, rankings, strict=True):
        size = min(most_at_once, backend.batch_size(len(batch), 2 * sizes.equations_bytes))
        for span in _team_spans(len(batch), size, sizes.folds):
            own = {name: fits.of(span) for name, fits in of_batch.items()}
            teams.append((batch[span], survey, own, Ranked(*(array[span] for array in ranked))))

    # Whole teams keep threads busier than their folds do, if there are enough and they are small.
    iterates = should_iterate(backend, sizes.n, sizes.shortlist, sizes.responses)
    are_small = most_at_once > 1 and not iterates and not problem.source.distributed
    return teams, backend.map if are_small and len(teams) >= sizes.folds else map


def _team_spans(count: int, largest: int, folds: int) -> list[slice]:
    """If there are enough to get a thread each, their number is even, as cores come in pairs."""
    teams = -(-count // largest)
    if teams > folds:
        teams = min(teams + teams % 2, count)
    return [slice(count * i // teams, count * (i + 1) // teams) for i in range(teams)]
