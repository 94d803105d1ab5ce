"""Dealing the rows to a block's warps, so that one read of X gives its sums on several folds.

A lane is the rows that one warp sums. A part is a set of rows that every fold of a pass counts
alike. Each part gets lanes of its own, so a fold's sums are a combination of the lanes' sums.

A pass serves as many folds as there are lanes, provided that they split the rows into no more parts
than that. K-fold validation with the fit on all rows is one pass up to K = 7.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.sources.base import Array, split

_END = np.iinfo(np.int32).max  # follows each lane's rows
_NO_FOLD = -1


@dataclass(frozen=True)
class Pass:
    folds: np.ndarray  # (lanes,): its folds, and then _NO_FOLD
    weights: np.ndarray  # (n,)
    members: np.ndarray  # (lanes, n): whether each row is in each lane
    counts: np.ndarray  # (lanes, lanes): a fold's weights are `counts @ members * weights`

    def totals(self, variables: np.ndarray) -> np.ndarray:
        """(lanes, U): each lane's weighted sums of variables (U, n)."""
        return self.members @ (variables * self.weights).T


class Lanes(NamedTuple):
    """The struct of moments.cuh. With no pass, its pointers are null."""

    rows: Array = None  # (passes, n + lanes): each lane's rows, increasing, and then _END
    starts: Array = None  # (passes, lanes): where each lane starts in those
    weights: Array = None  # (passes, n)
    totals: Array = None  # (passes, lanes): of the weights
    folds: Array = None  # (passes, lanes)
    counts: Array = None  # (passes, lanes, lanes)
    passes: int = 0


def plan(weights: np.ndarray, families: Sequence[Sequence[int]], lanes: int) -> list[Pass]:
    """Passes for the folds with these weights (F, n). No pass mixes two families of folds."""
    passes: list[Pass] = []
    for family in families:
        for span in split(len(family), lanes):
            passes.extend(_passes(weights, list(family[span]), lanes))
    return passes


def lanes_struct(passes: Sequence[Pass]) -> Lanes:
    """With its arrays still on the host."""
    if not passes:
        return Lanes()
    rows_of_passes = []
    starts_of_passes = []
    for one_pass in passes:
        lanes, n = one_pass.members.shape
        # Give every lane a row n, which is listed last and so marks its end.
        padded = np.column_stack([one_pass.members, np.ones(lanes, dtype=bool)])
        _, rows = np.nonzero(padded)
        is_end = rows == n
        rows[is_end] = _END
        rows_of_passes.append(rows)
        starts_of_passes.append(np.flatnonzero(np.r_[True, is_end[:-1]]))
    return Lanes(
        rows=np.array(rows_of_passes, dtype=np.int32),
        starts=np.array(starts_of_passes, dtype=np.int32),
        weights=np.array([one_pass.weights for one_pass in passes]),
        totals=np.array([one_pass.members @ one_pass.weights for one_pass in passes]),
        folds=np.array([one_pass.folds for one_pass in passes]),
        counts=np.array([one_pass.counts for one_pass in passes]),
        passes=len(passes),
    )


def _passes(weights: np.ndarray, folds: list[int], lanes: int) -> Iterator[Pass]:
    """One pass for these folds, or more if they make more parts than there are lanes."""
    row_weights = weights[folds].max(axis=0)
    row_weights[row_weights == 0] = 1
    patterns = np.ascontiguousarray((weights[folds] / row_weights).T)  # (n, folds)
    pattern_bytes = patterns.view(f"V{patterns[0].nbytes}").ravel()
    _, row_of_part, part_of_row = np.unique(pattern_bytes, return_index=True, return_inverse=True)
    parts = len(row_of_part)
    if parts > lanes:  # Halving ends, as one fold alone has at most two parts.
        half = len(folds) // 2
        yield from _passes(weights, folds[:half], lanes)
        yield from _passes(weights, folds[half:], lanes)
        return

    lanes_per_part = lanes // parts
    lane_of_row = part_of_row * lanes_per_part + np.arange(len(part_of_row)) % lanes_per_part
    counts_of_parts = patterns[row_of_part].T  # (folds, parts)
    counts = np.zeros((lanes, lanes))
    used_lanes = parts * lanes_per_part
    counts[: len(folds), :used_lanes] = np.repeat(counts_of_parts, lanes_per_part, axis=1)
    padded_folds = np.full(lanes, _NO_FOLD, dtype=np.int32)
    padded_folds[: len(folds)] = folds
    yield Pass(
        folds=padded_folds,
        weights=row_weights,
        members=lane_of_row == np.arange(lanes)[:, None],
        counts=counts,
    )
