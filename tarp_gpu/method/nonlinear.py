"""What a model's kernels add to its linear predictor for new rows.

Each kernel moves a prediction its share of the way from the linear cells' to its own. Far from its
anchors it knows nothing, so that move fades out, and the linear cells are left. So does a move
that is far larger than those which the held-out rows put to the test.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, SketchPlan, Tile
from tarp_gpu.method.kernels import Kernel, distances_between, gaussians
from tarp_gpu.method.model import Model
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Source, split

_BUDGET_PARTS = 16  # one is for some rows' sketch or distances, of which there are a few copies


class Moves(NamedTuple):
    eta: np.ndarray  # (T, n): to be added to the linear predictor
    variance: np.ndarray  # (n,): of the part of the moves that distance or gaps have hidden


class _Evaluated(NamedTuple):
    """One kernel at n rows."""

    sums: np.ndarray  # (T, n): its coefficients times the kernel
    nearest: np.ndarray  # (n,): the squared distance to the nearest anchor


def kernel_moves(
    backend: Backend,
    model: Model,
    source: Source,
    covariates: np.ndarray,
    linear_eta: np.ndarray,  # (T, n): the linear cells' prediction
    gap_counts: np.ndarray,  # (n,): among the model's columns
) -> Moves:
    assert model.profile is not None
    gap_shares = gap_counts / len(model.linear.columns)
    unusual_gaps = np.maximum(gap_shares - model.profile.usual.lost_share, 0)
    at_gaps = 1 - (1 - unusual_gaps) ** 2  # a curve's term is lost with either of its factors

    eta = np.zeros_like(linear_eta)
    hidden_sd = np.zeros(source.shape[0])
    for kernel in model.kernels:
        sums, nearest = _evaluate(backend, model, kernel, source)
        own_eta = sums + kernel.intercept[:, None] + kernel.covariate_coef @ covariates
        with np.errstate(over="ignore"):
            nearness = np.exp(-(np.maximum(nearest - kernel.reach, 0) ** 2))
        is_near = nearness > 0  # and not NaN, which a value whose square overflows makes it
        nearness[~is_near] = 0
        move = np.where(is_near, own_eta - linear_eta, 0)
        hidden = ((1 - nearness) ** 2 + nearness**2 * at_gaps) * kernel.departure
        if kernel.limit is not None:
            squares = (move**2).sum(axis=0)
            belief = np.ones(len(squares))
            np.divide(kernel.limit**2, squares, out=belief, where=squares > kernel.limit**2)
            move *= belief
            hidden += (nearness * (1 - belief) * kernel.limit) ** 2
        eta += kernel.share * nearness * move
        hidden_sd += kernel.share * np.sqrt(hidden)
    return Moves(eta, hidden_sd**2)


def _evaluate(backend: Backend, model: Model, kernel: Kernel, source: Source) -> _Evaluated:
    assert model.profile is not None
    xp = backend.xp
    n = source.shape[0]
    places = np.searchsorted(model.linear.columns, kernel.columns)
    mean = model.linear.mean[None, places]
    inverse_sd = 1 / model.profile.bounds.sd[None, places]
    _, buckets = np.unique(kernel.columns % kernel.size, return_inverse=True)
    task = partial(_sketch_tile, kernel.columns, kernel.scales, buckets)
    anchors = backend.asarray(kernel.anchors[None].astype(np.float64))
    coef = backend.asarray(kernel.coef)

    pieces = []
    rows_at_once = backend.budget // (_BUDGET_PARTS * FLOAT64_BYTES * max(kernel.anchors.shape))
    for span in split(n, rows_at_once):
        rows = source if span.stop - span.start == n else source.take(np.arange(n)[span])
        x = Columns(
            backend, rows.subset(kernel.columns), kernel.columns, mean=mean, inverse_sd=inverse_sd
        )
        with np.errstate(over="ignore", invalid="ignore"):
            (sketch,) = x.reduce(task).sums
            (distances,) = distances_between(xp, anchors, sketch)
            sums = coef @ gaussians(xp, distances, kernel.rates)
        pieces.append(_Evaluated(sums, distances.min(axis=0)))
    pieces = to_host(backend, pieces)
    return _Evaluated(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)))


def _sketch_tile(
    columns: np.ndarray, scales: np.ndarray, buckets: np.ndarray, backend: Backend, tile: Tile
) -> Results:
    """The first three arrays have an entry for each of the kernel's columns."""
    places = np.searchsorted(columns, tile.columns)[None]
    positions = np.arange(len(tile.columns))[None]
    plan = SketchPlan.of(positions, scales[places], buckets[places], size=buckets.max() + 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return Results(sums=[backend.sketch(tile, plan)], per_column=[])
