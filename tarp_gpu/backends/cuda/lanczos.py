"""Launches the kernels of lanczos.cu. `Backend`, in `base.py`, has the contracts.

Its structs have the fields of `Lanczos` and `Iterates`, in their order.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from tarp_gpu.backends.base import Iterates, Lanczos
from tarp_gpu.backends.cuda import kernels
from tarp_gpu.backends.cuda.blocks import ELEMENT_COST
from tarp_gpu.sources.base import Array


class _Earlier(NamedTuple):
    """The `Earlier` of lanczos.cu."""

    vectors: Array
    capacity: int
    kept: int


def lanczos(xp: Any, last: Lanczos, product: Array, earlier: Array, kept: int) -> Lanczos:
    count, responses, length = product.shape
    lines = count * responses
    struct = _Earlier(earlier, capacity=earlier.shape[2], kept=kept)
    latest = Lanczos(
        vector=xp.empty(product.shape),
        previous=last.vector,
        coupling=xp.empty((count, responses, 1)),
        diagonal=xp.empty((count, responses, 1)),
    )
    kernels.THREE_TERMS.launch(
        lines,
        ELEMENT_COST * length,
        last=last,
        product=xp.ascontiguousarray(product),
        length=length,
        earlier=struct,
        latest=latest,
    )
    if kept:
        _orthogonalise(xp, latest.vector.reshape(lines, length), struct)
    kernels.NORMALISE.launch(lines, ELEMENT_COST * length, length=length, latest=latest)
    return latest


def _orthogonalise(xp: Any, rest: Array, earlier: _Earlier) -> None:
    lines, length = rest.shape
    along = xp.empty((lines, earlier.kept))
    arguments = {"rest": rest, "along": along, "lines": lines, "length": length, "earlier": earlier}
    kernels.OVERLAPS.launch_warps(along.size, ELEMENT_COST * length, **arguments)
    kernels.TAKE_OUT.launch_threads(rest.size, ELEMENT_COST * earlier.kept, **arguments)


def iterate(xp: Any, iterates: Iterates, last: Lanczos, latest: Lanczos) -> Iterates:
    count, responses, length = last.vector.shape
    residuals = xp.empty(iterates.residuals.shape)
    pivots = xp.empty(iterates.pivots.shape)
    kernels.ITERATE.launch(
        residuals.size,
        ELEMENT_COST * length,
        iterates=iterates,
        last=last,
        latest=latest,
        lines=count * responses,
        responses=responses,
        length=length,
        residuals=residuals,
        pivots=pivots,
    )
    return iterates._replace(residuals=residuals, pivots=pivots)
