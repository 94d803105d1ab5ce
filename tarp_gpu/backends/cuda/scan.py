"""Launches scan.cu: every column's correlation on every fold, from one read of X."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import CONSTANT, EXPLAINED, Scanned, ScanRequest
from tarp_gpu.backends.cuda import lanes
from tarp_gpu.backends.cuda.blocks import ELEMENT_COST, blocks
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.kernels import SCAN, tiles
from tarp_gpu.sources.base import Array, Source

_MOST_CANDIDATES = 8  # words for each column and fold. More would take more memory than they save
_CANDIDATES_SHARE = 2  # they may take one part in this many of the budget
_ALL_BITS = np.array([2**32 - 1], dtype=np.uint32)


class Request(NamedTuple):
    """The struct of scan.cu. See `ScanRequest`."""

    variables: Array
    uses: Array
    totals: Array  # (passes, lanes, U): of the weighted variables
    mixing: Array
    deltas: Array
    keys: Array  # (groups,)
    constant: float
    explained: float
    used: int  # U
    covariates: int
    groups: int  # of replicates to draw candidates for


def scan(
    bus: Bus,
    budget: int,
    source: Source,
    first: int,
    request: ScanRequest,
    tick: Callable[[int], object],
) -> Scanned:
    """See `Backend.scan`."""
    xp = bus.xp
    n, p = source.shape
    folds, used = request.uses.shape
    side = SCAN.constant("SIDE")
    n_lanes = SCAN.constant("LANES")

    # Every shard of X gives as many groups of candidates, whether or not it has room to draw them.
    groups = len(request.keys) if len(request.keys) <= _MOST_CANDIDATES else 0
    has_room = 4 * folds * groups * p <= budget // _CANDIDATES_SHARE
    drawn_groups = groups if has_room else 0

    passes = lanes.plan(request.weights, _folds_by_trait(request), n_lanes)
    sent_request, sent_lanes = bus.send_structs(
        _request_struct(request, passes, drawn_groups), lanes.lanes_struct(passes)
    )
    ranks = xp.zeros(folds, dtype=np.uint64)
    correlation = xp.empty((folds, p))
    candidates = xp.empty((folds, drawn_groups, p), dtype=np.uint32)

    block_cost = side * used * (ELEMENT_COST * n + 2 * used * n_lanes)
    for start, x in blocks(bus, budget, source, scratch=8 * folds * used):
        products = xp.empty((folds, used, x.width))
        SCAN.launch(
            tiles(x.width, side) * len(passes),
            block_cost,
            x=x,
            lanes=sent_lanes,
            request=sent_request,
            start=start,
            p=p,
            first=first,
            products=products,
            peaks=ranks,
            correlation=correlation,
            candidates=candidates,
        )
        tick(x.width)

    peaks = _fetch_peaks(bus, ranks)
    if drawn_groups < groups:  # These rule nothing out, and take no memory.
        (all_bits,) = bus.send(_ALL_BITS)
        candidates = xp.broadcast_to(all_bits, (folds, groups, p))
    return Scanned(correlation, peaks, candidates)


def _folds_by_trait(request: ScanRequest) -> list[list[int]]:
    """The folds that use the same variables."""
    folds_of_trait: dict[bytes, list[int]] = {}
    for fold, uses in enumerate(request.uses):
        folds_of_trait.setdefault(uses.tobytes(), []).append(fold)
    return list(folds_of_trait.values())


def _request_struct(request: ScanRequest, passes: Sequence[lanes.Pass], groups: int) -> Request:
    """With its arrays still on the host."""
    totals = []
    for one_pass in passes:
        uses = request.uses[one_pass.folds[0]]  # the same for all its folds
        totals.append(one_pass.totals(request.variables[uses]))
    return Request(
        variables=request.variables,
        uses=request.uses.astype(np.int32),
        totals=np.array(totals),
        mixing=request.mixing,
        deltas=request.deltas.astype(np.float64),
        keys=request.keys[:groups],
        constant=CONSTANT,
        explained=EXPLAINED,
        used=request.uses.shape[1],
        covariates=request.covariates,
        groups=groups,
    )


def _fetch_peaks(bus: Bus, ranks: Array) -> np.ndarray:
    """The kernel keeps a peak as 1 + the bits of its double, or 0 if no column varies."""
    (ranks,) = bus.fetch([ranks])
    peaks = (ranks - np.uint64(1)).view(np.float64)
    return np.where(ranks > 0, peaks, CONSTANT)
