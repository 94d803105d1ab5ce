"""trace(M^2), where M is the matrix of a design's equations, without writing out a large M."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.solvers import designs
from tarp_gpu.method.sweep.solvers.choosing import for_steps, written_parts
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.method.sweep.solvers.systems import Systems, systems_of
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


def squared_traces(batch: Batch, design: Design) -> Array:
    """(F, 1, 1), for a design that the fits share.

    It is an estimate only where the exact value would be slow, or too large.
    """
    backend = batch.backend
    waves = written_parts(batch, design)
    if design.iterates:
        every_fold = slice(0, len(batch.folds))
        systems = systems_of(batch, every_fold, is_shared=True)
        stepped, _ = for_steps(backend, design.of_folds(every_fold))
        if design.grams is not None:
            return _from_gram(batch, systems, stepped)
        _, writing_flops, _ = designs.writing_costs(design, len(systems.rows), systems.n)
        step_flops = designs.step_flops(design, systems.n)
        if not waves or writing_flops > constants.STEPS_FOR_AN_EXACT_TRACE * step_flops:
            return _estimated(systems, stepped)

    def exact(part: tuple[Systems, Design]) -> Array:
        return _sums_of_squares(designs.without_scales(designs.written(*part)).matrices)

    return backend.xp.concatenate([trace for wave in waves for trace in backend.map(exact, wave)])


def _from_gram(batch: Batch, systems: Systems, design: Design) -> Array:
    """With N for K between the roots of the weights, M^2 has the trace of (N (I - U'U)^2)^2.

    That is |N|^2, less a few terms in U N.
    """
    backend = batch.backend
    weights, roots, basis = backend.send(
        systems.weights, np.sqrt(systems.weights)[:, None], batch.basis
    )

    def of_rows(span: slice) -> Array:
        return ((weights @ (design.grams[0, span] ** 2).T) * weights[:, span]).sum(axis=1)

    whole: Array = sum(backend.map(of_rows, backend.spans(systems.n, 8 * systems.n)))
    along = designs.products(systems, design, basis * roots).fitted * roots  # U N
    # (I - U'U)^2 = I - U'HU
    h = 2 * backend.xp.eye(basis.shape[1]) - basis @ basis.swapaxes(1, 2)
    inner = h @ along @ basis.swapaxes(1, 2)
    terms = inner * inner.swapaxes(1, 2) - 2 * h * (along @ along.swapaxes(1, 2))
    return whole[:, None, None] + terms.sum(axis=(1, 2), keepdims=True)


def _estimated(systems: Systems, design: Design) -> Array:
    """Exact along a few leading directions, and from random signs in the rest, as in Hutch++."""
    backend = systems.backend
    count, _, rows = systems.y.shape
    probes = constants.TRACE_PROBES
    hashes = stream.keys(0, stream.Purpose.TRACE, 2 * probes * rows).reshape(2, 1, probes, rows)
    for_directions, for_rest = np.sign(stream.uniform(hashes) - 0.5).repeat(count, axis=1)

    sketch = designs.residual_product(systems, design, backend.asarray(for_directions))
    directions = np.linalg.qr(to_host(backend, sketch).swapaxes(1, 2))[0]  # (F, r, probes)
    for_rest -= for_rest @ directions @ directions.swapaxes(1, 2)
    vectors = np.concatenate([directions.swapaxes(1, 2), for_rest / probes**0.5], axis=1)
    return _sums_of_squares(designs.residual_product(systems, design, backend.asarray(vectors)))


def _sums_of_squares(matrices: Array) -> Array:
    flat = matrices.reshape(len(matrices), 1, -1)
    return flat @ flat.swapaxes(1, 2)
