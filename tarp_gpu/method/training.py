"""Step 2 on one training set: project each replicate's columns, and solve for every cell."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Backend, Batch
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.components import choose_components
from tarp_gpu.method.ensemble import Member, Part
from tarp_gpu.method.plan import Cell, group_by, replicates_of
from tarp_gpu.method.problem import Fold, Prior, Problem, Units, with_fixed
from tarp_gpu.method.projection import (
    Projection,
    RandomProjection,
    Screened,
    apply_basis,
    take_rows,
)
from tarp_gpu.method.screening import Selection
from tarp_gpu.method.tiles import Standardised
from tarp_gpu.sources.base import Array, Source, split


@dataclass(frozen=True)
class Wave:
    """As many projected batches of one screen as the budget holds."""

    cells: list[Cell]
    projection: Projection
    data: Screened
    batches: list[Batch]
    features: list[Array]


class Trainer:
    """Fits replicates on one fold. X's rows are projected once, held-out ones included."""

    def __init__(
        self, backend: Backend, problem: Problem, fold: Fold, selection: Selection, source: Source
    ) -> None:
        self.backend, self.problem, self.fold, self.selection = backend, problem, fold, selection
        self.x = Standardised(backend, source, selection.kept.mean, selection.kept.weight)
        self.units = Units.of(problem, fold.train)
        self.y = backend.asarray(self.units.response(problem.y[:, fold.train]))
        self.fixed = backend.asarray(self.units.fixed(problem.covariates))
        self.train = backend.asarray(fold.train) if len(fold.test) else None

    def waves(self, cells: Sequence[Cell]) -> Iterator[Wave]:
        """Project for all cells, sharing whatever they have in common."""
        for chain in group_by(cells, (cell.chain for cell in cells)):
            chain.sort(key=lambda cell: -cell.delta)
            levels = [self._level(own) for own in group_by(chain, (cell.screen for cell in chain))]
            for batches in self._schedule(chain):
                previous = None
                for level in levels:
                    with stage("project"):
                        previous = _extend(replace(level, batches=batches), previous)
                    yield previous

    def solve(self, wave: Wave, then: Callable[[Part, Array], object]) -> Iterator:
        """`then(part, design)` for each solved batch, where the design has all of X's rows."""
        backend, family, fixed = self.backend, self.problem.family, self.fixed.shape[0]
        keys = (cell.setting.prior_scale if family.gaussian else cell for cell in wave.cells)
        together = group_by(wave.cells, keys)

        def solve_batch(item: tuple[Batch, Array]) -> object:
            batch, features = item
            basis = wave.projection.basis(backend, features, batch, self.train)
            design = with_fixed(backend, self.fixed, apply_basis(features, basis))
            training = take_rows(design, self.train)
            members = []
            for cells in together:
                cuts = fixed + np.stack([cell.dims[batch.replicates] for cell in cells], axis=1)
                prior, order = Prior(fixed, cuts, cells[0].setting.prior_scale), int(cuts.max())
                posterior = family.fit(backend, training[:, :order], self.y, prior)
                members.append(Member(posterior, order, np.array([cell.number for cell in cells])))
            return then(Part(batch, basis, members, wave.cells[0].copies), design)

        with stage("solve"):
            yield from backend.map(solve_batch, zip(wave.batches, wave.features, strict=True))

    def _level(self, cells: list[Cell]) -> Wave:
        data = Screened(self.x, self.selection.kept.columns, self.selection.bits[cells[0].screen])
        projection: Projection = RandomProjection()
        if cells[0].setting.projection == "pcr":
            projection = choose_components(data, self.fold.n_replicates, len(self.fold.train))
        return Wave(cells, projection, data, [], [])

    def _schedule(self, chain: Sequence[Cell]) -> Iterator[list[Batch]]:
        """Split a chain's replicates into waves of batches."""
        backend, (n, width) = self.backend, self.x.source.shape
        everyone = replicates_of(chain, self.problem.seed)
        rows = everyone.order
        if chain[0].setting.projection == "pcr":
            rows = max(rows, n if self.x.source.distributed else min(n, width))
        size = backend.batch_size(len(everyone), 8 * rows * max(n, rows) * len(self.problem.y))
        batches = [everyone[span] for span in split(len(everyone), size)]
        for span in split(len(batches), backend.budget // (3 * 8 * rows * n * size)):
            yield batches[span]


def _extend(wave: Wave, previous: Wave | None) -> Wave:
    """Add the features. A smaller delta keeps more columns, so only the new ones are projected."""
    projection, data = wave.projection, wave.data
    if previous is None or not projection.additive or previous.projection != projection:
        return replace(wave, features=projection.features(data, wave.batches))
    added = projection.features(replace(data, bits=data.bits & ~previous.data.bits), wave.batches)
    for new, old in zip(added, previous.features, strict=True):
        new += old
    return replace(wave, features=added)
