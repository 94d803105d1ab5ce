"""The default sweep's "rp" cell: the paper's own replicates, drawn from each fold's shortlist."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Replicates, Tile, unpack
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.problem import Folds
from tarp_gpu.method.replicates.projection import replicates_of
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep.ridge import Ridge, Targets
from tarp_gpu.method.sweep.shortlisted import Fits
from tarp_gpu.method.sweep.survey import Shortlist
from tarp_gpu.runtime.budget import waves
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


def paper_cell(
    backend: Backend,
    x: Array,  # (K, n): the standardised columns of every list
    shortlist: Shortlist,
    targets: Targets,
    folds: Folds,
    setting: Setting,  # with its delta and dimension given
    seed: int,
) -> Fits:
    (width, n), responses, q = x.shape, len(targets.y), shortlist.tapered(0, setting.delta or 0)
    words = _draw(shortlist, q, folds, seed)
    everyone = replicates_of(folds, range(len(folds)), [setting], False, seed, width)
    everyone = replace(everyone, sizes=unpack(np, words, everyone.slots).sum(axis=1))
    units = backend.asarray(np.stack([np.zeros((1, width)), np.ones((1, width))]))
    tile, bits = Tile(x, False, shortlist.union, units[0], units[1]), backend.asarray(words)

    def solve(pair: tuple[Replicates, Array]) -> tuple[Array, Array]:
        (batch, z), penalties = pair, [setting.prior_scale**-2]
        ridge, variance = Ridge(backend, targets[batch.folds]), batch.sizes * batch.dims
        theta = ridge.on(z)(ridge.solver(penalties, variance[:, None]))
        return theta, theta @ z

    fitted, coef = np.zeros((len(folds), responses, n)), np.zeros((1, responses, width))
    for batches in waves(backend, everyone, everyone.order, n, responses):
        with stage("project"):  # all folds have the same units
            z = backend.project(tile, bits, [replace(b, folds=0 * b.folds) for b in batches])
        with stage("solve"):
            thetas, fits = zip(*backend.map(solve, zip(batches, z, strict=True)), strict=True)
        fits, total = to_host(backend, (fits, _back_project(backend, tile, bits, batches, thetas)))
        coef += total
        for batch, values in zip(batches, fits, strict=True):
            np.add.at(fitted, batch.folds, values)
    counts, positions = folds.n_replicates[:, None, None, None], shortlist.positions[0, 0]
    return Fits(fitted[:, None] / counts, positions, coef[..., positions] / counts[0], q[0])


def _draw(shortlist: Shortlist, q: np.ndarray, folds: Folds, seed: int) -> np.ndarray:
    """The inclusion bits. The lists are short, and already on the host."""
    edges = folds.first_slots // stream.GROUP
    words = np.zeros((edges[-1], len(shortlist.union)), dtype=np.uint32)
    for fold, count in enumerate(folds.n_replicates.tolist()):
        keys = stream.keys(seed, stream.Purpose.SCREEN, stream.groups(count))
        drawn = stream.inclusion_bits(keys, shortlist.columns[0, fold], q[fold], count)
        words[edges[fold] : edges[fold + 1], shortlist.positions[0, fold]] = drawn
    return words


def _back_project(
    backend: Backend, tile: Tile, bits: Array, batches: list[Replicates], thetas: tuple[Array, ...]
) -> Array:
    """(1, T, K): the sum over the replicates that have all rows, which come first."""
    counts = [count for batch in batches if (count := np.count_nonzero(batch.folds == 0))]
    if not counts:
        return 0.0
    own = [
        [each[:count] for each, count in zip(items, counts, strict=False)]
        for items in (batches, thetas)
    ]
    with stage("back_project"):
        return backend.back_project(tile.columns, bits, own[0], own[1], 1)
