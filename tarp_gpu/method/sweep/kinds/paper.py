"""The paper's own "rp" replicates, drawn from each fold's marginal shortlist."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Replicates, RoundTrip, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method import constants
from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.replicates.projection import replicates_of
from tarp_gpu.method.replicates.settings import Setting, default_delta
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.shortlists import Shortlists, tapered
from tarp_gpu.method.sweep.solvers import cholesky
from tarp_gpu.method.sweep.solvers.race import loses_trial
from tarp_gpu.method.sweep.solvers.systems import Systems
from tarp_gpu.runtime.budget import waves
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


def paper(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """The paper's defaults for all rows, which every fold uses, with m capped."""
    problem = batch.problem
    p = problem.source.shape[1]
    (penalty,) = row.penalties
    setting = Setting("rp", None, "correlation", None, batch.options.psi, penalty**-0.5)
    ends = setting.dimension_range(batch.folds.sizes[:1], p)
    lowest, highest = (min(end.item(), constants.PAPER_LARGEST_DIMENSION) for end in ends)
    setting = replace(setting, dimension=(lowest, highest))
    counts = np.full(len(batch.folds), min(problem.n_replicates, constants.PAPER_FOLD_REPLICATES))
    counts[0] = min(problem.n_replicates, constants.PAPER_REPLICATES)

    columns = x.marginal.labels
    positions = x.tile.positions_of(columns)
    q = tapered(x.marginal, default_delta(batch.folds.sizes[0], p))

    def means(is_run: np.ndarray) -> RoundTrip:
        """Of the folds (B, F) that are run. Every fit has the same random matrices."""
        drawn = counts * is_run.any(axis=0)
        bits, sizes = _draw(columns, positions, q, drawn, len(x.tile.columns), problem.seed)
        numbers, fit = np.nonzero(is_run.T[of_one.folds])
        some = of_one[numbers]
        slots = some.slots + fit * sizes[0].size
        # A replicate's `folds` is its fold x B + its fit.
        owners = some.folds * len(batch) + fit
        replicates = replace(some, folds=owners, slots=slots, sizes=sizes.ravel()[slots])
        sent_bits = batch.backend.asarray(bits.reshape(-1, bits.shape[2]))
        return _means(batch, x.tile, sent_bits, replicates, counts, penalty)

    folds = replace(batch.folds, n_replicates=counts)
    of_one = replicates_of(folds, range(len(folds)), [setting], False, problem.seed, p)
    is_tried = np.tile(np.arange(len(folds)) == 1, (len(batch), 1))
    coef, fitted = means(is_tried)
    rivals = [fits.fitted for fits in earlier.values()]
    has_lost = loses_trial(batch, fitted, rivals, constants.PAPER_MARGIN)
    if not has_lost.all():
        rest = means(~is_tried & ~has_lost[:, None])
        coef, fitted = coef + rest.coef, fitted + rest.fitted
    kept = positions[:, : batch.kept_folds, None, None]
    return Fits(
        fitted=fitted,
        is_dropped=has_lost[:, None],
        coef=np.take_along_axis(coef, kept, axis=4),
        columns=columns,
        inclusion=q,
        nearest={
            "projection": "rp",
            "delta": "auto",
            "dimension": lowest if lowest == highest else (lowest, highest),
            "prior_scale": setting.prior_scale,
        },
        had_a_trial=True,
    )


def _draw(
    columns: np.ndarray,
    positions: np.ndarray,
    q: np.ndarray,
    counts: np.ndarray,
    width: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """For lists (B, F, k): a word of inclusion bits (B, F, K) for each column of the tile, and how
    many columns (B, F, GROUP) each replicate keeps. The lists are short, and already on the host.
    """
    keys = stream.keys(seed, stream.Purpose.SCREEN, 1)
    bits = np.zeros((*q.shape[:2], width), dtype=np.uint32)
    sizes = np.zeros((*q.shape[:2], stream.GROUP), dtype=np.int64)
    for fold in np.flatnonzero(counts):
        count = int(counts[fold])
        words = stream.inclusion_bits(keys, columns[:, fold].ravel(), q[:, fold].ravel(), count)
        words = words.reshape(len(q), -1)
        np.put_along_axis(bits[:, fold], positions[:, fold], words, axis=1)
        for number in range(count):
            sizes[:, fold, number] = (words & 1 << number).astype(bool).sum(axis=1, dtype=np.int16)
    return bits, sizes


def _means(
    batch: Batch, x: Tile, bits: Array, replicates: Replicates, counts: np.ndarray, penalty: float
) -> RoundTrip:
    """What some replicates add to the coefficients (B, G, 1, T, K) and the fitted values."""
    backend = batch.backend
    y = batch.y
    fits, folds, responses, n = y.shape
    fitted = np.zeros((folds * fits, responses * n))
    coef = np.zeros((batch.kept_folds * fits, responses, len(x.columns)))

    def solve(projected: tuple[Replicates, Array]) -> RoundTrip:
        some, z = projected
        fold, fit = np.divmod(some.folds, fits)
        # Each of m features sums the kept columns, with a variance of about 1 for each.
        systems = Systems(batch, fold, y[fit, fold], total_variance=some.sizes * some.dims)
        batch.meter.advance(2 * n * int(some.sizes @ some.dims))
        return cholesky.fit_features(systems, z, np.array([penalty]), some.dims)

    for wave in waves(backend, replicates, replicates.order, n, responses):
        with stage("project"):
            features = backend.project(x, bits, [replace(a, folds=0 * a.folds) for a in wave])
        with stage("solve"):
            thetas, values = zip(*backend.map(solve, zip(wave, features, strict=True)), strict=True)
        # Those of the kept folds come first.
        ends = [np.count_nonzero(some.folds < len(coef)) for some in wave]
        kept = [(a[:end], b[:end]) for a, b, end in zip(wave, thetas, ends, strict=True) if end]
        of_wave = 0.0
        if kept:
            with stage("back_project"):
                batches, their_thetas = zip(*kept, strict=True)
                of_wave = backend.back_project(x.columns, bits, batches, their_thetas, len(coef))
        values, of_wave = to_host(backend, (values, of_wave))
        coef += of_wave
        owners = np.concatenate([some.folds for some in wave])
        adding = sparse.csc_array(
            (np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (len(fitted), len(owners))
        )
        fitted += adding @ np.concatenate(values).reshape(len(owners), -1)

    coef = coef.reshape(-1, fits, 1, *coef.shape[1:]).swapaxes(0, 1)
    fitted = fitted.reshape(folds, fits, 1, responses, n).swapaxes(0, 1)
    counts = counts[:, None, None, None]
    return RoundTrip(coef / counts[: batch.kept_folds], fitted / counts)
