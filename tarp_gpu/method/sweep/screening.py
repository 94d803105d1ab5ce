"""The second pass over X: the dense cells' coefficients, and the shortlists that they rank.

A dense cell's solution is a vector over the rows, and X' times it gives its p coefficients. This
pass does all those products at once. It keeps those of each kind's own stack, and of the rest only
the largest. A tall X needs no pass, as its solutions are the coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.sweep.shortlists import Shortlists, largest
from tarp_gpu.method.sweep.survey import Survey
from tarp_gpu.runtime.memory.sweep import screened_columns_at_once
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import even_split, split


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


class _Summary(NamedTuple):
    """What one trait keeps of some columns. Those of other columns join along the last axis."""

    stack_coef: np.ndarray  # (S, T, columns)
    candidates: np.ndarray  # (2, F, k): the columns that its shortlists could need
    utilities: np.ndarray  # (2, F, k): theirs

    @classmethod
    def of(cls, coefficients: np.ndarray, columns: np.ndarray, probes: Probes) -> _Summary:
        """From the probes' coefficients (S + 2 F, T, columns)."""
        ranked = coefficients[probes.stacks :]
        sizes = np.abs(ranked) if ranked.shape[1] == 1 else np.linalg.norm(ranked, axis=1)
        utilities = sizes.reshape(2, -1, len(columns))
        whole = cls(coefficients[: probes.stacks].copy(), columns[None, None], utilities)
        return whole.shortened(probes.shortlist_length)

    def shortened(self, length: int) -> _Summary:
        """One more than a list's length is kept, as the first that is left out sets its taper."""
        places = largest(self.utilities, length + 1).places
        return self._replace(
            candidates=np.take_along_axis(self.candidates, places, -1),
            utilities=np.take_along_axis(self.utilities, places, -1),
        )

    def joined(self, later: _Summary) -> _Summary:
        return _Summary(*(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True)))


def screen(survey: Survey, probes: Sequence[Probes], meter: Meter) -> list[Screened]:
    """For each trait."""
    if survey.is_tall:
        summaries = [_Summary.of(trait.solutions, survey.x.indices, trait) for trait in probes]
    else:
        # Values that are not finite are reported when the units are asked for.
        with stage("screen"), np.errstate(invalid="ignore", over="ignore"):
            arrays = survey.x.reduce(partial(_screen_tile, probes), meter=meter).per_column
        arrays = to_host(survey.backend, arrays)
        summaries = [_Summary(*arrays[span]) for span in split(len(arrays), len(_Summary._fields))]

    screened = []
    for summary, trait in zip(summaries, probes, strict=True):
        shortlists = Shortlists.of(summary.candidates, summary.utilities, trait.shortlist_length)
        screened.append(Screened(summary.stack_coef, shortlists))
    return screened


def _screen_tile(probes: Sequence[Probes], backend: Backend, tile: Tile) -> Results:
    """Many classes or folds have more products than X has values, so it goes in runs."""
    width, n = tile.values.shape
    vectors = {trait: backend.asarray(trait.solutions.reshape(-1, n)) for trait in probes}
    longest_list = max(trait.shortlist_length for trait in probes)
    most_vectors = max(map(len, vectors.values()))
    runs = even_split(width, max(longest_list, screened_columns_at_once(most_vectors)))

    def of_run(task: tuple[Probes, slice]) -> _Summary:
        trait, run = task
        positions = np.arange(run.start, run.stop)
        with np.errstate(invalid="ignore", over="ignore"):
            products = backend.dots(tile.of_fold(trait.row_set), positions, vectors[trait])
            by_probe = to_host(backend, products).reshape(*trait.solutions.shape[:2], -1)
            return _Summary.of(by_probe, tile.columns[run], trait)

    by_run = backend.map(of_run, product(probes, runs))
    arrays: list[np.ndarray] = []
    for trait in probes:
        summary = next(by_run)
        for later in islice(by_run, len(runs) - 1):
            summary = summary.joined(later).shortened(trait.shortlist_length)
        arrays += summary
    return Results(sums=[], per_column=arrays)
