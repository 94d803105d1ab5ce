"""Rows of X that stand apart from the others, or too close to some."""

from __future__ import annotations

import numpy as np
from scipy.special import gammainc

from tarp_gpu.inputs import Study
from tarp_gpu.inputs.folds.base import first_rows
from tarp_gpu.inputs.folds.copies import read_block
from tarp_gpu.method.standardising import reciprocal
from tarp_gpu.sources.base import Source

_COLUMNS = 128  # a slip that concerns a whole row shows in any sample of its values
_SPARSE_COLUMNS = 1024
_FEWEST_COLUMNS = 8
_FEWEST_ROWS = 12
_PROBES = 100  # rows that set the columns' scales, and whose neighbours are sought

# A row is on another scale if it is off by this factor, and by this many of the rows' own sds.
_FACTOR = 5
_SDS = 6
_SDS_PER_MAD = 1.48

_MOST_NEIGHBOURS = 24
_SURPRISE = 12  # minus the log of the chance of so wide a gap after a row's nearest neighbours
# The squared distance of the last neighbour before that gap, over that of the first after it:
_CLOSE = 0.1
_CLOSE_WITH_ONE_OUTCOME = 0.6
_FEWEST_SETS = 3
_SELDOM = 0.05  # the chance that two rows have one outcome


def some_columns(source: Source, count: int = _COLUMNS) -> np.ndarray:
    """(n, k), evenly spaced, with the column's mean in each gap."""
    p = source.shape[1]
    columns = np.linspace(0, p - 1, min(p, count)).astype(np.intp)
    block = read_block(source.subset(columns), slice(None))
    if source.gaps:
        known = np.maximum(np.isfinite(block).sum(axis=0), 1)
        block = np.where(np.isnan(block), np.nansum(block, axis=0) / known, block)
    return block


def off_scale(study: Study, block: np.ndarray) -> str | None:
    """By the size of a row's values, and by their distance from the other rows'."""
    if len(block) < _FEWEST_ROWS or study.genotypes is not None:
        return None
    columns = block.T.astype(np.float32, order="C")
    some = slice(None, None, 1 + len(block) // _PROBES)
    is_off = np.zeros(len(block), dtype=bool)
    for centre, may_be_small in (0.0, True), (_median(columns[:, some])[:, None], False):
        sizes = np.abs(columns - centre)
        usual = _median(sizes[:, some])
        if np.count_nonzero(usual) >= _FEWEST_COLUMNS:
            sizes /= np.where(usual > 0, usual, np.inf)[:, None]
            logs = np.log(np.minimum(sizes, _FACTOR**2, out=sizes).sum(axis=0))
            logs -= _median(logs)
            limit = max(np.log(_FACTOR), _SDS * _SDS_PER_MAD * _median(np.abs(logs)))
            is_off |= (np.abs(logs) if may_be_small else logs) > limit
    if not is_off.any():
        return None
    odd, others = (np.abs(block[chosen]).mean() for chosen in (is_off, ~is_off))
    return (
        f"X is on another scale in {study.name(np.flatnonzero(is_off))}: the values have a mean "
        f"size of {odd:.3g}, and the others' {others:.3g}. Check for logs beside raw values, other "
        "units or a failed assay. One such sample can spoil a model."
    )


def near_copies(study: Study, block: np.ndarray, n_classes: int) -> str | None:
    """Those that the folds may part. They already keep groups, names and exact copies together."""
    finding = _near_copies(study, block, n_classes)
    if finding and np.count_nonzero(block) < block.size / 2:  # few values may agree by chance
        return _near_copies(study, some_columns(study.source, _SPARSE_COLUMNS), n_classes)
    return finding


def _near_copies(study: Study, block: np.ndarray, n_classes: int) -> str | None:
    n, k = block.shape
    if n < _FEWEST_ROWS or k < _FEWEST_COLUMNS or study.windows is not None:
        return None
    probes = np.linspace(0, n - 1, min(n, _PROBES)).astype(np.intp)
    neighbours, distances = _nearest(block, probes, min(n // 2, _MOST_NEIGHBOURS))
    outcomes = _outcomes(study)
    is_alike = _same(outcomes[neighbours], outcomes[probes, None])
    is_copy = (block[probes] == block[neighbours[:, 0]]).all(axis=1)
    is_tied = study.units[neighbours[:, 0]] == study.units[probes]
    is_parted = ~is_tied & ~is_copy

    # Among scattered points of any dimension, these gaps are exponential with one mean.
    ratios = distances[:, :-1] / distances[:, 1:]
    gaps = -np.log(ratios) * np.arange(1, distances.shape[1])
    limits = np.where(np.cumprod(is_alike[:, :-1], axis=1), _CLOSE_WITH_ONE_OUTCOME, _CLOSE)
    means = np.maximum(_median(gaps), _median(gaps.ravel()))[:, None] / np.log(2)
    ends_a_set = (gaps > _SURPRISE * means) & (ratios < limits)
    is_twin = is_parted & ends_a_set.any(axis=1)
    sets = (1 / (2 + ends_a_set[is_twin].argmax(axis=1))).sum()
    if sets < max(_FEWEST_SETS, 2 * n_classes * len(probes) / n) - 1e-9:  # a class is a set too
        # Where outcomes seldom repeat, a slight likeness is telling if it goes with the same one.
        is_twin = is_parted & is_alike[:, 0]
        counts = np.unique(outcomes[:, -1], return_counts=True)[1]
        by_chance = counts @ (counts - 1) / (n * (n - 1))
        pairs, expected = is_twin.sum() // 2, by_chance * len(probes) / 2
        is_chance = not pairs or gammainc(pairs, expected) > np.exp(-_SURPRISE)  # Poisson's tail
        if n_classes or is_chance or by_chance > _SELDOM or is_twin.mean() < 4 * _SELDOM:
            return None
    first = np.flatnonzero(is_twin)[0]
    pair = np.array([probes[first], neighbours[first, 0]])
    return (
        f"About {is_twin.mean():.0%} of the samples are nearly copies of another, such as "
        f"{study.name(pair)}. If they are replicates, or from one patient or family, pass groups= "
        "to keep them in one fold. Otherwise the errors and the intervals look too small."
    )


def repeated_rows(study: Study, block: np.ndarray) -> str | None:
    """A merge with a table of treatments or visits repeats a sample's whole row."""
    if study.sample_codes is None:
        return None
    first = first_rows(study.sample_codes)[study.sample_codes]
    y = _outcomes(study)
    rows = np.flatnonzero(study.rows[first] != study.rows)
    rows = rows[_same(y[rows], y[first[rows]]) & _same(block[rows], block[first[rows]])]
    if not len(rows):
        return None
    return (
        f"{len(rows):,} row(s) repeat the name, the features and the outcome of another, such as "
        f"{study.name(rows[:1])}, and each counts. Keep one row for each sample."
    )


def _outcomes(study: Study) -> np.ndarray:
    """(n, k): the traits, or the event and the time."""
    if study.times is None:
        return study.y.reshape(len(study.y), -1)
    return np.c_[study.y, study.times]


def _nearest(block: np.ndarray, probes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each probe's nearest other rows (probes, count), and their squared distances."""
    z = (block - block.mean(axis=0)).astype(np.float32)
    z *= reciprocal(np.sqrt(np.einsum("ij,ij->j", z, z)))
    squares = np.einsum("ij,ij->i", z, z)
    distances = (-2 * z[probes]) @ z.T
    distances += squares
    each = np.arange(len(probes))[:, None]
    distances[each, probes[:, None]] = np.inf
    nearest = np.argpartition(distances, count, axis=1)[:, :count]
    nearest = nearest[each, distances[each, nearest].argsort()]
    distances = distances[each, nearest] + squares[probes, None]
    return nearest, np.maximum(distances, 1e-5 * squares[probes, None] + 1e-30)  # below is rounding


def _same(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Along the last axis, on which a gap is like a gap."""
    return ((left == right) | ((left != left) & (right != right))).all(axis=-1)


def _median(values: np.ndarray) -> np.ndarray:
    """Of the last axis. On arrays this small, a sort is several times as fast as `np.median`."""
    return np.sort(values)[..., values.shape[-1] // 2]
