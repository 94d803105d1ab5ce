"""What a model keeps of a kernel kind that has weight."""

from __future__ import annotations

import math

import numpy as np

from tarp_gpu.method.kernels import Kernel, distances_between
from tarp_gpu.method.quantiles import weighted_quantile
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.kinds.base import KernelFits
from tarp_gpu.method.sweep.sketches import Buckets
from tarp_gpu.method.sweep.trait import Trait


def keep_kernel(trait: Trait, fits: KernelFits, weights: np.ndarray, departure: float) -> Kernel:
    """`weights` (C,) are its cells' in the whole stack."""
    within = weights / weights.sum()
    buckets = Buckets.of(trait.problem)
    is_used = fits.variances > 0
    columns = fits.columns[is_used]
    occupied = np.unique(columns % buckets.size)

    no_columns = np.empty(0, dtype=np.intp)
    fixed = trait.in_users_units(
        fitted=np.tensordot(within, fits.fitted[0], 1),
        coef=np.empty((len(trait.y), 0)),
        columns=no_columns,
        mean=np.empty(0),
        inverse_sd=np.empty(0),
    )
    return Kernel(
        share=float(weights.sum()),
        columns=columns,
        scales=buckets.scales(columns, fits.variances[is_used]),
        size=buckets.size,
        anchors=fits.sketch[0][np.ix_(occupied, fits.anchors)].astype(np.float32),
        rates=fits.kind.cells.rates,
        coef=trait.link.slope * np.tensordot(within, fits.coef, 1),
        intercept=fixed.intercept,
        covariate_coef=fixed.covariate_coef,
        reach=_reach(trait, fits),
        departure=departure,
    )


def _reach(trait: Trait, fits: KernelFits) -> float:
    """How far nearly every held-out row is from the nearest anchor that its fold trains on."""
    tests = trait.folds.tests
    step = math.ceil(sum(map(len, tests)) / constants.REACH_ROWS)
    rows = np.concatenate(tests)[::step]
    folds = np.repeat(np.arange(len(tests)), [len(test) for test in tests])[::step]
    (distances,) = distances_between(np, fits.sketch[:, :, rows], fits.sketch[:, :, fits.anchors])
    is_trained_on = trait.folds.weights[:, fits.anchors][folds] > 0
    nearest = distances.min(axis=1, where=is_trained_on, initial=distances.max())
    return weighted_quantile(nearest, trait.weights[rows], constants.REACH_QUANTILE)
