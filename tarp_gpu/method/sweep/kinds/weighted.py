"""The kinds that give each shortlisted column a prior variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tarp_gpu.method import constants
from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.shortlists import Shortlists, shortlist_length, tapered
from tarp_gpu.method.sweep.solvers.choosing import solve
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.runtime.transfer import to_host

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant


def marginal(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """Prior variances that rise steeply with a column's own correlation with y.

    This is the limit of the paper's screening. It suits groups of correlated predictors.
    """
    power = constants.MARGINAL_POWER
    design = x.on_marginal.with_variances(batch.backend, tapered(x.marginal, power))
    return ridge_cells(batch, design, row, earlier, delta=power)


def nearby(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """The same more gently, for a window in which many columns have an effect."""
    design = x.on_marginal.with_variances(batch.backend, tapered(x.marginal, 1))
    return ridge_cells(batch, design, row, earlier)


def null(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """The covariates alone, where there is no ridge kind to have them as its last cell."""
    fitted = np.zeros(batch.y[:, :, None].shape)
    is_dropped = np.zeros((len(batch), 1), dtype=bool)
    return Fits(
        fitted, is_dropped, fitted[..., :1], np.zeros((1, 1, 1), np.intp), np.zeros((1, 1, 1))
    )


def joint(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """Prior variances from ridge coefficients. It suits effects that show only beside others."""
    rounds = constants.JOINT_ROUNDS  # each multiplies by about the utility again
    design = reweighted(batch, x.on_joint, rounds)
    return ridge_cells(batch, design, row, earlier, screening="holp", delta=1 + len(rounds))


def sparse(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """Ridge coefficients, reweighted to the lasso and past it. It suits a few effects."""
    design = reweighted(batch, x.on_joint, constants.SPARSE_ROUNDS)
    return ridge_cells(batch, design, row, earlier, screening="reweighted", delta="auto")


def ridge_cells(
    batch: Batch, design: Design, row: GridRow, earlier: dict[str, Fits], **nearest: Any
) -> Fits:
    """A ridge regression on listed columns, for each penalty. The keywords are `Fits.nearest`."""
    coef, fitted, is_dropped = solve(batch, design, row.penalties, mixture=earlier.get("mixture"))
    arrays = coef[:, : batch.kept_folds], fitted, design.positions, design.variances
    coef, fitted, positions, variances = to_host(batch.backend, arrays)
    inclusion = variances / np.maximum(variances.max(axis=2, keepdims=True), _TINY)
    return Fits(fitted, is_dropped, coef.copy(), design.x.columns[positions], inclusion, nearest)


def reweighted(batch: Batch, design: Design, rounds: Sequence[tuple[float, float]]) -> Design:
    """Each round fits once, takes its variances from the coefficients, and halves the lists."""
    length = shortlist_length(batch.size, batch.is_big)
    shortest = max(constants.FEWEST_REWEIGHTED_COLUMNS, round(batch.size) // 2)
    if batch.is_big:
        shortest = constants.MOST_REWEIGHTED_COLUMNS
    for penalty, power in rounds:
        coef, _, _ = solve(batch, design, [penalty * batch.size**0.5])
        fits, folds, _, responses, width = coef.shape
        length = max(length // 2, shortest)
        positions, variances = batch.backend.reweight(
            coef.reshape(-1, responses, width), design.positions.reshape(-1, width), power, length
        )
        if length < width:
            design = Design(design.iterates, design.x, positions.reshape(fits, folds, -1))
        design = replace(design, variances=variances.reshape(fits, folds, -1), by_rows=None)
    return design
