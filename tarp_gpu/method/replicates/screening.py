"""Step 1: each replicate keeps column j with probability q_j = (utility_j / largest)^delta."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import CONSTANT, Backend, Screens
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.correlation import Scanned
from tarp_gpu.method.replicates.joint_screening import joint_utilities
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.shards import Results, over_shards
from tarp_gpu.sources.base import Array, Source

_TINY = np.finfo(np.float64).tiny  # the peak of a constant y, whose utilities are all 0


@dataclass(frozen=True, eq=False)
class Screen:
    """The draws of one utility and delta, on every fold."""

    bits: Array  # over the kept columns; `Folds.first_slots` says whose they are
    sizes: np.ndarray  # each slot's p_gamma
    utilities: Array  # (traits, p), of the folds that have all rows
    peaks: np.ndarray  # (F,)
    powers: np.ndarray  # (F,)

    def probabilities(self, trait: int, span: slice) -> np.ndarray:
        """q, once the utilities are on the host."""
        utility = self.utilities[trait, span]
        return stream.probabilities(utility, self.peaks[trait], self.powers[trait])


def screen(
    backend: Backend, problem: Problem, folds: Folds, settings: Sequence[Setting], scanned: Scanned
) -> tuple[np.ndarray, list[Screen]]:
    """The columns that any replicate keeps, and each setting's screen."""
    count, p = len(folds), problem.source.shape[1]
    utilities: list[Array] = []
    rules: dict[object, tuple[int, np.ndarray, np.ndarray]] = {}
    for alike in group_by(settings, lambda setting: setting.utility):
        utility, peaks = _utilities(backend, problem, folds, alike[0].screening, scanned)
        for setting in alike:
            rule = np.maximum(peaks, _TINY), setting.deltas(folds.sizes, p)
            if setting.utility == "reweighted":
                # q = n w, raised so that the top column is always in, however thin the weights.
                rule = np.minimum(rule[0], 1 / folds.sizes), np.ones(count)
            rules[setting.screen] = (len(utilities), *rule)
        utilities.append(utility)

    numbers, peaks, powers = map(np.array, zip(*rules.values(), strict=True))
    rows = (count * numbers[:, None] + np.arange(count)).ravel()
    keys = stream.keys(problem.seed, stream.Purpose.SCREEN, stream.groups(problem.n_replicates))
    laws = Screens(
        rows, peaks.ravel(), powers.ravel(), np.tile(folds.n_replicates, len(rules)), keys
    )
    stacked = utilities[0] if len(utilities) == 1 else backend.xp.concatenate(utilities)
    columns, bits, sizes = draw(backend, problem.source, stacked, laws, scanned[2])

    bits = bits.reshape(len(rules), folds.first_slots[-1] // stream.GROUP, len(columns))
    sizes, traits = sizes.reshape(len(rules), -1), len(folds.traits)
    screens = {
        key: Screen(bits[i], sizes[i], utilities[number][:traits], *rule)
        for i, (key, (number, *rule)) in enumerate(rules.items())
    }
    return columns, [screens[setting.screen] for setting in settings]


def draw(
    backend: Backend, source: Source, utilities: Array, screens: Screens, candidates: Array
) -> tuple[np.ndarray, Array, np.ndarray]:
    """`Backend.draw`, where the columns live."""
    with stage("draw"):
        task = partial(_draw_shard, screens)
        (sizes,), (columns, bits) = over_shards(backend, task, [source], utilities, candidates)
    return columns, backend.asarray(bits), sizes


def _utilities(
    backend: Backend, problem: Problem, folds: Folds, screening: str | np.ndarray, scanned: Scanned
) -> tuple[Array, np.ndarray]:
    """(F, p), with CONSTANT for a column that does not vary, and each fold's largest."""
    correlation, peaks, _ = scanned
    if isinstance(screening, str) and screening == "correlation":
        return backend.asarray(correlation), peaks
    varies = backend.asarray(correlation) >= 0
    if isinstance(screening, str):
        with stage(screening):
            utility = joint_utilities(backend, problem, folds, screening, varies)
    else:
        utility = backend.asarray(screening)
    utility = backend.xp.where(varies, utility, CONSTANT)
    return utility, backend.download([utility.max(axis=1)])[0]


def _draw_shard(
    screens: Screens,
    backend: Backend,
    sources: Sequence[Source],
    first: int,
    utilities: Array,
    candidates: Array,
) -> Results:
    hints = backend.asarray(candidates) if candidates.shape[1] else None
    columns, bits, sizes = backend.draw(backend.asarray(utilities), first, screens, hints)
    return [sizes], [columns, bits]
