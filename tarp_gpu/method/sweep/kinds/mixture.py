"""A mixture of normal priors, whose shares are learnt, by variational coordinate ascent.

It suits a cohort, whose many rows can tell a few large effects from many small ones.

Neighbouring columns are in linkage, so a block of them is walked in order. Distant blocks are
nearly independent, so a *wave* of them moves at once, for one product each way that serves all
folds and fits.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends import calls
from tarp_gpu.backends.base import BLOCK, MixturePrior, Tile
from tarp_gpu.method import constants
from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.solvers.systems import by_fit, systems_of
from tarp_gpu.method.sweep.survey import DenseColumns
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, split

_TINY = 1e-200  # avoids 0 / 0 when y is constant


def mixture(batch: Batch, x: DenseColumns, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """It takes the same steps whatever the data, so a device is never asked whether it is done."""
    backend, survey = batch.backend, x.survey
    xp = backend.xp
    columns = survey.dense.indices[survey.damping > 0]
    is_dropped = np.full((len(batch), 1), not batch.is_big)
    if not batch.is_big:  # a trait that few of X's rows have
        nothing = np.zeros(batch.y[:, :, None].shape)
        return Fits(nothing, is_dropped, None, columns[None, None], 0.0 * columns[None, None])

    wave_of = np.arange(len(columns)) // BLOCK % constants.MIXTURE_WAVES
    waves = [columns[wave_of == wave] for wave in range(wave_of.max() + 1)]
    correlations = [_correlations(batch, wave) for wave in waves]

    systems = systems_of(batch, slice(0, len(batch.folds)), is_shared=True)
    folds, per_fold, _ = systems.y.shape
    count = folds * per_fold
    sizes = batch.folds.sizes.repeat(per_fold)[:, None]
    variances = np.array(constants.MIXTURE_VARIANCES) / batch.size
    shares = np.minimum(constants.MIXTURE_START / len(columns) / variances[1:], 1 / len(variances))
    shares = np.tile([1 - shares.sum(), *shares], (count, 1))
    sizes, shrinkage, costs, *chances = backend.send(
        sizes,
        variances / (1 + sizes * variances),
        np.log1p(sizes * variances) / 2,
        *(shares * len(wave) for wave in waves),
    )

    y = systems.y.reshape(count, -1)
    residuals = y.copy()
    coef = [xp.zeros((count, len(wave))) for wave in waves]
    fitted = xp.zeros((1, count, systems.n))
    all_chances = sum(chances)
    flops = 4 * systems.n * len(columns) / (calls.SPEED if survey.dense.packed else 1)
    for number in list(range(len(waves))) * constants.MIXTURE_PASSES:
        wave = waves[number]
        part = survey.dense.only(wave)
        vectors = systems.row_coefficients(residuals.reshape(systems.y.shape))
        (sides,) = part.dots(survey.row_set, wave, vectors.reshape(1, count, -1))

        noise = xp.maximum(_dot(y, residuals), _dot(residuals, residuals)) / sizes + _TINY
        log_odds = xp.log(xp.maximum(all_chances, constants.LEAST_MIXTURE_COUNT)) - costs
        prior = MixturePrior(log_odds, shrinkage / (2 * noise), shrinkage, sizes[:, 0])
        steps, own_chances, curvature = backend.walk(
            sides, coef[number], correlations[number], prior
        )
        all_chances = all_chances + (own_chances - chances[number])
        chances[number] = own_chances

        # Relatives make distant blocks move together. The step is cut by as much as they do.
        moved = part.sums(survey.row_set, wave, steps[None])
        change = systems.residuals(moved.reshape(folds, per_fold, -1)).reshape(count, -1)
        length = xp.minimum((curvature[:, None] + _TINY) / (_dot(change, change) + _TINY), 1)
        coef[number] += length * steps
        fitted += length * moved
        residuals -= length * change
        batch.meter.advance(constants.STEP_SLOWNESS * count * flops * len(wave) / len(columns))

    by_wave, fitted = (
        by_fit(array.reshape(folds, per_fold, -1), batch, is_shared=True)
        for array in (xp.concatenate(coef, axis=1), fitted)
    )
    by_wave, fitted = to_host(backend, (by_wave[:, : batch.kept_folds], fitted))
    in_order = by_wave.take(np.argsort(np.concatenate(waves)), axis=4)
    effects = np.linalg.norm(in_order[:, :1, 0], axis=2)
    inclusion = effects / (effects.max(axis=2, keepdims=True) + _TINY)
    return Fits(fitted, is_dropped, in_order, columns[None, None], inclusion, {"delta": "auto"})


def _dot(a: Array, b: Array) -> Array:
    """(V, 1), of each pair of rows."""
    return (a[:, None] @ b[:, :, None])[:, 0]


def _correlations(batch: Batch, columns: np.ndarray) -> Array:
    """(blocks, BLOCK, BLOCK) in float32, on evenly spaced rows.

    They guide the steps, and do not move the point at which those end, so a few rows will do.
    """
    backend = batch.backend
    xp = backend.xp
    rows = np.flatnonzero(batch.weights)
    rows = rows[:: -(-len(rows) // constants.MIXTURE_LINKAGE_ROWS)]
    source = batch.problem.source.take(rows)
    weights = np.ones((1, len(rows)))

    def of_span(span: slice) -> Array:
        values, *units = backend.gather(source.subset(columns[span]), weights)
        z = backend.standardise(Tile(values, source.gaps, columns[span], *units), 0)
        if len(z) % BLOCK:
            z = xp.concatenate([z, xp.zeros((-len(z) % BLOCK, len(rows)))])
        return (backend.square(z.reshape(-1, BLOCK, len(rows))) / (len(rows) - 1)).astype("f4")

    blocks = backend.batch_size(-(-len(columns) // BLOCK), 8 * BLOCK * len(rows))
    products = xp.concatenate(list(backend.map(of_span, split(len(columns), BLOCK * blocks))))
    return xp.maximum(products, xp.where(xp.eye(BLOCK, dtype=bool), 1, -2).astype("f4"))
