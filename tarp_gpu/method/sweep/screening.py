"""The second pass over X: the dense cells' coefficients, and the shortlists that they rank.

A dense cell's solution is a vector over the rows, and X' times it gives its p coefficients. This
pass does all those products at once. It keeps those of each kind's own stack, and of the rest only
the largest. A tall X needs no pass, as its solutions are the coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Ranked, Tile
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.shortlists import shortlist_length
from tarp_gpu.method.sweep.stack import weights_within_kinds
from tarp_gpu.method.sweep.survey import Survey, require_finite
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.memory.sweep import screened_columns_at_once
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, compact, even_split, split, union


class _Probes(NamedTuple):
    """The solutions that some fits of a batch need as coefficients."""

    # (B, D + 2 F, T, n, or p if X is tall): the kinds' stacks on the kept folds, then the solution
    # that ranks each fold's marginal list, then those for the joint lists.
    solutions: np.ndarray
    stacks: int  # D
    row_set: int
    length: int  # of a list

    @property
    def run_width(self) -> int:
        """Many classes or folds have more products than X has values, so columns go in runs."""
        return max(self.length, screened_columns_at_once(math.prod(self.solutions.shape[1:3])))


def screen(
    batches: Sequence[Batch], surveys: Sequence[Survey], dense: Sequence[dict[str, Fits]]
) -> tuple[list[Survey], list[dict[str, Fits]], list[Ranked]]:
    """For each batch: its survey, its dense cells, and its lists (B, 2, F, k), marginal first."""
    backend = batches[0].backend
    x = surveys[0].x
    n, p = x.source.shape
    # Values that are not finite are reported once the units are known.
    with (
        batches[0].step("screen", sum(map(len, batches))) as first,
        np.errstate(invalid="ignore", over="ignore"),
    ):
        by_batch = list(map(_probes, batches, surveys, dense))
        parts = [probes for of_batch in by_batch for probes in of_batch]
        if p < n:
            summaries = [
                _summary(backend, backend.asarray(a.solutions), x.indices, a) for a in parts
            ]
        else:  # a pass returns one flat list of arrays
            arrays = x.reduce(partial(_screen_tile, parts), meter=first.meter).per_column
            summaries = [arrays[span] for span in split(len(arrays), 3)]
        results = [
            (stack_coef, backend.largest(utilities, candidates, probes.length))
            for (stack_coef, candidates, utilities), probes in zip(summaries, parts, strict=True)
        ]
        results, means, inverse_sds = to_host(backend, (results, x.mean, x.inverse_sd))
        require_finite(x, means)

        stacked, rankings = [], []
        for batch, survey, cells, of_batch in zip(batches, surveys, dense, by_batch, strict=True):
            stack_coef, lists = zip(*results[: len(of_batch)], strict=True)
            del results[: len(of_batch)]
            stacked.append(_with_coefficients(batch, survey, cells, stack_coef))
            rankings.append(_joined(batch, lists, varies=inverse_sds[survey.row_set] > 0))

        # No other column will be asked for, so one more read of these can serve every fit.
        listed = x.only(union([ranked.labels for ranked in rankings]))
    surveys = [
        s._replace(x=listed, grams=(), mean=means[s.row_set], inverse_sd=inverse_sds[s.row_set])
        for s in surveys
    ]
    return surveys, stacked, rankings


def _probes(batch: Batch, survey: Survey, cells: dict[str, Fits]) -> list[_Probes]:
    """No other cell can change the weights within a kind. So each is stacked now, and one vector of
    p coefficients stands for all its cells.
    """
    n, p = survey.x.source.shape
    solved = {name: fits for name, fits in cells.items() if fits.solutions is not None}
    # The designs' variances were the inclusions over their sum.
    scaled = {name: f.solutions / (1 if p < n else f.inclusion.sum()) for name, f in solved.items()}
    stacks = [
        np.einsum("bgc,bgctn->bgtn", weights, own[:, : batch.kept_folds])
        for weights, own in zip(weights_within_kinds(batch, solved), scaled.values(), strict=True)
    ]
    ranking = [
        scaled["ridge"][:, :, constants.GRID["ridge"].penalties.index(penalty)]
        for penalty in (constants.MARGINAL_RANKING_PENALTY, batch.joint_ranking_penalty)
    ]
    solutions = np.concatenate(stacks + ranking, axis=1)
    count = len(stacks) * batch.kept_folds
    whole = _Probes(solutions, count, survey.row_set, shortlist_length(batch.size, batch.is_big))
    products = math.prod(solutions.shape[1:3]) * min(p, whole.run_width)
    at_once = batch.backend.batch_size(len(batch), FLOAT64_BYTES * products)
    return [whole._replace(solutions=solutions[span]) for span in even_split(len(batch), at_once)]


def _screen_tile(parts: Sequence[_Probes], backend: Backend, tile: Tile) -> Results:
    """Each part's `_summary`."""
    width, n = len(tile.values), tile.n
    vectors = [backend.asarray(probes.solutions).reshape(1, -1, n) for probes in parts]
    runs = even_split(width, min(probes.run_width for probes in parts))

    def of_run(task: tuple[int, slice]) -> list[Array]:
        part, run = task
        probes = parts[part]
        positions = np.arange(run.start, run.stop)[None]
        with np.errstate(invalid="ignore", over="ignore"):
            products = backend.dots(tile.of_fold(probes.row_set), positions, vectors[part])
            by_probe = products.reshape(*probes.solutions.shape[:3], -1)
            return _summary(backend, by_probe, tile.columns[run], probes)

    by_run = backend.map(of_run, product(range(len(parts)), runs))
    arrays: list[Array] = []
    for probes in parts:
        summary = next(by_run)
        for later in islice(by_run, len(runs) - 1):
            pairs = zip(summary, later, strict=True)
            stack_coef, candidates, utilities = (backend.xp.concatenate(a, axis=-1) for a in pairs)
            summary = [stack_coef, *backend.largest(utilities, candidates, probes.length + 1)[:2]]
        arrays += summary
    return Results(sums=[], per_column=arrays)


def _summary(backend: Backend, coef: Array, columns: np.ndarray, probes: _Probes) -> list[Array]:
    """What is kept of the probes' coefficients (B, D + 2 F, T, columns).

    That is the stacks', the columns (2 B F, k) that each list could need, and their utilities. It
    has one more than a list's length, as the first that is left out sets its taper.
    """
    ranked = coef[:, probes.stacks :]
    sizes = abs(ranked) if ranked.shape[2] == 1 else backend.xp.linalg.norm(ranked, axis=2)
    largest = backend.largest(sizes.reshape(-1, len(columns)), columns[None], probes.length + 1)
    return [coef[:, : probes.stacks].copy(), largest.labels, largest.values]


def _joined(batch: Batch, parts: Sequence[Ranked], varies: np.ndarray) -> Ranked:
    """(B, 2, F, k). For a constant y all utilities tie, and columns that vary are preferred."""
    shape = (len(batch), 2, len(batch.folds), -1)
    lists = Ranked(*(np.concatenate(arrays).reshape(shape) for arrays in zip(*parts, strict=True)))
    is_tied = ~lists.values.any(axis=3)
    if is_tied.any():
        lists.labels[is_tied] = np.sort(np.argsort(~varies, kind="stable")[: lists.labels.shape[3]])
    return lists


def _with_coefficients(
    batch: Batch, survey: Survey, cells: dict[str, Fits], by_part: Sequence[np.ndarray]
) -> dict[str, Fits]:
    """The dense kinds, with the stacks' products (some B, D, T, p) in place of their solutions."""
    n, p = survey.x.source.shape
    columns = compact(survey.dense.indices)
    kept_folds = iter(split(by_part[0].shape[1], batch.kept_folds))
    stacked = dict(cells)
    for name, fits in cells.items():
        if fits.solutions is not None:
            own = next(kept_folds)
            coef = np.concatenate([products[:, own, None][..., columns] for products in by_part])
            if p >= n:
                coef *= fits.inclusion[0, 0]
            stacked[name] = fits._replace(coef=coef, solutions=None)
    return stacked
