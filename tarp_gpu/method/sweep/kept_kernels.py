"""What a model keeps of the kernel kinds that have weight."""

from __future__ import annotations

import math

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.kernels import Kernel, distances_between
from tarp_gpu.method.quantiles import weighted_quantile
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.sketches import sketch_scales
from tarp_gpu.method.sweep.stack import Stack, by_kind


def kept_kernels(stack: Stack, fit: int) -> tuple[Kernel, ...]:
    batch = stack.batch[fit : fit + 1]
    predictions = stack.held_out.cells.mean[fit]
    linear = np.tensordot(stack.linear_weights[fit, 0], predictions, 1)
    weights = by_kind(stack.weights[fit, 0], stack.cells, axis=0)
    kernels = []
    for name, of_cells in by_kind(predictions, stack.cells, axis=0).items():
        fits, rates, share = stack.cells[name], constants.GRID[name].rates, weights[name].sum()
        if not rates or not share:
            continue
        within = weights[name] / share
        own = fit if len(fits.sketch) > 1 else 0
        sketch, variances = fits.sketch[own], fits.inclusion[own, 0]
        columns = fits.columns[own, 0, variances > 0]
        fitted = np.tensordot(within, fits.fitted[fit, 0], 1)
        (intercept,), (covariate_coef,) = batch.in_users_units(fitted[None], fold=0)
        departures = ((np.tensordot(within, of_cells, 1) - linear) ** 2).sum(axis=0)
        weighted = departures, stack.held_out.weights
        usual = weighted_quantile(*weighted, constants.DEPARTURE_QUANTILE).item()
        kernel = Kernel(
            share=float(share),
            columns=columns,
            scales=sketch_scales(columns, variances[variances > 0], batch.problem.seed),
            size=len(sketch),
            anchors=sketch[np.ix_(np.unique(columns % len(sketch)), fits.anchors)].astype(
                np.float32
            ),
            rates=rates,
            coef=batch.link.slope * np.tensordot(within, fits.coef[fit, 0], 1),
            intercept=intercept,
            covariate_coef=covariate_coef,
            reach=_reach(batch, sketch[None], fits.anchors),
            departure=float(stack.held_out.average(departures)),
            limit=constants.DEPARTURE_SLACK * usual**0.5,
        )
        kernels.append(kernel)
    return tuple(kernels)


def _reach(batch: Batch, sketch: np.ndarray, anchors: np.ndarray) -> float:
    """How far nearly every held-out row is from the nearest anchor that its fold trains on."""
    tests = batch.folds.tests
    step = math.ceil(sum(map(len, tests)) / constants.REACH_ROWS)
    rows = np.concatenate(tests)[::step]
    folds = np.repeat(np.arange(len(tests)), [len(test) for test in tests])[::step]
    (distances,) = distances_between(np, sketch[:, :, rows], sketch[:, :, anchors])
    is_trained_on = batch.folds.weights[:, anchors][folds] > 0
    nearest = distances.min(axis=1, where=is_trained_on, initial=distances.max())
    return weighted_quantile(nearest, batch.weights[rows], constants.REACH_QUANTILE).item()
