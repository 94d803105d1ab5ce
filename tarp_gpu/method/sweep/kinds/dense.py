"""The kinds that do not screen. Their priors do not depend on y, so a batch shares each factor."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits, stand_in
from tarp_gpu.method.sweep.solvers.choosing import solve
from tarp_gpu.method.sweep.solvers.traces import squared_traces
from tarp_gpu.method.sweep.survey import DenseColumns
from tarp_gpu.runtime.transfer import to_host


def ridge(batch: Batch, x: DenseColumns, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """Equal prior variances on all columns. It suits many small effects, or none."""
    solved = solve(
        batch, x.plain, row.penalties, batch.joint_ranking_penalty, earlier.get("mixture")
    )
    solutions, fitted, is_dropped = to_host(batch.backend, solved)
    columns = x.survey.dense.indices[None, None]
    varies = np.sign(x.survey.damping)[None, None]
    return Fits(fitted, is_dropped, None, columns, varies, solutions=solutions)


def leading(batch: Batch, x: DenseColumns, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """Prior variances in proportion to each principal component's, that still total 1 a row.

    It suits weak effects in strong linkage, where only the main directions of X can be learnt.
    """
    backend = batch.backend
    sizes = backend.asarray(batch.folds.sizes[:, None, None])
    tilt = sizes / backend.xp.maximum(squared_traces(batch, x.plain), 1.0)
    solved = solve(batch, replace(x.plain, tilt=tilt[None]), row.penalties)
    solutions, fitted, is_dropped = to_host(backend, solved)
    nearest = {"dimension": math.ceil(math.ceil(batch.size) ** 0.5)}
    return earlier["ridge"]._replace(
        fitted=fitted, is_dropped=is_dropped, solutions=solutions, nearest=nearest
    )


def damped(batch: Batch, x: DenseColumns, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """Ridge regression in which rare and spiky columns count for less.

    It suits fingerprints, single-cell counts and rare variants.
    """
    if x.damped is None:
        return stand_in(row, earlier)
    solved = solve(batch, x.damped, row.penalties, mixture=earlier.get("mixture"))
    solutions, fitted, is_dropped = to_host(batch.backend, solved)
    damping = x.survey.damping[None, None]
    return Fits(fitted, is_dropped, None, earlier["ridge"].columns, damping, solutions=solutions)
