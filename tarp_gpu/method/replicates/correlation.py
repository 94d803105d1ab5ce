"""The paper's utility: each column's correlation with y, once the covariates are out of both."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, ScanRequest
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.problem import Problem, no_variation
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.standardising import centred, mean_and_scale, reciprocal
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.progress import progress
from tarp_gpu.runtime.shards import Results, over_shards
from tarp_gpu.sources.base import Array, Source

# What is left of a variable, once those before it are removed, is rounding below this share of it.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Scanned:
    """What a pass over X measured on F folds. See `Backend.scan`."""

    correlation: Array  # (F, p), and CONSTANT, which is negative, for a column that does not vary
    peaks: np.ndarray  # (F,): each fold's largest
    candidates: Array  # (F, G, p)

    def __getitem__(self, folds: slice) -> Scanned:
        return Scanned(
            correlation=self.correlation[folds],
            peaks=self.peaks[folds],
            candidates=self.candidates[folds],
        )


def scan(
    backend: Backend, problem: Problem, runs: Sequence[Folds], settings: Sequence[Setting]
) -> list[Scanned]:
    """One pass over X, for several runs of traits. Raises if X is not finite, or does not vary."""
    scanned = _scan(backend, problem, _scan_request(problem, runs, settings))
    if not np.isfinite(scanned.peaks).all():
        raise_not_finite(backend, problem.source)

    by_run = []
    first = 0
    for folds in runs:
        of_run = scanned[first : first + len(folds)]
        is_constant = of_run.peaks[: len(folds.traits)] < 0
        if is_constant.any():
            raise no_variation(problem, folds.traits[is_constant.argmax()])
        by_run.append(of_run)
        first += len(folds)
    return by_run


def orthonormal_rows(problem: Problem, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
    """Bases of the covariates (F, c, n) and of what they leave of y (F, T, n), times root weights.

    For class indicators, the correlation with that span is the correlation ratio, which does not
    depend on the order of the classes. Directions that are lacking are rows of zeros.
    """
    request = _scan_request(problem, [folds], settings=[])
    _, deviations = centred(request.variables[request.uses], folds.weights)
    basis = request.mixing @ deviations * np.sqrt(folds.weights)[:, None]
    return basis[:, : request.covariates], basis[:, request.covariates :]


def _scan(backend: Backend, problem: Problem, request: ScanRequest) -> Scanned:
    source = problem.source
    p = source.shape[1]
    with stage("scan"), progress("screening", p, "columns", problem.verbose) as tick:
        # A cluster's workers cannot reach the progress bar.
        shard_tick = _ignore if source.distributed else tick
        results = over_shards(backend, partial(_scan_shard, request, shard_tick), [source])
        if source.distributed:
            tick(p)
    correlation, shard_peaks, candidates = results.per_column
    return Scanned(correlation=correlation, peaks=shard_peaks.max(axis=1), candidates=candidates)


def _ignore(columns: int) -> None:
    pass


def _scan_shard(
    request: ScanRequest,
    tick: Callable[[int], object],
    backend: Backend,
    sources: Sequence[Source],
    first: int,
) -> Results:
    correlation, peaks, candidates = backend.scan(sources[0], first, request, tick)
    # The peaks cannot be summed, so each shard's are joined to the others' as one column.
    return Results(sums=[], per_column=[correlation, peaks[:, None], candidates])


def _scan_request(
    problem: Problem, runs: Sequence[Folds], settings: Sequence[Setting]
) -> ScanRequest:
    traits = slice(runs[0].traits.start, runs[-1].traits.stop)
    responses = problem.y.shape[1]
    c = len(problem.covariates)
    variables = _variables(problem, traits)

    # Every fold uses all the covariates, and then the responses of its own trait.
    owners = np.concatenate([folds.owners + folds.traits.start for folds in runs]) - traits.start
    uses = np.tile(np.arange(c + responses), (len(owners), 1))
    uses[:, c:] += responses * owners[:, None]

    counts = np.concatenate([folds.counts for folds in runs])
    weights = counts * problem.row_weights
    mixing = _orthonormaliser(centred(variables[uses], weights)[1] * np.sqrt(weights)[:, None], c)
    deltas, keys = _candidate_draws(problem, settings, sizes=weights.sum(axis=1))
    return ScanRequest(
        row_weights=problem.row_weights,
        counts=counts,
        variables=variables,
        uses=uses,
        mixing=mixing,
        covariates=c,
        deltas=deltas,
        keys=keys,
    )


def _variables(problem: Problem, traits: slice) -> np.ndarray:
    """(c + traits x T, n): the covariates and then every response, each standardised."""
    (covariates,) = _standardised(problem.covariates[None], problem.row_weights[None])
    is_measured = problem.weights[traits, None] > 0
    y = _standardised(problem.y[traits], problem.weights[traits]) * is_measured
    return np.concatenate([covariates, y.reshape(-1, y.shape[2])])


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    _, scale = mean_and_scale(values, weights)
    _, deviations = centred(values, weights)
    return deviations * reciprocal(scale)[:, :, None]


def _candidate_draws(
    problem: Problem, settings: Sequence[Setting], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The deltas (F,) and the keys with which a scan may draw candidates as it goes.

    Those only serve a job that screens by nothing but correlation. Any other gets no keys.
    """
    if {setting.utility for setting in settings} != {"correlation"}:
        return np.zeros(len(sizes)), np.empty(0, dtype=np.uint64)
    p = problem.source.shape[1]
    smallest_deltas = np.min([setting.deltas(sizes, p) for setting in settings], axis=0)
    keys = stream.keys(problem.seed, stream.Purpose.SCREEN, stream.groups(problem.n_replicates))
    return smallest_deltas, keys


def _orthonormaliser(rows: np.ndarray, c: int) -> np.ndarray:
    """The maps (F, U, U) that make the first c of rows (F, U, n) orthonormal, and then the rest."""
    n_folds, count, _ = rows.shape
    covariates = slice(0, c)
    responses = slice(c, None)
    mixing = np.tile(np.eye(count), (n_folds, 1, 1))
    if c:
        mixing[:, covariates, covariates] = _whitener(rows[:, covariates], rows[:, covariates])
        overlap = rows[:, responses] @ (mixing[:, covariates] @ rows).transpose(0, 2, 1)
        mixing[:, responses] -= overlap @ mixing[:, covariates]
    residuals = mixing[:, responses] @ rows
    mixing[:, responses] = _whitener(residuals, rows[:, responses]) @ mixing[:, responses]
    return mixing


def _whitener(rows: np.ndarray, original: np.ndarray) -> np.ndarray:
    """The maps (F, k, k) that make rows (F, k, n) orthonormal.

    A direction that is negligible beside the `original` rows is mapped to 0.
    """
    n_folds, count, _ = rows.shape
    vectors, lengths, _ = np.linalg.svd(rows, full_matrices=False)
    lengths *= lengths > _NEGLIGIBLE * np.linalg.norm(original, axis=(1, 2))[:, None]
    whitener = np.zeros((n_folds, count, count))
    whitener[:, : lengths.shape[1]] = vectors.transpose(0, 2, 1) * reciprocal(lengths)[:, :, None]
    return whitener
