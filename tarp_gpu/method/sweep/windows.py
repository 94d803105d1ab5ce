"""A sweep for each of many traits, on its own window of the columns, as for a gene's variants.

Neighbours make a wave, which reads their columns once. There are no dense kinds: each fold lists
the columns of its window that go most with y, and the stack is cut down to the few that it needs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tarp_gpu.backends.base import Backend, Ranked, Tile
from tarp_gpu.backends.costs import Workload
from tarp_gpu.backends.cpu.ranking import largest
from tarp_gpu.backends.cuda.blocks import sent_bytes
from tarp_gpu.method import constants
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.model import Model, Window
from tarp_gpu.method.predictive import Predictive
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep import kinds, panels
from tarp_gpu.method.sweep.batch import Batch, SweepOptions
from tarp_gpu.method.sweep.fitting import fit_kinds
from tarp_gpu.method.sweep.permutations import shuffles, tail_p_values
from tarp_gpu.method.sweep.scheduling import equations_of
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.solvers.designs import on_lists
from tarp_gpu.method.sweep.stack import stack
from tarp_gpu.method.sweep.survey import require_finite
from tarp_gpu.runtime.finite import NotFiniteError
from tarp_gpu.runtime.progress import Meter, progress
from tarp_gpu.runtime.shards import over_workers
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.runtime.transfer import to_host

_TRAITS_ON_A_THREAD = 16  # more would leave the cache
_TRAITS_ON_A_DEVICE = 256
_WAVE_PARTS = 4  # of the budget
_LAUNCHES = 40  # of a wave
_TINY = 1e-200  # avoids 0 / 0 when y is constant


def fit_windows(
    backend: Backend,
    problem: Problem,
    options: SweepOptions,
    size: int | None,  # of a panel
    bundles: np.ndarray,  # (n,): codes of the rows that belong together
) -> list[Model[None]]:
    models: dict[int, Model[None]] = {}
    waves = list(_waves(backend, problem))
    task = partial(_fit_wave, replace(options, every_fold=True), size, bundles)
    jobs = (_on_its_own(problem, wave) for wave in waves)
    with progress("fitting", len(problem.y), "traits", problem.verbose) as tick:
        for wave, of_wave in zip(waves, over_workers(backend, task, jobs), strict=True):
            models.update(zip(wave, of_wave, strict=True))
            tick(len(wave))
    return [models[trait] for trait in range(len(problem.y))]


def windows_workload(problem: Problem, folds: int) -> Workload:
    """As in `effort.py`."""
    widths = np.array(list(map(len, problem.windows or [])))
    lists = np.minimum(widths, constants.WINDOW_SHORTLIST)
    flops = 2 * (constants.WINDOW_SHUFFLES * widths + (1 + folds) * lists**2).sum()
    launches = _LAUNCHES * (1 + len(widths) // _TRAITS_ON_A_DEVICE)
    return Workload(flops * problem.source.shape[0], launches, sent_bytes(problem.source))


def _waves(backend: Backend, problem: Problem) -> Iterator[list[int]]:
    """Traits that have the same rows and folds, in the order of their windows."""
    windows = problem.windows or []
    most = _TRAITS_ON_A_THREAD if backend.xp is np else _TRAITS_ON_A_DEVICE
    n = problem.source.shape[0]
    in_order = sorted(range(len(windows)), key=lambda trait: windows[trait][:1].tolist())
    for traits in group_by(in_order, partial(equations_of, problem)):
        folds = 1 + len(problem.splits[traits[0]])
        listed = folds * constants.WINDOW_SHORTLIST * (n + constants.WINDOW_SHORTLIST)
        wave: list[int] = []
        widest = 0
        for trait in traits:
            widest = max(widest, len(windows[trait]))
            nbytes = 8 * (len(wave) + 1) * (listed + widest * (n + constants.WINDOW_SHUFFLES))
            if len(wave) == most or (wave and nbytes > backend.budget // _WAVE_PARTS):
                yield wave
                wave, widest = [], len(windows[trait])
            wave.append(trait)
        yield wave


def _on_its_own(problem: Problem, traits: list[int]) -> tuple:
    """A wave's X, its problem without that, and where its columns are in the whole X."""
    windows = [(problem.windows or [])[trait] for trait in traits]
    columns = np.unique(np.concatenate(windows))
    columns = columns if len(columns) else np.zeros(1, np.intp)  # a tile must have one
    own = {
        "source": None,
        "y": problem.y[traits],
        "weights": problem.weights[traits],
        "splits": [problem.splits[trait] for trait in traits],
        "windows": [np.searchsorted(columns, window) for window in windows],
    }
    return problem.source.subset(columns), vars(problem) | own, columns


def _fit_wave(
    options: SweepOptions, size: int | None, bundles: np.ndarray, backend: Backend, *job: Any
) -> list[Model[None]]:
    source, fields, columns = job
    problem = Problem(**fields | {"source": source})
    fits = np.arange(len(problem.y))
    batch = Batch.of(backend, problem, options, fits, Meter.unseen(), defaultdict(lambda: 1.0))
    x = Columns(backend, source, np.arange(len(columns)), weights=batch.weights[None])
    with np.errstate(invalid="ignore", over="ignore"):
        tile = x.whole()
    mean, inverse_sd = to_host(backend, (tile.mean[0], tile.inverse_sd[0]))
    try:
        require_finite(x, mean)
    except NotFiniteError as error:
        raise NotFiniteError(error.what, error.row, columns[int(error.column)]) from None

    windows = [window[inverse_sd[window] > 0] for window in problem.windows or []]
    ranked, p_values = _screen(batch, tile, windows, bundles)
    design = on_lists(False, tile, ranked.labels)
    counts = np.array([[max(len(window), 1)] for window in windows])
    lists = Shortlists(None, tile, ranked, ranked, design, design, counts)
    stacked = stack(batch, lists, fit_kinds("weighted", kinds.WINDOWED, batch, lists, {}))

    sizes = [constants.MOST_WINDOW_WEIGHTS] if size is None else panels.sizes_up_to(size)
    few = panels.cut(stacked, sizes, *constants.WINDOW_CUT)
    # There is no profile, so an interval has one width. The second calibration scores by that.
    honest = few.honest[-1]
    sds = np.array([[[model.spread]] for model in batch.family.calibrate(few.models, honest)])
    sds = sds.repeat(len(honest.rows), axis=2)
    honest = replace(honest, cells=Predictive(honest.cells.mean, sds**2, sds))
    models = batch.family.calibrate(few.models, honest)
    if size is not None:
        models = panels.explained(stacked, few, models, sizes)
    null = batch.held_out(np.zeros(batch.y[:, :, None].shape))
    null_losses = null.average(batch.family.losses(null)[:, 0])
    return [
        _renumbered(model, columns, Window(len(window), _r_squared(model, null_loss), p_value))
        for model, window, null_loss, p_value in zip(
            models, windows, null_losses, p_values, strict=True
        )
    ]


def _screen(
    batch: Batch, tile: Tile, windows: list[np.ndarray], bundles: np.ndarray
) -> tuple[Ranked, list[float]]:
    """Each fold's list, and the p-value of each window's best column against shuffles of y."""
    count, folds, _, n = batch.y.shape
    width = max(1, *map(len, windows))
    positions = np.zeros((count, width), dtype=np.int64)
    is_own = np.zeros((count, width), dtype=bool)
    for fit, window in enumerate(windows):
        # A short window is filled up with other columns, which get no utility.
        others = np.setdiff1d(np.arange(width), window, assume_unique=True)[: width - len(window)]
        positions[fit] = np.sort(np.r_[window, others])
        is_own[fit, np.searchsorted(positions[fit], window)] = True

    vectors = batch.without_covariates(batch.y)[:, :, 0]
    rows = np.flatnonzero(batch.weights)
    codes = np.unique(bundles[rows], return_inverse=True)[1]
    rng = np.random.default_rng(batch.problem.seed)
    residuals = vectors[:, 0, rows] / batch.weights[rows]
    shuffled = np.zeros((count, 1, constants.WINDOW_SHUFFLES, n))
    shuffled[:, 0][..., rows] = shuffles(residuals, codes, False, shuffled.shape[2], rng).swapaxes(
        0, 1
    )
    vectors = np.hstack([batch.without_covariates(shuffled)[:, 0], vectors])
    vectors /= np.sqrt(vectors[..., rows] ** 2 @ (1 / batch.weights[rows]) + _TINY)[..., None]

    backend = batch.backend
    products = abs(backend.dots(tile, positions, backend.asarray(vectors)))
    products *= backend.asarray(is_own[:, None].astype(np.float64))
    peaks, utilities = to_host(
        backend, (products[:, : 1 - folds].max(axis=2), products[:, -folds:].copy())
    )
    squares = np.minimum(peaks**2 / (batch.size - 1), 1 - 1e-12)
    statistics = -np.log1p(-squares)
    p_values = tail_p_values(statistics[:, -1], statistics[:, :-1])

    labels = positions.repeat(folds, axis=0)
    ranked = largest(utilities.reshape(-1, width), labels, constants.WINDOW_SHORTLIST)
    return Ranked(*(array.reshape(count, folds, -1) for array in ranked)), p_values.tolist()


def _r_squared(model: Model[None], null_loss: float) -> float:
    return 1 - (model.loss or 0.0) / null_loss if null_loss else 0.0


def _renumbered(model: Model[None], columns: np.ndarray, window: Window) -> Model[None]:
    """With its columns numbered as in the whole X."""
    panel = model.panel
    if panel is not None:
        panel = panel._replace(chosen=columns[panel.chosen], stand_ins=columns[panel.stand_ins])
    linear = replace(model.linear, columns=columns[model.linear.columns])
    assert model.scores is not None
    scores = replace(
        model.scores, values=model.scores.values.astype(np.float32)
    )  # for a small file
    return replace(model, linear=linear, scores=scores, panel=panel, window=window, delta=0.0)
