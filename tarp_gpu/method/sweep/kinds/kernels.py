"""The kinds whose cells are ridge regressions on a Gaussian kernel.

Every training row is an anchor of the kernel, unless there are too many for a matrix of rows by
rows. Then a draw of them are, and the kernel is Nystrom's approximation from those.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Lists, Tile
from tarp_gpu.method import constants
from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.kernels import distances_between, distances_from, gaussians, squared_lengths
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.sketches import sketch_of
from tarp_gpu.method.sweep.solvers import cholesky
from tarp_gpu.method.sweep.solvers.choosing import should_iterate, solve
from tarp_gpu.method.sweep.solvers.designs import Design, as_shares
from tarp_gpu.method.sweep.solvers.systems import by_fit, by_system, systems_of
from tarp_gpu.method.sweep.survey import damping_of
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, split, union


def kernel(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """On all columns, damped. It suits a signal that bends along X's main directions."""
    survey = x.survey
    columns, variances = survey.dense.indices, as_shares(survey.damping)
    return _cells(batch, row, columns[None, None], variances[None, None], lambda _: survey.sketch)


def screened_kernel(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """On the columns that the joint kind favours in each fold.

    Among many columns all rows are about equally far apart. This suits a signal that bends along a
    few.
    """
    backend, joint = batch.backend, earlier["joint"]
    columns = np.broadcast_to(joint.columns, joint.inclusion.shape)
    tile = x.tile[x.tile.positions_of(union([columns]))]
    damping = damping_of(backend, tile, batch.weights)
    variances = as_shares(joint.inclusion * damping[tile.positions_of(columns)])

    def sketch(folds: slice) -> Array:
        lists = by_system(columns, folds), by_system(variances, folds)
        return sketch_of(backend, tile, *lists, x.survey.sketch.shape[1], batch.problem.seed)

    fits = _cells(batch, row, columns, variances, sketch)
    return fits._replace(nearest={"screening": "holp", "delta": "auto"})


def iterated_kernel_dtype(weights: np.ndarray) -> type:
    """A step's time is that of reading the kernels, so they are in float32 if that is safe."""
    return np.float32 if weights.max() <= constants.HEAVIEST_ROUNDED_ROW else np.float64


def _cells(
    batch: Batch,
    row: GridRow,
    columns: np.ndarray,  # (B or 1, F or 1, k)
    variances: np.ndarray,  # their shares of a squared distance
    sketch: Callable[
        [slice], Array
    ],  # of some folds (S or 1, m, n). All at once could be too large
) -> Fits:
    backend = batch.backend
    _, folds, responses, n = batch.y.shape
    anchors = np.flatnonzero(batch.weights)
    if n <= constants.LARGEST_KERNEL:
        iterates = should_iterate(backend, len(anchors), n, responses)
        dtype = iterated_kernel_dtype(batch.weights) if iterates else np.float64
        kernels = _kernels(backend, sketch(slice(0, folds)), row.rates, dtype)
        design = Design(iterates, grams=kernels.reshape(*variances.shape[:2], n, n))
        coef, fitted, is_dropped = solve(batch, design, row.penalties)
        coef = coef[:, : batch.kept_folds].take(backend.asarray(anchors), axis=4)
    else:
        keys = stream.keys_of(batch.problem.seed, stream.Purpose.ANCHORS, anchors)
        anchors = np.sort(anchors[np.argsort(keys)[: constants.DRAWN_ANCHORS]])
        coef, fitted = _on_anchors(batch, row, anchors, sketch, variances.shape[:2])
        is_dropped = np.zeros((len(batch), len(row.penalties)), dtype=bool)
    coef, fitted, of_all_rows = to_host(backend, (coef, fitted, sketch(slice(0, 1))))
    is_dropped = is_dropped | ~variances[:, :1].any(axis=2)  # as for a constant y
    return Fits(fitted, is_dropped, coef, columns, variances, sketch=of_all_rows, anchors=anchors)


def _kernels(backend: Backend, sketch: Array, rates: Sequence[float], dtype: type) -> Array:
    """(S, n, n)."""
    xp = backend.xp
    count, size, n = sketch.shape
    tile = Tile.of_standard(xp, sketch.reshape(-1, n))
    positions = tile.columns.reshape(count, size)
    lengths = squared_lengths(sketch)
    kernels = xp.empty((count, n, n), dtype)

    def fill(some: slice) -> None:
        lists = Lists(tile, positions[some], xp.ones(positions[some].shape))
        products = backend.list_gram(lists, np.arange(n))

        def fill_rows(rows: slice) -> None:
            distances = distances_from(xp, products[:, rows], lengths[some, rows], lengths[some])
            kernels[some, rows] = gaussians(xp, distances, rates)

        list(backend.map(fill_rows, backend.spans(n, products[:, 0].nbytes)))

    # A large kernel has its own tasks, and its float64 products are held one at a time.
    at_once = backend.batch_size(count, FLOAT64_BYTES * n**2)
    list((backend.map if at_once > 1 else map)(fill, split(count, at_once)))
    return kernels


def _on_anchors(
    batch: Batch,
    row: GridRow,
    anchors: np.ndarray,
    sketch: Callable[[slice], Array],
    shape: tuple[int, ...],  # of the sketches: (B or 1, F or 1)
) -> tuple[Array, Array]:
    """The coefficients (B, G, C, T, a) and the fitted values."""
    backend = batch.backend
    xp = backend.xp
    is_shared = shape[0] == 1
    _, folds, _, n = batch.y.shape

    def features_of(some: slice) -> tuple[Array, Array]:
        """L, the Cholesky factor of the kernel between the anchors, and L^-1 times that between
        them and all rows. The products between rows of those are the approximate kernel.
        """
        sketched, places = sketch(some), backend.asarray(anchors)
        distances = distances_between(xp, sketched.take(places, axis=2), sketched)
        kernels = gaussians(xp, distances, row.rates)
        jitter = constants.ANCHOR_JITTER * xp.eye(len(anchors))
        factors = backend.cholesky(kernels.take(places, axis=2) + jitter)
        return factors, backend.solve_triangular(factors, kernels)

    shared = features_of(slice(0, 1)) if shape[1] == 1 else None

    def fit(some: slice) -> tuple[Array, Array]:
        systems = systems_of(batch, some, is_shared)
        factors, features = shared or features_of(some)
        coef, fitted = cholesky.fit_features(systems, features, np.array(row.penalties))
        factors = factors.repeat(len(systems) // len(factors), axis=0)
        coef = backend.solve_triangular(factors, coef.swapaxes(1, 2), transpose=True)
        batch.meter.advance(len(systems) * len(anchors) ** 2 * n)
        return by_fit(coef.swapaxes(1, 2), batch, is_shared), by_fit(fitted, batch, is_shared)

    at_once = backend.batch_size(folds, shape[0] * FLOAT64_BYTES * len(anchors) * n)
    pieces = zip(*backend.map(fit, split(folds, at_once)), strict=True)
    coef, fitted = (xp.concatenate(arrays, axis=1) for arrays in pieces)
    return coef[:, : batch.kept_folds], fitted
