"""Products of each replicate's kept columns: with its R, with its theta, and with themselves.

A pitch is the length of a standardised column in memory: its n values, and any padding.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Replicates, Tile
from tarp_gpu.backends.cuda import kernels
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.gather import standardise_planes
from tarp_gpu.backends.cuda.kernels import tiles
from tarp_gpu.backends.stream import GROUP
from tarp_gpu.sources.base import Array, split

BUSY_BLOCKS = 1024  # of `project`, to fill a large card twice over
_SHALLOWEST = 64  # columns of a part. Fewer would cost more to add up than to multiply
_WIDEST_RUN = 1 << 17  # so that no block runs for long
_QUAD = 4  # samples that `project` loads at once
_RUN_SHARE = 4  # a run may take one part in this many of the budget
_PARTS_SHARE = 8  # and the partial sums of its projection one part in this many
_FLOAT64 = np.dtype(np.float64)


class Batch(NamedTuple):
    """The struct of batch.cuh. See `Replicates`."""

    folds: Array
    slots: Array
    dims: Array
    keys: Array
    thresholds: Array
    gains: Array
    replicates: int


class Members(NamedTuple):
    """The struct of batch.cuh: the columns that each replicate keeps in one run."""

    positions: Array  # within the run, replicate by replicate
    starts: Array  # (B + 1,): of each replicate's positions
    lengths: Array  # (B,)
    planes: Array  # (B,): each replicate's plane of the standardised columns
    width: int  # of the run


class _Operand(NamedTuple):
    tile: Tile
    pitch: int


class _Planes(NamedTuple):
    """The columns are standardised once for each fold of a batch. Each such copy is a plane."""

    table: Array  # (planes, 3): the fold, and its first and last row of bits
    of_replicate: Array  # (B,)


class _Run(NamedTuple):
    """Consecutive columns of the tiles, ready for a batch's products."""

    resumes: bool  # it is not the first
    longest: int  # no replicate keeps more of them
    batch: Batch
    members: Members
    columns: Array  # (width,): their indices in X
    standard: list[Array]  # (planes, width, pitch) for each operand


def project(
    bus: Bus, budget: int, tile: Tile, bits: Array, batch: Replicates, dtype: np.dtype
) -> Array:
    """One batch of `Backend.project`.

    If the outputs make too few blocks to fill a card, each replicate's columns are cut into parts.
    Their products are then added in a fixed order.
    """
    xp = bus.xp
    width, n = len(tile.values), tile.n
    count = len(batch)
    order = batch.order
    pitch = _QUAD * tiles(n, _QUAD)
    kernel = kernels.PROJECT[dtype]
    tile_m = kernel.constant("TILE_M")
    tile_n = kernel.constant("TILE_N")

    blocks_per_part = count * tiles(order, tile_m) * tiles(pitch, tile_n)
    # A block that lies past its replicate's m returns at once.
    working_blocks = max(1, int(tiles(batch.dims, tile_m).sum()) * tiles(pitch, tile_n))
    parts_to_fill_card = tiles(BUSY_BLOCKS, working_blocks)
    parts_that_fit = budget // _PARTS_SHARE // (count * order * pitch * dtype.itemsize)
    speed = 1 if dtype == _FLOAT64 else kernels.FLOAT32_SPEED

    z = _allocate(bus, (count, order, n), width)
    for run in _runs(bus, budget, [_Operand(tile, pitch)], bits, batch, dtype):
        parts = max(1, min(parts_to_fill_card, run.longest // _SHALLOWEST, parts_that_fit))
        partial = xp.empty((count, parts, order, pitch), dtype=dtype)
        block_flops = 2 * tile_m * tile_n * run.longest / parts
        kernel.launch(
            parts * blocks_per_part,
            block_flops / speed,
            batch=run.batch,
            members=run.members,
            x=run.standard[0],
            columns=run.columns,
            pitch=pitch,
            order=order,
            parts=parts,
            partial=partial,
        )
        kernels.ADD_PARTS[dtype].launch(
            count * order,
            (parts + 2) * n,  # the sum of the parts, the gain, and the earlier runs' sum
            batch=run.batch,
            partial=partial,
            pitch=pitch,
            order=order,
            parts=parts,
            n=n,
            resumes=run.resumes,
            z=z,
        )
    return z


def gram(bus: Bus, budget: int, left: Tile, right: Tile, bits: Array, batch: Replicates) -> Array:
    """One batch of `Backend.gram`."""
    width, n_left = left.values.shape
    n_right = right.values.shape[1]
    side = kernels.GRAM.constant("SIDE")
    operands = [_Operand(left, pitch=n_left)]
    if right is not left:
        operands.append(_Operand(right, pitch=n_right))

    grams = _allocate(bus, (len(batch), n_left, n_right), width)
    for run in _runs(bus, budget, operands, bits, batch, _FLOAT64):
        kernels.GRAM.launch(
            len(batch) * tiles(n_left, side) * tiles(n_right, side),
            2 * side * side * run.longest,
            members=run.members,
            x=run.standard[0],
            y=run.standard[-1],  # if this is x, the kernel computes only one triangle
            rows=n_left,
            columns=n_right,
            resumes=run.resumes,
            products=grams,
        )
    return grams


def back_project(
    bus: Bus, columns: np.ndarray, bits: Array, batch: Replicates, theta: Array, coef: Array
) -> None:
    """Add one batch's share of `Backend.back_project` to `coef`."""
    _, responses, order = theta.shape
    columns_per_block = kernels.BACK_PROJECT.constant("COLUMNS")
    sent_columns, sent_batch = bus.send_structs(np.asarray(columns, np.int64), _batch_struct(batch))
    kernels.BACK_PROJECT.launch(
        tiles(len(columns), columns_per_block) * responses,
        2 * columns_per_block * len(batch) * order,
        batch=sent_batch,
        columns=sent_columns,
        bits=bus.xp.ascontiguousarray(bits),
        width=len(columns),
        theta=bus.xp.ascontiguousarray(theta),
        responses=responses,
        order=order,
        coef=coef,
    )


def _allocate(bus: Bus, shape: tuple[int, int, int], width: int) -> Array:
    """For a sum over the runs of `width` columns. The first run, if there is one, writes it all."""
    return bus.xp.empty(shape) if width else bus.xp.zeros(shape)


def _runs(
    bus: Bus,
    budget: int,
    operands: Sequence[_Operand],
    bits: Array,
    batch: Replicates,
    dtype: np.dtype,
) -> Iterator[_Run]:
    """As many columns at a time as fit in memory. A run is valid until the next is asked for."""
    xp = bus.xp
    n_columns = bits.shape[1]
    count = len(batch)
    planes = _planes(batch)

    standard_bytes = len(planes.table) * sum(operand.pitch for operand in operands) * dtype.itemsize
    position_bytes = 4 * count
    columns_that_fit = budget // _RUN_SHARE // (standard_bytes + position_bytes)
    run_width = max(1, min(columns_that_fit, _WIDEST_RUN, n_columns))
    most_kept = np.minimum(batch.sizes, run_width).astype(np.int64)  # by each replicate in a run
    starts = np.concatenate([[0], most_kept.cumsum()])

    sent_columns, sent_planes, sent_starts, sent_batch = bus.send_structs(
        np.asarray(operands[0].tile.columns, np.int64), planes, starts, _batch_struct(batch)
    )
    bits = xp.ascontiguousarray(bits)
    positions = xp.empty(int(starts[-1]), np.int32)
    lengths = xp.empty(count, np.int32)
    for span in split(n_columns, run_width):
        width = span.stop - span.start
        kernels.LIST_MEMBERS.launch(
            count,
            width,
            bits=bits,
            pitch=n_columns,
            start=span.start,
            width=width,
            slots=sent_batch.slots,
            starts=sent_starts,
            positions=positions,
            lengths=lengths,
        )
        members = Members(positions, sent_starts, lengths, sent_planes.of_replicate, width)
        standard = [
            standardise_planes(bus, tile, bits, sent_planes.table, span, pitch, dtype)
            for tile, pitch in operands
        ]
        yield _Run(
            resumes=span.start > 0,
            longest=int(most_kept.max()),
            batch=sent_batch,
            members=members,
            columns=sent_columns[span],
            standard=standard,
        )
        standard.clear()  # The caller still holds this run while the next is made.


def _planes(batch: Replicates) -> _Planes:
    """With its arrays still on the host."""
    folds, plane_of_replicate = np.unique(batch.folds, return_inverse=True)
    rows = batch.slots // GROUP
    first_rows = np.full(len(folds), rows.max())
    last_rows = np.zeros(len(folds), dtype=rows.dtype)
    np.minimum.at(first_rows, plane_of_replicate, rows)
    np.maximum.at(last_rows, plane_of_replicate, rows)
    return _Planes(
        table=np.column_stack([folds, first_rows, last_rows]).astype(np.int32),
        of_replicate=plane_of_replicate.astype(np.int32),
    )


def _batch_struct(batch: Replicates) -> Batch:
    """With its arrays still on the host."""
    return Batch(
        folds=np.asarray(batch.folds, np.int64),
        slots=np.asarray(batch.slots, np.int64),
        dims=np.asarray(batch.dims, np.int64),
        keys=batch.keys,
        thresholds=np.asarray(batch.thresholds, np.int64),
        gains=np.asarray(batch.gains, np.float64),
        replicates=len(batch),
    )
