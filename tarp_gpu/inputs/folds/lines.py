"""Finding the identical rows of a wide X. They are one line or clone, whatever their names and y.

Ordinary data cost one narrow block, which tells all their rows apart.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.inputs.folds.base import as_codes, has_ties
from tarp_gpu.inputs.folds.copies import rank_rows, read_block, refine, tied_rows
from tarp_gpu.sources.arrays import Sparse
from tarp_gpu.sources.base import Source, as_positions, split
from tarp_gpu.sources.shards import map_reduce

# A row's marks are the columns in which it departs from the median. In a narrow X, or a wide one
# that only codes a few factors, rows have few marks, and separate samples agree by nature.
_FEWEST_COLUMNS = 32
_FEWEST_MARKS = 10  # in the average row
_AMPLE_MARKS = 100  # rows that agree in this many are not expected to differ in the unread columns

_FIRST_WINDOW = 16  # columns: continuous ones break every tie at once
_WINDOW = 128  # consecutive columns, as files and shards give those most cheaply
_SAMPLED_WINDOWS = 32  # spread along X, because relatives share long stretches of a genome
_SAMPLED_COLUMNS = _SAMPLED_WINDOWS * _WINDOW

_GAP_IN_A_SUM = -np.pi  # a value that no data hold


class _Comparison(NamedTuple):
    ranks: np.ndarray  # (n,): rows tie if they agree in all the columns that were read
    marks: np.ndarray  # (n,): how many they have there


def find_lines(source: Source) -> np.ndarray | None:
    """The grouping of identical rows, or None if there are none, or they are to be expected."""
    n, p = source.shape
    if p < _FEWEST_COLUMNS:
        return None
    if source.distributed:
        ranks, marks = _compare_shards(source)
    elif isinstance(source, Sparse) and p > _SAMPLED_COLUMNS:
        ranks, marks = _compare_sparse(source)
    else:
        ranks, marks = _compare_windows(source)
    if marks.mean() < _FEWEST_MARKS:
        return None
    # Rows without a mark, such as empty ones, have nothing to be recognised by.
    ranks = np.where(marks > 0, ranks, n + np.arange(n))
    return as_codes(ranks) if has_ties(ranks) else None


def _compare_windows(source: Source) -> _Comparison:
    """Reads until no tie is left. A sample of a long X suffices, unless it says too little."""
    n, p = source.shape
    ranks = np.zeros(n, dtype=np.intp)
    marks = np.zeros(n, dtype=np.intp)
    columns_read = 0
    for window in _windows(p):
        block = read_block(source, window)
        tied = tied_rows(ranks)
        ranks = refine(ranks, tied, block[tied])
        if not has_ties(ranks):
            break
        marks += _count_marks(block)
        columns_read += block.shape[1]
        may_read_on = source.in_memory and marks.mean() < _AMPLE_MARKS
        if columns_read >= _SAMPLED_COLUMNS and not may_read_on:
            break
    return _Comparison(ranks, marks)


def _windows(p: int) -> list[slice]:
    """Slices that cover p columns. The first few are spread over all of them."""
    windows = split(p, _WINDOW)
    sampled = np.linspace(0, len(windows) - 1, _SAMPLED_WINDOWS).astype(np.intp)
    order = dict.fromkeys([*sampled.tolist(), *range(len(windows))])
    first, *others = (windows[place] for place in order)
    if first.stop <= _FIRST_WINDOW:
        return [first]
    return [slice(0, _FIRST_WINDOW), slice(_FIRST_WINDOW, first.stop), *others]


def _count_marks(block: np.ndarray) -> np.ndarray:
    """(n,). A gap is not a mark."""
    middle = len(block) // 2
    medians = np.partition(block, middle, axis=0)[middle]  # NaN sorts last
    return np.count_nonzero((block != medians) & ~np.isnan(block), axis=1)


def _compare_shards(source: Source) -> _Comparison:
    """On the workers: the first window, and then the whole sample if that leaves ties."""
    p = source.shape[1]

    def compare(columns: np.ndarray) -> _Comparison:
        return map_reduce([source.subset(columns)], lambda span: _compare_windows, _merge)

    first = compare(np.arange(min(p, _WINDOW)))
    if not has_ties(first.ranks):
        return first
    columns = np.concatenate([as_positions(window, p) for window in _windows(p)])
    return compare(np.sort(columns[:_SAMPLED_COLUMNS]))


def _merge(by_shard: list[_Comparison]) -> _Comparison:
    return _Comparison(
        ranks=rank_rows(np.stack([shard.ranks for shard in by_shard], axis=1)),
        marks=np.sum([shard.marks for shard in by_shard], axis=0),
    )


def _compare_sparse(source: Sparse) -> _Comparison:
    """By a random sum of each row, since a sample of the columns could miss all its values."""
    matrix = source.matrix

    def with_values(values: np.ndarray) -> Any:
        return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)

    p = source.shape[1]
    values = np.nan_to_num(matrix.data, nan=_GAP_IN_A_SUM) if source.gaps else matrix.data
    sums = with_values(values) @ np.random.default_rng(0).uniform(1, 2, p)
    marks = with_values(matrix.data != 0) @ np.ones(p, dtype=np.int32)
    return _Comparison(ranks=rank_rows(sums[:, None]), marks=marks)
