"""The second pass over X: the dense cells' coefficients, and the shortlists that they rank.

A dense cell's solution is a vector over the rows, and X' times it gives its p coefficients. This
pass does all those products at once. It keeps those of each kind's own stack, and of the rest only
the largest. A tall X needs no pass, as its solutions are the coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Ranked, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.memory.sweep import screened_columns_at_once
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, even_split, split


@dataclass(frozen=True, eq=False)
class Probes:
    """The solutions that one trait needs as coefficients."""

    # (S + 2 F, T, n, or p if X is tall): S kinds' stacks on all rows, then the solution that ranks
    # each fold's marginal list, then those for the joint lists.
    solutions: np.ndarray
    stacks: int  # S
    row_set: int
    shortlist_length: int

    @classmethod
    def of(
        cls,
        stacks: np.ndarray,
        marginal: np.ndarray,
        joint: np.ndarray,
        row_set: int,
        shortlist_length: int,
    ) -> Probes:
        solutions = np.concatenate([stacks, marginal, joint])
        return cls(solutions, len(stacks), row_set, shortlist_length)


class Screened(NamedTuple):
    stack_coef: np.ndarray  # (S, T, p)
    shortlists: Shortlists


@dataclass(frozen=True, eq=False)
class _Team:
    """G traits whose probes are alike in all but their values, and so are one batch."""

    members: list[Probes]

    @property
    def first(self) -> Probes:
        return self.members[0]

    @property
    def solutions(self) -> np.ndarray:
        """(G, S + 2 F, T, n or p)."""
        return np.array([probes.solutions for probes in self.members])


class _Summary(NamedTuple):
    """What a team keeps of some columns. Those of other columns join along the last axis."""

    stack_coef: Array  # (G, S, T, columns)
    candidates: Array  # (2 G F, k): the columns that each shortlist could need
    utilities: Array  # (2 G F, k): theirs

    @classmethod
    def of(cls, backend: Backend, coef: Array, columns: np.ndarray, team: _Team) -> _Summary:
        """From the probes' coefficients (G, S + 2 F, T, columns)."""
        ranked = coef[:, team.first.stacks :]
        sizes = abs(ranked) if ranked.shape[2] == 1 else backend.xp.linalg.norm(ranked, axis=2)
        stack_coef = coef[:, : team.first.stacks].copy()
        whole = cls(stack_coef, columns[None], sizes.reshape(-1, len(columns)))
        return whole.shortened(backend, team.first.shortlist_length)

    def shortened(self, backend: Backend, length: int) -> _Summary:
        """One more than a list's length is kept, as the first that is left out sets its taper."""
        ranked = backend.largest(self.utilities, self.candidates, length + 1)
        return self._replace(candidates=ranked.labels, utilities=ranked.values)

    def joined(self, backend: Backend, later: _Summary) -> _Summary:
        pairs = zip(self, later, strict=True)
        return _Summary(*(backend.xp.concatenate(pair, axis=-1) for pair in pairs))


def screen(survey: Survey, probes: Sequence[Probes], meter: Meter) -> list[Screened]:
    """For each trait."""
    backend = survey.backend
    teams = _teams(backend, probes, survey.x.source.shape[1])
    # Values that are not finite are reported when the units are asked for.
    with stage("screen"), np.errstate(invalid="ignore", over="ignore"):
        if survey.is_tall:
            summaries = [
                _Summary.of(backend, backend.asarray(team.solutions), survey.x.indices, team)
                for team in teams
            ]
        else:
            arrays = survey.x.reduce(partial(_screen_tile, teams), meter=meter).per_column
            spans = split(len(arrays), len(_Summary._fields))
            summaries = [_Summary(*arrays[span]) for span in spans]
        lists = [
            backend.largest(summary.utilities, summary.candidates, team.first.shortlist_length)
            for summary, team in zip(summaries, teams, strict=True)
        ]
        lists, stack_coefs = to_host(backend, (lists, [s.stack_coef for s in summaries]))

    screened = {}
    for team, ranked, stack_coef in zip(teams, lists, stack_coefs, strict=True):
        by_trait = map(Ranked, *(np.split(array, len(team.members)) for array in ranked))
        for trait, coef, of_trait in zip(team.members, stack_coef, by_trait, strict=True):
            screened[trait] = Screened(coef, Shortlists.of(of_trait))
    return [screened[trait] for trait in probes]


def _teams(backend: Backend, probes: Sequence[Probes], p: int) -> list[_Team]:
    def likeness(trait: Probes) -> Hashable:
        return trait.row_set, trait.stacks, trait.solutions.shape, trait.shortlist_length

    teams = []
    for alike in group_by(probes, likeness):
        vectors = math.prod(alike[0].solutions.shape[:2])
        product_bytes = FLOAT64_BYTES * vectors * min(p, _run_width(alike[0]))
        size = backend.batch_size(len(alike), product_bytes)
        teams += [_Team(alike[span]) for span in even_split(len(alike), size)]
    return teams


def _run_width(trait: Probes) -> int:
    vectors = math.prod(trait.solutions.shape[:2])
    return max(trait.shortlist_length, screened_columns_at_once(vectors))


def _screen_tile(teams: Sequence[_Team], backend: Backend, tile: Tile) -> Results:
    """Many classes or folds have more products than X has values, so it goes in runs."""
    width, n = tile.values.shape
    solutions = {team: backend.asarray(team.solutions) for team in teams}
    runs = even_split(width, min(_run_width(team.first) for team in teams))

    def of_run(task: tuple[_Team, slice]) -> _Summary:
        team, run = task
        positions = np.arange(run.start, run.stop)[None]
        vectors = solutions[team].reshape(1, -1, n)
        with np.errstate(invalid="ignore", over="ignore"):
            products = backend.dots(tile.of_fold(team.first.row_set), positions, vectors)
            by_probe = products.reshape(*solutions[team].shape[:3], -1)
            return _Summary.of(backend, by_probe, tile.columns[run], team)

    by_run = backend.map(of_run, product(teams, runs))
    arrays: list[Array] = []
    for team in teams:
        summary = next(by_run)
        for later in islice(by_run, len(runs) - 1):
            summary = summary.joined(backend, later).shortened(backend, team.first.shortlist_length)
        arrays += summary
    return Results(sums=[], per_column=arrays)
