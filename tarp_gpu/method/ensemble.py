"""A fitted mixture of replicates, held on the host, and its predictive distribution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Batch, Options, Result
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.problem import Posterior, Units, with_fixed
from tarp_gpu.method.projection import Projection, Screened, apply_basis
from tarp_gpu.method.screening import Kept
from tarp_gpu.method.tiles import Standardised, gather
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, split


@dataclass(frozen=True)
class Member:
    """Cells that were solved together, for one batch."""

    posterior: Posterior
    order: int  # the rows of the design that it uses
    cells: np.ndarray  # (C,): their numbers


@dataclass(frozen=True)
class Part:
    """One batch of replicates."""

    batch: Batch
    basis: Array
    members: list[Member]
    copies: int  # of each replicate that the ensemble counts


@dataclass(frozen=True)
class Group:
    """Batches that share a screen and a projection."""

    projection: Projection
    bits: Array
    parts: list[Part]


@dataclass(frozen=True)
class TrainingRows:
    """The kept columns' training rows, with the units in which they are held."""

    source: Source
    mean: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, x: Standardised) -> TrainingRows:
        """The model's own copy, unless the rows are too large or live on a cluster."""
        backend, source, width = x.backend, x.source, x.source.shape[1]
        if isinstance(x.tile, np.ndarray) and x.tile.dtype == source.dtype == np.float64:
            return cls(Dense(x.tile.T), np.zeros(width), np.ones(width))
        units = backend.to_host(x.mean), backend.to_host(x.weight)
        is_large = not source.in_memory and source.nbytes > backend.options.host_budget
        if source.distributed or is_large:
            return cls(source, *units)
        host = backend if backend.xp is np else open_backend(Options("numpy"))
        return cls(gather(host, source), *units)


@dataclass(frozen=True)
class Ensemble:
    kept: Kept
    units: Units
    groups: list[Group]
    weights: np.ndarray  # of the cells, by number
    n_replicates: int
    training: TrainingRows | None  # where "pcr" needs them


@dataclass(frozen=True)
class Predictive:
    """The predictive distributions of C cells, each a mixture over its replicates."""

    mean: Array  # (C, T, n)
    variance: Array  # (C, n): the mean of the replicates' variances + the variance of their means
    spread: Array  # (C, n): the mean of their standard deviations

    def mix(self, weights: Array) -> Predictive:
        """One cell: the mixture with weights (C,), or (C, n) to give each row its own."""
        w = weights.reshape(len(weights), -1)
        mean = (w[:, None] * self.mean).sum(axis=0, keepdims=True)
        between = ((self.mean - mean) ** 2).sum(axis=1)
        variance = (w * (self.variance + between)).sum(axis=0, keepdims=True)
        return Predictive(mean, variance, (w * self.spread).sum(axis=0, keepdims=True))


class Tally:
    """Running sums over replicates, from which a `Predictive` follows."""

    def __init__(self, backend: Backend, cells: int) -> None:
        self.backend, self.cells = backend, cells
        self.totals: list[Array] = []

    def measure(self, part: Part, design: Array) -> list[tuple[Array, list[Array]]]:
        """One batch's sums. This may run on any thread."""
        found = []
        for member in part.members:
            mean, variance = member.posterior.predict(self.backend, design[:, : member.order])
            terms = mean, variance + (mean * mean).sum(axis=2), self.backend.xp.sqrt(variance)
            sums = [term.sum(axis=0) * part.copies for term in terms]
            found.append((self.backend.asarray(member.cells), sums))
        return found

    def add(self, found: Sequence[tuple[Array, list[Array]]]) -> None:
        xp = self.backend.xp
        for cells, sums in found:
            self.totals = self.totals or [xp.zeros((self.cells, *s.shape[1:])) for s in sums]
            for total, values in zip(self.totals, sums, strict=True):
                total[cells] += values

    def result(self, count: int, units: Units) -> Predictive:
        mean, second, spread = (total / count for total in self.totals)
        variance = self.backend.xp.maximum(second - (mean * mean).sum(axis=1), 0.0)
        scale = units.y_scale
        return Predictive(mean * scale + units.y_mean, variance * scale**2, spread * scale)


def over_designs(
    backend: Backend,
    ensemble: Ensemble,
    source: Source,
    covariates: np.ndarray,
    task: Callable[[Part, Array], Result],
) -> Iterator[Result]:
    """`task(part, design)` for each part, where the design is (B, f + M, n) for the new rows."""
    kept, n = ensemble.kept, source.shape[0]
    x = Standardised(backend, source.subset(kept.columns), kept.mean, kept.weight)
    rows = ensemble.training
    training = None if rows is None else Standardised(backend, rows.source, rows.mean, rows.weight)
    fixed = backend.asarray(ensemble.units.fixed(covariates))

    def finish(item: tuple[Part, Array]) -> Result:
        part, features = item
        basis = None if part.basis is None else backend.asarray(part.basis)
        return task(part, with_fixed(backend, fixed, apply_basis(features, basis)))

    for group in ensemble.groups:
        data = Screened(x, kept.columns, backend.asarray(group.bits), training)
        largest = max(_row_bytes(part) for part in group.parts)
        for span in split(len(group.parts), backend.budget // (3 * largest * n)):
            parts = group.parts[span]
            with stage("project"):
                features = group.projection.features(data, [part.batch for part in parts])
            yield from backend.map(finish, zip(parts, features, strict=True))


def _row_bytes(part: Part) -> int:
    features = part.batch.order if part.basis is None else max(part.basis.shape[1:])
    return 8 * len(part.batch) * features


def predictive(
    backend: Backend, ensemble: Ensemble, source: Source, covariates: np.ndarray
) -> Predictive:
    """The whole mixture's predictive distribution for new rows, as one cell."""
    largest = max(_row_bytes(part) for group in ensemble.groups for part in group.parts)
    spans = split(source.shape[0], backend.budget // (8 * largest))
    pieces = []
    for rows in spans:
        tally = Tally(backend, len(ensemble.weights))
        piece = source if len(spans) == 1 else source.rows(rows)
        for found in over_designs(backend, ensemble, piece, covariates[:, rows], tally.measure):
            tally.add(found)
        cells = tally.result(ensemble.n_replicates, ensemble.units)
        pieces.append(cells.mix(backend.asarray(ensemble.weights)))
    return concatenate(backend.xp, pieces)


def concatenate(xp: Array, pieces: Sequence[Predictive]) -> Predictive:
    """Predictives of consecutive rows, as one."""
    fields = zip(*(vars(piece).values() for piece in pieces), strict=True)
    return Predictive(*(xp.concatenate(arrays, axis=-1) for arrays in fields))
