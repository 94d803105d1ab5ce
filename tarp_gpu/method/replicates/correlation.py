"""The paper's utility: each column's correlation with y, once the covariates are out of both."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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

_NEGLIGIBLE = (
    1e-10  # a part of a variable this small, once those before it are removed, is rounding
)

Scanned = tuple[Array, np.ndarray, Array]  # see `Backend.scan`


def scan(
    backend: Backend, problem: Problem, runs: Sequence[Folds], settings: Sequence[Setting]
) -> list[Scanned]:
    """One pass over X, for several runs of traits."""
    source, request = problem.source, scan_request(problem, runs, settings)
    with stage("scan"), progress("screening", source.shape[1], "columns", problem.verbose) as tick:
        task = partial(_scan_shard, request, int if source.distributed else tick)
        correlation, peaks, candidates = over_shards(backend, task, [source])[1]
        tick(source.shape[1] * source.distributed)
    edges, peaks = np.cumsum([0, *map(len, runs)]), peaks.max(axis=1)
    spans = list(map(slice, edges[:-1], edges[1:]))
    if not np.isfinite(peaks).all():
        raise_not_finite(backend, source)
    for folds, span in zip(runs, spans, strict=True):
        for t in np.flatnonzero(peaks[span][: len(folds.traits)] < 0)[:1]:
            raise no_variation(problem, folds.traits[t])
    return [(correlation[span], peaks[span], candidates[span]) for span in spans]


def scan_request(
    problem: Problem, runs: Sequence[Folds], settings: Sequence[Setting]
) -> ScanRequest:
    traits = slice(runs[0].traits.start, runs[-1].traits.stop)
    (_, responses, n), c = problem.y.shape, len(problem.covariates)
    covariates = _standard(problem.covariates[None], problem.row_weights[None])[0]
    y = _standard(problem.y[traits], problem.weights[traits]) * (problem.weights[traits, None] > 0)
    variables = np.concatenate([covariates, y.reshape(-1, n)])

    owners = np.concatenate([folds.owners + folds.traits.start - traits.start for folds in runs])
    uses = np.arange(c + responses) + responses * owners[:, None] * (np.arange(c + responses) >= c)
    counts = np.concatenate([folds.counts for folds in runs])
    weights = counts * problem.row_weights
    mixing = _orthonormalise(centred(variables[uses], weights)[1] * np.sqrt(weights)[:, None], c)

    # The fused draws can only serve a job that screens by nothing else.
    fused = all(setting.utility == "correlation" for setting in settings) and len(settings) > 0
    sizes, p = weights.sum(axis=1), problem.source.shape[1]
    deltas = np.min([s.deltas(sizes, p) for s in settings], axis=0) if fused else 0 * sizes
    keys = stream.keys(problem.seed, stream.Purpose.SCREEN, stream.groups(problem.n_replicates))
    return ScanRequest(
        problem.row_weights, counts, variables, uses, mixing, c, deltas, keys if fused else keys[:0]
    )


def orthonormal_rows(problem: Problem, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
    """Bases of the covariates (F, c, n) and of what they leave of y (F, T, n), times root weights.

    For class indicators, the correlation with that span is the correlation ratio, which does not
    depend on the order of the classes. Directions that are lacking are rows of zeros.
    """
    request = scan_request(problem, [folds], [])
    deviations = centred(request.variables[request.uses], folds.weights)[1]
    basis = request.mixing @ deviations * np.sqrt(folds.weights)[:, None]
    return basis[:, : request.covariates], basis[:, request.covariates :]


def _standard(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return centred(values, weights)[1] * reciprocal(mean_and_scale(values, weights)[1])[:, :, None]


def _orthonormalise(rows: np.ndarray, c: int) -> np.ndarray:
    """The (F, U, U) maps that make the first c rows orthonormal, and then the rest."""
    mixing = np.tile(np.eye(rows.shape[1]), (len(rows), 1, 1))
    lead, rest = slice(0, c), slice(c, None)
    if c:
        mixing[:, lead, lead] = _whitener(rows[:, lead], rows[:, lead])
        overlap = rows[:, rest] @ (mixing[:, lead] @ rows).transpose(0, 2, 1)
        mixing[:, rest] -= overlap @ mixing[:, lead]
    mixing[:, rest] = _whitener(mixing[:, rest] @ rows, rows[:, rest]) @ mixing[:, rest]
    return mixing


def _whitener(rows: np.ndarray, original: np.ndarray) -> np.ndarray:
    vectors, lengths, _ = np.linalg.svd(rows, full_matrices=False)
    lengths *= lengths > _NEGLIGIBLE * np.linalg.norm(original, axis=(1, 2))[:, None]
    whitener = np.zeros((len(rows), rows.shape[1], rows.shape[1]))
    whitener[:, : lengths.shape[1]] = vectors.transpose(0, 2, 1) * reciprocal(lengths)[:, :, None]
    return whitener


def _scan_shard(
    request: ScanRequest,
    tick: Callable[[int], object],
    backend: Backend,
    sources: Sequence[Source],
    first: int,
) -> Results:
    correlation, peaks, candidates = backend.scan(sources[0], first, request, tick)
    return [], [correlation, peaks[:, None], candidates]
