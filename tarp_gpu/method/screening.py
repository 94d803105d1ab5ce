"""Step 1 and the screen: utilities, inclusion probabilities, and each replicate's columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Scan, ScanRequest
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method import utilities
from tarp_gpu.method.dispatch import join, over_shards
from tarp_gpu.method.finite import raise_not_finite
from tarp_gpu.method.plan import Cell, group_by
from tarp_gpu.method.problem import Fold, Problem, Units, mean_and_scale
from tarp_gpu.method.tiles import Standardised
from tarp_gpu.sources.base import Array, Source

_NEGLIGIBLE = 1e-10  # a part of y this small, once the covariates are removed, is rounding


@dataclass(frozen=True)
class Kept:
    """The columns that at least one replicate keeps, and how to standardise them."""

    columns: np.ndarray  # (K,), increasing, on the host
    mean: Array
    weight: Array  # 1 / sd


@dataclass(frozen=True)
class Selection:
    """The outcome of screening one training set, for each `Cell.screen`."""

    kept: Kept
    bits: dict[Hashable, Array]  # (G, K)
    probabilities: dict[Hashable, Array]  # (p,); only for the fit on all rows

    def narrow(self, backend: Backend, screens: Sequence[Hashable]) -> Selection:
        """The same draws, without the columns that none of these screens keeps."""
        if set(screens) == set(self.bits):
            return self
        used, bits = _compact(backend, {screen: self.bits[screen] for screen in screens})
        kept = self.kept
        columns = kept.columns[backend.to_host(used)]
        return Selection(
            Kept(columns, kept.mean[used], kept.weight[used]), bits, self.probabilities
        )


def screen(
    backend: Backend,
    problem: Problem,
    folds: Sequence[Fold],
    cells: Sequence[Sequence[Cell]],
    tick: Callable[[int], object],
) -> list[Selection]:
    """Screen every fold on its own training rows. The first fold is all of them."""
    targets = [unexplained(problem, fold.train) for fold in folds]
    with stage("scan"):
        scan = _scan(backend, problem, _request(problem, folds, cells, targets), tick)
    selections = []
    for f, fold in enumerate(folds):
        bits, probabilities = {}, {}
        for cell, q in _probabilities(backend, problem.source, scan, f, fold, cells[f], targets[f]):
            hints = scan.candidates[f] if cell.utility == "correlation" else scan.candidates[f, :0]
            with stage("draw"):
                task = partial(_draw_shard, problem.seed, fold.n_replicates)
                (bits[cell.screen],) = over_shards(
                    backend, task, [problem.source], [q, hints], join
                )
            if f == 0:
                probabilities[cell.screen] = q
        used, bits = _compact(backend, bits)
        kept = Kept(backend.to_host(used), scan.mean[f][used], 1 / scan.scale[f][used])
        selections.append(Selection(kept, bits, probabilities))
    return selections


def inclusion_probabilities(xp: Array, utility: Array, varies: Array, delta: float) -> Array:
    """q = (u / max u)^delta, and 0 for a constant column."""
    q = utility * varies
    q /= xp.maximum(q.max(), np.finfo(np.float64).tiny)
    q **= delta
    q *= varies
    return q


def unexplained(problem: Problem, train: np.ndarray) -> np.ndarray:
    """An orthonormal basis (T, n_train) of what the mean and the covariates leave of y.

    For class indicators, the correlation with this span is the correlation ratio, which does not
    depend on the order of the classes. Directions that y lacks are rows of zeros.
    """
    y = problem.y[:, train]
    y = y - mean_and_scale(y)[0][:, None]
    y -= y.mean(axis=1, keepdims=True)
    size = np.linalg.norm(y)
    if len(problem.covariates):
        fixed = Units.of(problem, train).fixed(problem.covariates[:, train])
        y -= np.linalg.lstsq(fixed.T, y.T, rcond=None)[0].T @ fixed
        y -= y.mean(axis=1, keepdims=True)
    _, lengths, basis = np.linalg.svd(y, full_matrices=False)
    targets = np.zeros_like(y)
    targets[: len(basis)] = basis * (lengths > _NEGLIGIBLE * size)[:, None]
    return targets


def _screening_keys(seed: int, count: int) -> np.ndarray:
    return stream.keys(seed, stream.Purpose.SCREEN, math.ceil(count / stream.GROUP))


def _request(
    problem: Problem,
    folds: Sequence[Fold],
    cells: Sequence[Sequence[Cell]],
    targets: Sequence[np.ndarray],
) -> ScanRequest:
    n = problem.source.shape[0]
    weights = np.array([np.bincount(fold.train, minlength=n) for fold in folds], dtype=np.float64)
    spread = np.array(
        [
            [np.bincount(fold.train, target, minlength=n) for target in fold_targets]
            for fold, fold_targets in zip(folds, targets, strict=True)
        ]
    )
    deltas = [[cell.delta for cell in own if cell.utility == "correlation"] for own in cells]
    keys = _screening_keys(problem.seed, folds[0].n_replicates if deltas[0] else 0)
    return ScanRequest(weights, spread, np.array([min(d, default=0.0) for d in deltas]), keys)


def _scan(
    backend: Backend, problem: Problem, request: ScanRequest, tick: Callable[[int], object]
) -> Scan:
    source = problem.source
    task = partial(_scan_shard, request, int if source.distributed else tick)
    scan = Scan(*over_shards(backend, task, [source], [], join))
    if source.distributed:
        tick(source.shape[1])
    largest = float(scan.scale[0].max())
    if not math.isfinite(largest):
        raise_not_finite(backend, source)
    if largest == 0:
        raise ValueError(f"No column of X varies: X has shape {source.shape} and equal rows.")
    return scan


def _scan_shard(
    request: ScanRequest,
    tick: Callable[[int], object],
    backend: Backend,
    sources: Sequence[Source],
    first: int,
) -> list[Array]:
    return list(vars(backend.scan(sources[0], first, request, tick)).values())


def _draw_shard(
    seed: int,
    count: int,
    backend: Backend,
    sources: Sequence[Source],
    first: int,
    q: Array,
    candidates: Array,
) -> list[Array]:
    hints = candidates if candidates.shape[0] else None
    return [backend.draw(q, first, _screening_keys(seed, count), count, hints)]


def _probabilities(
    backend: Backend,
    source: Source,
    scan: Scan,
    f: int,
    fold: Fold,
    cells: Sequence[Cell],
    targets: np.ndarray,
) -> Iterator[tuple[Cell, Array]]:
    """One cell and its q for each distinct screen of fold number f."""
    xp, varies = backend.xp, scan.scale[f] > 0
    for alike in group_by(cells, (cell.utility for cell in cells)):
        screening = alike[0].setting.screening
        if not isinstance(screening, str):
            utility = backend.asarray(screening)
        elif screening == "correlation":
            utility = scan.correlation[f]
        else:
            weight = varies / xp.where(varies, scan.scale[f], 1.0)
            x = Standardised(backend, source, scan.mean[f], weight)
            with stage(screening):
                joint = utilities.holp if screening == "holp" else utilities.reweighted
                utility = joint(x, fold.train, targets)
        for cell in {cell.screen: cell for cell in alike}.values():
            if cell.utility == "reweighted":
                # The top column is always in, however thinly the weights are spread.
                top = inclusion_probabilities(xp, utility, varies, 1.0)
                yield cell, xp.maximum(xp.minimum(len(fold.train) * utility, 1.0), top)
            else:
                yield cell, inclusion_probabilities(xp, utility, varies, cell.delta)


def _compact(backend: Backend, bits: dict[Hashable, Array]) -> tuple[Array, dict[Hashable, Array]]:
    """The positions that anything keeps, and the bits at those positions."""
    xp = backend.xp
    anywhere = reduce(or_, (words.max(axis=0) for words in bits.values()))
    used = xp.flatnonzero(anywhere != 0)
    return used, {screen: words.take(used, axis=1) for screen, words in bits.items()}
