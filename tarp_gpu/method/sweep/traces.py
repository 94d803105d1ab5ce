"""trace(S^2), where S is the matrix of a design's equations, without writing out a large S."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import Design, KnownGram
from tarp_gpu.method.sweep.solvers.choosing import over_written
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


def squared_traces(design: Design) -> Array:
    """(B, 1, 1). It is an estimate only where the exact value would be slow, or too large."""
    if not design.folds.iterates:
        return _sums_of_squares(design.system().without_scales().equations.matrices)
    if isinstance(design, KnownGram):
        return _from_gram(design)
    if design.costs.writing_flops <= constants.STEPS_FOR_AN_EXACT_TRACE * design.costs.step_flops:
        batches = over_written(design, squared_traces)
        if batches:
            return design.folds.backend.xp.concatenate(batches)
    return _estimated(design)


def _from_gram(design: KnownGram) -> Array:
    """With M for K between the roots of the weights, S^2 has the trace of (M (I - U'U)^2)^2.

    That is |M|^2, less a few terms in U M.
    """
    folds = design.folds
    backend = folds.backend
    weights = backend.asarray(folds.row_weights)

    def of_rows(span: slice) -> Array:
        return ((weights @ (design.grams[0, span] ** 2).T) * weights[:, span]).sum(axis=1)

    whole: Array = sum(backend.map(of_rows, backend.spans(folds.n, 8 * folds.n)))
    basis = backend.asarray(folds.targets.basis)
    roots = backend.asarray(folds.targets.roots[:, None])
    along = design.times(basis * roots) * roots  # U M
    # (I - U'U)^2 = I - U'HU
    h = 2 * backend.xp.eye(basis.shape[1]) - basis @ basis.swapaxes(1, 2)
    inner = h @ along @ basis.swapaxes(1, 2)
    terms = inner * inner.swapaxes(1, 2) - 2 * h * (along @ along.swapaxes(1, 2))
    return whole[:, None, None] + terms.sum(axis=(1, 2), keepdims=True)


def _estimated(design: Design) -> Array:
    """Exact along a few leading directions, and from random signs in the rest, as in Hutch++."""
    backend = design.folds.backend
    count, _, rows = design.folds.y.shape
    probes = constants.TRACE_PROBES
    hashes = stream.keys(0, stream.Purpose.TRACE, 2 * probes * rows).reshape(2, 1, probes, rows)
    for_directions, for_rest = np.sign(stream.uniform(hashes) - 0.5).repeat(count, axis=1)

    sketch = to_host(backend, design.residual_product(backend.asarray(for_directions)))
    directions = np.linalg.qr(sketch.swapaxes(1, 2))[0]  # (B, r, probes)
    for_rest -= for_rest @ directions @ directions.swapaxes(1, 2)
    vectors = np.concatenate([directions.swapaxes(1, 2), for_rest / probes**0.5], axis=1)
    return _sums_of_squares(design.residual_product(backend.asarray(vectors)))


def _sums_of_squares(matrices: Array) -> Array:
    flat = matrices.reshape(len(matrices), 1, -1)
    return flat @ flat.swapaxes(1, 2)
