"""Products of some columns of a tile, a block at a time so that it stays in the cache.

`Backend`, in `base.py`, has their contracts.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Lists, RoundTrip, Tile
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.sources.base import Array, compact, even_split, find_gaps, split

_BLOCK_VALUES = 1 << 17  # a megabyte, in float64
_NARROWEST_BLOCK = 16  # columns
_LARGEST_OFFSET = 100  # a mean of this many sds cancels two digits, if it is taken out afterwards
_GRAM_BLOCK_COLUMNS = 512  # fewer would leave BLAS waiting for the sums to be loaded and stored
_TASK_VALUES = 1 << 21  # of the columns that one task multiplies by vectors
_GRAM_TASK_FLOPS = 1 << 29  # where a Gram matrix is one block, its columns are shared out instead
_SMALL_TASKS = 8  # small lists go together, until they are one part in this many of a full task


class GramBlock(NamedTuple):
    """A block of the Gram matrices of some lists, and where it goes."""

    positions: np.ndarray  # (B, k)
    scales: np.ndarray  # (B, k): the roots of the variances
    down: np.ndarray  # the rows of X that run down the block
    across: np.ndarray
    is_on_diagonal: bool
    out: np.ndarray
    mirror: np.ndarray  # the block that is its transpose


class Run(NamedTuple):
    """G lists of columns. Each has B sets of variances, and J vectors for each of those."""

    positions: np.ndarray  # (G, k)
    variances: np.ndarray | None  # (G, B, k), or None for the products alone
    vectors: np.ndarray  # (G, B J, n)
    coef: np.ndarray  # (G, B J, k): where the products go


# It fills a run's `coef`. Given variances, it returns the fitted values (G, B J, n).
Multiply = Callable[[Tile, Run], np.ndarray]


def gram(
    workers: Workers,
    fill: Callable[[Tile, GramBlock], None],
    most_rows: int,  # of a block
    lists: Lists,
    rows: np.ndarray,
) -> np.ndarray:
    """Cuts `Backend.list_gram` into blocks, for `fill`."""
    count, width = lists.variances.shape
    order = len(rows)
    bands = even_split(order, most_rows)
    runs = [slice(0, width)]
    if len(bands) == 1:
        runs = even_split(width, _GRAM_TASK_FLOPS // order**2)
    positions = np.broadcast_to(lists.positions, (count, width))
    scales = np.sqrt(lists.variances)

    def of_run(run: slice) -> np.ndarray:
        grams = np.empty((count, order, order))
        blocks = [
            GramBlock(
                positions=positions[b, run],
                scales=scales[b, run],
                down=rows[down],
                across=rows[across],
                is_on_diagonal=down == across,
                out=grams[b, down, across],
                mirror=grams[b, across, down],
            )
            for b in split(count, _GRAM_TASK_FLOPS // (_SMALL_TASKS * order**2 * max(width, 1)))
            for down, across in combinations_with_replacement(bands, 2)
        ]
        list(workers.map(lambda block: fill(lists.tile, block), blocks))
        return grams

    by_run = workers.map(of_run, runs)
    grams = next(by_run)
    for later in by_run:
        grams += later
    return grams


def dots(
    workers: Workers, multiply: Multiply, tile: Tile, positions: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Cuts `Backend.dots` into runs of columns, for `multiply`."""
    count, width = positions.shape
    products = np.empty((count, vectors.shape[1], width))

    def of_run(task: tuple[slice, slice]) -> None:
        b, run = task
        multiply(tile, Run(positions[b, run], None, vectors[b], coef=products[b, :, run]))

    list(workers.map(of_run, _tasks(tile, count, width)))
    return products


def sums(
    workers: Workers,
    add: Callable[[Tile, np.ndarray, np.ndarray], np.ndarray],  # for one list
    tile: Tile,
    positions: np.ndarray,
    coef: np.ndarray,
) -> np.ndarray:
    """Cuts `Backend.sums` into runs of columns, for `add`."""
    totals = np.zeros((*coef.shape[:2], tile.n))
    runs = [run for _, run in _tasks(tile, 1, positions.shape[1])]
    tasks = list(product(range(len(coef)), runs))
    parts = workers.map(lambda at: add(tile, positions[at], coef[at[0], :, at[1]]), tasks)
    for (b, _), part in zip(tasks, parts, strict=True):
        totals[b] += part
    return totals


def round_trip(
    workers: Workers, multiply: Multiply, lists: Lists, vectors: np.ndarray
) -> RoundTrip:
    """Cuts `Backend.round_trip` into runs of columns. Lists of the same columns go together."""
    count, width = lists.variances.shape
    groups = len(lists.positions)
    grouped_vectors = vectors.reshape(groups, -1, vectors.shape[2])
    variances = lists.variances.reshape(groups, -1, width)
    coef = np.empty((*grouped_vectors.shape[:2], width))
    fitted = np.zeros(grouped_vectors.shape)

    def of_run(task: tuple[slice, slice]) -> np.ndarray:
        group, run = task
        columns = Run(
            positions=lists.positions[group, run],
            variances=variances[group, :, run],
            vectors=grouped_vectors[group],
            coef=coef[group, :, run],
        )
        return multiply(lists.tile, columns)

    tasks = _tasks(lists.tile, groups, width)
    for (group, _), part in zip(tasks, workers.map(of_run, tasks), strict=True):
        fitted[group] += part
    return RoundTrip(coef.reshape(count, -1, width), fitted.reshape(vectors.shape))


def _tasks(tile: Tile, count: int, width: int) -> list[tuple[slice, slice]]:
    """Some lists, and a run of their columns.

    A long list has an even number: a solver waits for a few of these, and cores come in pairs.
    """
    longest = max(_NARROWEST_BLOCK, _TASK_VALUES // tile.values.shape[1])
    if width <= longest:
        together = longest // (_SMALL_TASKS * max(width, 1))
        return [(some, slice(0, width)) for some in split(count, together)]
    pairs = -(-width // (2 * longest))
    return list(product(split(count, 1), even_split(width, -(-width // (2 * pairs)))))


def fill_gram_block(tile: Tile, block: GramBlock) -> None:
    def scaled(rows: np.ndarray, b: int, span: slice) -> np.ndarray:
        positions = block.positions[b, span]
        first = rows[0]
        values = tile.values[compact(positions), first : rows[-1] + 1]
        if values.shape[1] > len(rows):
            values = values.take(rows - first, axis=1)
        deviations = _centred(tile, positions, values)
        deviations *= (tile.inverse_sd[0, positions] * block.scales[b, span])[:, None]
        return deviations

    sums = np.zeros(block.out.shape)
    count, width = block.positions.shape
    for b, span in product(range(count), even_split(width, _GRAM_BLOCK_COLUMNS)):
        right = scaled(block.across, b, span)
        left = right if block.is_on_diagonal else scaled(block.down, b, span)
        sums[b] += left.T @ right
    block.out[...] = sums
    block.mirror[...] = sums.swapaxes(1, 2)


def multiply_blocks(tile: Tile, run: Run) -> np.ndarray:
    """A `Multiply`."""
    lists = range(len(run.positions))
    own = ((None if array is None else array[g] for array in run) for g in lists)
    return np.array([_multiply_list(tile, *arrays) for arrays in own])


def _multiply_list(
    tile: Tile, positions: Array, variances: Array, vectors: Array, coef: Array
) -> np.ndarray:
    """The units go on the products where they can, which spares passes over X."""
    count, n = vectors.shape
    mean = tile.mean[0, positions]
    inverse_sd = tile.inverse_sd[0, positions]
    centres_first = tile.gaps or not np.abs(mean * inverse_sd).max() < _LARGEST_OFFSET
    offsets = np.zeros_like(mean) if centres_first else mean
    totals = vectors.sum(axis=1, keepdims=True)
    factors = inverse_sd[None]
    if variances is not None:
        factors = factors * variances.repeat(count // len(variances), axis=0)

    fitted = np.zeros((0 if variances is None else count, n))
    for span in split(len(positions), max(_NARROWEST_BLOCK, count, _BLOCK_VALUES // n)):
        block = tile.values[compact(positions[span])]
        if centres_first:
            block = _centred(tile, positions[span], block)
        block = block.astype(np.float64, copy=False)
        coef[:, span] = (vectors @ block.T - totals * offsets[span]) * factors[:, span]
        if variances is not None:
            in_users_units = coef[:, span] * inverse_sd[span]
            fitted += in_users_units @ block
            fitted -= in_users_units @ offsets[span, None]
    return fitted


def _centred(tile: Tile, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A float64 copy of some of these columns' values, less their means, and 0 at a gap."""
    deviations = values - tile.mean[0, positions, None]
    if tile.gaps:
        np.copyto(deviations, 0.0, where=find_gaps(values))
    return deviations
