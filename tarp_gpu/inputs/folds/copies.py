"""Rows in an order that depends on their content alone, in which exact copies tie."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.folds.base import as_codes, has_ties
from tarp_gpu.sources.base import Source, find_gaps, split
from tarp_gpu.sources.shards import map_reduce

_N_PROBES = 256  # columns, spread evenly, that tell nearly all distinct rows apart
_FIRST_BLOCK_WIDTH = 16  # narrow, since continuous columns break every tie at once
_BLOCK_ENTRIES = 1 << 20  # bounds how much of X each later block brings to the host

# A column is discrete if it has a value for every two rows at most, or no more than genotypes do.
_ROWS_PER_DISCRETE_VALUE = 2
_VALUES_ALWAYS_DISCRETE = 3
_LOG_TOLERANCE = 1e-9  # so that rounding does not decide between two equal products

_SIGN_BIT = np.uint64(1 << 63)  # of a float64


class RowContents:
    """The rows of X and the covariates. X is read only as far as ties demand, and only once."""

    def __init__(self, source: Source, covariates: np.ndarray) -> None:
        self.source = source  # (n, p)
        self.covariates = covariates  # (c, n)

    def ranks(self, rows: np.ndarray, y_codes: np.ndarray) -> np.ndarray:
        """For these rows and their y: 0, 1, 2 and so on, with one number for all copies."""
        # y comes second, so that traits without ties share one order.
        ranks = rank_rows(np.c_[self._ranks_by_probes[rows], y_codes])
        if not has_ties(ranks):
            return ranks
        return rank_rows(np.c_[ranks, self._ranks_by_all_columns[rows]])

    def repeat_by_chance(self, distinct_rows: np.ndarray, y_codes: np.ndarray) -> bool:
        """Whether a few discrete columns allow so few rows that separate samples would agree."""
        if self.source.shape[1] > _N_PROBES:
            return False
        n = len(distinct_rows)
        values = np.c_[read_block(self.source, slice(None)), self.covariates.T][distinct_rows]
        value_counts = [len(np.unique(column)) for column in values.T]
        if max(value_counts) > max(_VALUES_ALWAYS_DISCRETE, n / _ROWS_PER_DISCRETE_VALUE):
            return False
        # The birthday problem: n draws from n^2 possible rows, or fewer, may well repeat one.
        value_counts.append(len(np.unique(y_codes)))
        log_possible_rows = np.log(value_counts).sum()
        return bool(log_possible_rows <= 2 * np.log(n) + _LOG_TOLERANCE)

    @cached_property
    def _ranks_by_probes(self) -> np.ndarray:
        """(n,): by the probed columns of X, and then by the covariates."""
        n, p = self.source.shape
        probes = np.unique(np.linspace(0, p - 1, _N_PROBES).astype(np.intp))
        ranks = _break_ties(np.zeros(n), self.source.subset(probes))
        return rank_rows(np.c_[ranks, self.covariates.T])

    @cached_property
    def _ranks_by_all_columns(self) -> np.ndarray:
        """(n,): only rows that agree in all of X and the covariates tie."""
        if self.source.shape[1] <= _N_PROBES:  # every column is a probe
            return self._ranks_by_probes
        return _break_ties(self._ranks_by_probes, self.source)


def rank_rows(values: np.ndarray) -> np.ndarray:
    """(n,): the rank of each row of `values` (n, k) in dictionary order. Equal rows tie.

    Shifting a column, or multiplying it by a positive number, changes nothing.
    """
    values = np.where(np.isnan(values), np.inf, values + 0.0)  # adding 0 makes -0.0 plain 0.0
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.uint64)
    # With negative numbers inverted and the sign bit set on the others, the big-endian bytes sort
    # as the numbers do. A whole row can then be compared as one string of bytes.
    keys = np.where(bits & _SIGN_BIT, ~bits, bits | _SIGN_BIT).astype(">u8")
    bytes_per_row = keys.itemsize * keys.shape[1]
    return as_codes(keys.view(f"V{bytes_per_row}").ravel())


def _break_ties(ranks: np.ndarray, source: Source) -> np.ndarray:
    """(n,): `ranks` refined by the source's columns, which are read until no tie is left."""
    ranks = rank_rows(ranks[:, None])
    if source.distributed:
        rank_shard = partial(_break_ties, ranks)
        return map_reduce([source], lambda span: rank_shard, _merge_shards)

    n, p = source.shape
    for span in _blocks(n, p):
        tied = tied_rows(ranks)
        if not len(tied):
            break
        ranks = refine(ranks, tied, read_block(source, span, tied))
    return ranks


def tied_rows(ranks: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(ranks)[ranks] > 1)


def refine(ranks: np.ndarray, tied: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n,): `ranks`, with the `tied` rows ordered by their `values` in some more columns."""
    tie_breakers = np.zeros(len(ranks))
    tie_breakers[tied] = rank_rows(np.c_[ranks[tied], values])
    return rank_rows(np.c_[ranks, tie_breakers])


def _blocks(n: int, p: int) -> list[slice]:
    """Slices that cover p columns: a narrow one, and then wide ones."""
    first_stop = min(p, _FIRST_BLOCK_WIDTH)
    width = max(_N_PROBES, _BLOCK_ENTRIES // n)
    blocks = [slice(0, first_stop)]
    for span in split(p - first_stop, width):
        blocks.append(slice(first_stop + span.start, first_stop + span.stop))
    return blocks


def _merge_shards(ranks_by_shard: list[np.ndarray]) -> np.ndarray:
    return rank_rows(np.stack(ranks_by_shard, axis=1))


def read_block(source: Source, span: slice, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """These rows and columns as float64 on the host, with NaN for the gaps."""
    block = on_host(source.read(span))[rows]
    return np.where(find_gaps(block) & source.gaps, np.nan, block.astype(np.float64))
