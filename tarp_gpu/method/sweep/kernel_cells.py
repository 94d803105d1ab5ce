"""Fitting the kinds whose cells are ridge regressions on a Gaussian kernel.

Every training row is an anchor of the kernel, unless there are too many for a matrix of rows by
rows. Then a draw of them are, and the kernel is Nystrom's approximation from those.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Lists, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.kernels import distances_between, distances_from, gaussians, squared_lengths
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import KnownGram, by_columns
from tarp_gpu.method.sweep.fold_batch import FoldBatch, over_folds
from tarp_gpu.method.sweep.kinds.base import KernelFits, KernelKind
from tarp_gpu.method.sweep.race import Race
from tarp_gpu.method.sweep.sketches import Sketches
from tarp_gpu.method.sweep.solvers import cholesky
from tarp_gpu.method.sweep.solvers.choosing import Solved, should_iterate, solve
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, split

Made = TypeVar("Made")


@dataclass(frozen=True)
class _Job:
    backend: Backend
    traits: Sequence[Trait]
    kind: KernelKind
    sketches: Sketches
    meter: Meter
    targets: Targets  # of the traits, as folds


def fit_kernel(
    backend: Backend, traits: Sequence[Trait], kind: KernelKind, sketches: Sketches, meter: Meter
) -> list[KernelFits]:
    """For traits whose targets differ only in y."""
    first = traits[0]
    count = len(traits)
    targets = Targets.as_folds([trait.targets for trait in traits])
    job = _Job(backend, traits, kind, sketches, meter, targets)
    anchors = np.flatnonzero(first.weights)
    with stage("kernel"):
        if len(first.weights) <= constants.LARGEST_KERNEL:
            batches = _on_all_rows(job, anchors)
        else:
            anchors = _draw_anchors(anchors, first.problem.seed)
            batches = _on_anchors(job, anchors)
        batches, sketch = to_host(backend, (batches, sketches.of_folds(slice(0, count))))

    fitted = targets.by_cell([batch.fitted for batch in batches])
    coef = targets.by_cell([batches[0].coef])
    fits = []
    for number in range(count):
        sketch_number = 0 if sketches.is_shared else number
        lists_nothing = not sketches.variances[sketch_number].any()  # as for a constant y
        fits.append(
            KernelFits(
                kind=kind,
                fitted=fitted[number::count],
                is_dropped=batches[0].is_dropped | lists_nothing,
                columns=sketches.columns[sketch_number],
                variances=sketches.variances[sketch_number],
                sketch=sketch[sketch_number, None],
                anchors=anchors,
                coef=coef[number],
            )
        )
    return fits


def iterated_kernel_dtype(weights: np.ndarray) -> type:
    """A step's time is that of reading the kernels, so they are in float32 if that is safe."""
    return np.float32 if weights.max() <= constants.HEAVIEST_ROUNDED_ROW else np.float64


def _for_folds(sketches: Sketches, make: Callable[[Array], Made]) -> Callable[[slice], Made]:
    """What `make` gives for some folds' sketches. It is called once if they share one."""
    if sketches.is_shared:
        shared = make(sketches.of_folds(slice(None)))
        return lambda which: shared
    return lambda which: make(sketches.of_folds(which))


def _on_all_rows(job: _Job, anchors: np.ndarray) -> list[Solved]:
    backend = job.backend
    count = len(job.traits)
    _, responses, n = job.targets.y.shape
    iterates = should_iterate(backend, len(anchors), n, responses)
    dtype = iterated_kernel_dtype(job.traits[0].weights) if iterates else np.float64
    kernels_of = _for_folds(job.sketches, lambda sketch: _kernels(backend, sketch, job.kind, dtype))
    (places,) = backend.send(anchors)

    def fit_batch(folds: FoldBatch, which: slice) -> Solved:
        race = Race(backend, job.traits, as_folds=True)
        solved = solve(KnownGram(folds, kernels_of(which)), job.kind.cells.penalties, race.is_over)
        return solved._replace(coef=solved.coef[:count].take(places, axis=2))

    nbytes = FLOAT64_BYTES * n**2
    return over_folds(backend, job.targets, job.meter, iterates, nbytes, fit_batch, count)


def _kernels(backend: Backend, sketch: Array, kind: KernelKind, dtype: type) -> Array:
    """(B, n, n)."""
    xp = backend.xp
    count, size, n = sketch.shape
    tile = Tile.of_standard(xp, sketch.reshape(-1, n))
    positions = tile.columns.reshape(count, size)
    lengths = squared_lengths(sketch)
    kernels = xp.empty((count, n, n), dtype)

    def fill_folds(folds: slice) -> None:
        lists = Lists(tile, positions[folds], xp.ones(positions[folds].shape))
        products = backend.list_gram(lists, np.arange(n))

        def fill_rows(rows: slice) -> None:
            distances = distances_from(xp, products[:, rows], lengths[folds, rows], lengths[folds])
            kernels[folds, rows] = gaussians(xp, distances, kind.cells.rates)

        list(backend.map(fill_rows, backend.spans(n, products[:, 0].nbytes)))

    for folds in split(count, backend.batch_size(count, FLOAT64_BYTES * n**2)):
        fill_folds(folds)
    return kernels


def _draw_anchors(rows: np.ndarray, seed: int) -> np.ndarray:
    """In increasing order."""
    keys = stream.keys_of(seed, stream.Purpose.ANCHORS, rows)
    return np.sort(rows[np.argsort(keys)[: constants.DRAWN_ANCHORS]])


class _Features(NamedTuple):
    """Their products between rows are the approximate kernel."""

    factors: Array  # (B, a, a): L, the Cholesky factor of the kernel between the anchors
    values: Array  # (B, a, n): L^-1 times the kernel between the anchors and all rows


def _on_anchors(job: _Job, anchors: np.ndarray) -> list[Solved]:
    backend = job.backend
    count = len(job.traits)
    penalties = np.array(job.kind.cells.penalties)
    features_of = _for_folds(
        job.sketches, lambda sketch: _features(backend, sketch, job.kind, anchors)
    )

    def fit_batch(folds: FoldBatch, which: slice) -> Solved:
        factors, values = features_of(which)
        fit = cholesky.solve(folds, by_columns(folds, values), penalties)
        factors = factors.repeat(count, axis=0) if job.sketches.is_shared else factors[:count]
        coef = backend.solve_triangular(factors, fit.coef[:count].swapaxes(1, 2), transpose=True)
        job.meter.advance(len(folds) * len(anchors) ** 2 * folds.n)
        return Solved(coef.swapaxes(1, 2), fit.fitted, np.zeros(len(penalties), dtype=bool))

    nbytes = FLOAT64_BYTES * len(anchors) * job.targets.y.shape[2]
    return over_folds(backend, job.targets, job.meter, False, nbytes, fit_batch, count)


def _features(backend: Backend, sketch: Array, kind: KernelKind, anchors: np.ndarray) -> _Features:
    xp = backend.xp
    places = backend.asarray(anchors)
    of_anchors = sketch.take(places, axis=2)
    kernels = gaussians(xp, distances_between(xp, of_anchors, sketch), kind.cells.rates)
    between_anchors = kernels.take(places, axis=2) + constants.ANCHOR_JITTER * xp.eye(len(anchors))
    factors = backend.cholesky(between_anchors)
    return _Features(factors, backend.solve_triangular(factors, kernels))
