"""Folds as sums of parts of the rows, so that the kernels visit each value once for all folds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import ScanRequest


class Partition(NamedTuple):
    """Some folds, and parts of the rows that none of them splits.

    `module.cpp` reads the fields in this order.
    """

    folds: np.ndarray  # (F,): their rows in the output
    rows: np.ndarray  # (n,): those of X, part by part
    edges: np.ndarray  # (parts + 1,): where each part starts in `rows`
    probes: np.ndarray  # (1 + Q, n) in that order: the rows' weights, then weights x variables
    counts: np.ndarray  # (F, parts): how often each part is in each fold
    totals: np.ndarray  # (F, 1 + Q): each fold's sums of the probes
    uses: np.ndarray  # (F, U): the probes of each fold's variables
    mixing: np.ndarray  # (F, U, U), as in `ScanRequest`
    covariates: int


class _Division(NamedTuple):
    """A way of dividing the rows, and the folds of the traits that share it."""

    part_of_row: np.ndarray  # (n,)
    folds: list[int]


def for_scan(request: ScanRequest) -> list[Partition]:
    """For the correlations that a request defines."""
    weights = request.row_weights
    partitions = []
    for division in _divisions(request):
        folds = np.array(division.folds, dtype=np.int64)
        needed, place_among_needed = np.unique(request.uses[folds], return_inverse=True)
        partition = _partition(
            folds=folds,
            part_of_row=division.part_of_row,
            counts=request.counts[folds],
            probes=np.concatenate([weights[None], request.variables[needed] * weights]),
            uses=1 + place_among_needed.reshape(len(folds), -1),  # probe 0 is the weights
            mixing=request.mixing[folds],
            covariates=request.covariates,
        )
        partitions.append(partition)
    return partitions


def for_units(weights: np.ndarray) -> list[Partition]:
    """For the mean and sd alone, on folds with these weights (F, n)."""
    n_folds = len(weights)
    if not n_folds:
        return []
    row_weights = weights.max(axis=0)
    counts = weights / np.where(row_weights > 0, row_weights, 1.0)
    partition = _partition(
        folds=np.arange(n_folds, dtype=np.int64),
        part_of_row=_label_parts(counts),
        counts=counts,
        # The kernels always read a second probe.
        probes=np.array([row_weights, np.zeros_like(row_weights)], dtype=np.float64),
        uses=np.empty((n_folds, 0), dtype=np.int64),
        mixing=np.empty((n_folds, 0, 0)),
        covariates=0,
    )
    return [partition]


def _divisions(request: ScanRequest) -> list[_Division]:
    """Traits that divide the rows alike share a division. Joining others would make tiny parts."""
    folds_of_trait: dict[bytes, list[int]] = {}
    for fold, uses in enumerate(request.uses):
        folds_of_trait.setdefault(uses.tobytes(), []).append(fold)

    divisions: dict[bytes, _Division] = {}
    for folds in folds_of_trait.values():
        part_of_row = _label_parts(request.counts[folds])
        division = divisions.setdefault(part_of_row.tobytes(), _Division(part_of_row, folds=[]))
        division.folds.extend(folds)
    return list(divisions.values())


def _label_parts(counts: np.ndarray) -> np.ndarray:
    """(n,) labels in order of first appearance: the same for rows that every fold counts alike."""
    pattern_bytes = counts.itemsize * len(counts)
    patterns = np.ascontiguousarray(counts.T).view(f"V{pattern_bytes}").ravel().tolist()
    labels: dict[bytes, int] = {}
    return np.array([labels.setdefault(pattern, len(labels)) for pattern in patterns])


def _partition(
    folds: np.ndarray,
    part_of_row: np.ndarray,
    counts: np.ndarray,
    probes: np.ndarray,
    uses: np.ndarray,
    mixing: np.ndarray,
    covariates: int,
) -> Partition:
    """Sort the rows by part. `counts` (F, n) and `probes` (1 + Q, n) come in X's order."""
    rows = np.argsort(part_of_row, kind="stable")
    edges = np.concatenate([[0], np.cumsum(np.bincount(part_of_row))])
    first_row_of_part = rows[edges[:-1]]
    return Partition(
        folds=folds,
        rows=rows,
        edges=edges,
        probes=probes.take(rows, axis=1),
        counts=counts.take(first_row_of_part, axis=1).astype(np.float64),
        totals=counts @ probes.T,
        uses=uses,
        mixing=mixing,
        covariates=covariates,
    )
