"""Step 1: each replicate keeps column j with probability q_j = (utility_j / largest)^delta."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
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
    """The draws of one utility and delta, on every fold. q = min(1, utility / peak)^power."""

    bits: Array  # over the kept columns; `Folds.first_slots` says whose they are
    sizes: np.ndarray  # each slot's p_gamma
    utilities: Array  # (traits, p), of the folds that have all rows
    peaks: np.ndarray  # (F,)
    powers: np.ndarray  # (F,)

    def probabilities(self, trait: int, span: slice) -> np.ndarray:
        """q for these columns, once the utilities are on the host."""
        utility = self.utilities[trait, span]
        return stream.probabilities(utility, self.peaks[trait], self.powers[trait])


@dataclass(frozen=True)
class _Rule:
    """How a screen turns utilities into q."""

    utility: int  # its place in the list of distinct utilities
    peaks: np.ndarray  # (F,)
    powers: np.ndarray  # (F,)


def screen(
    backend: Backend, problem: Problem, folds: Folds, settings: Sequence[Setting], scanned: Scanned
) -> tuple[np.ndarray, list[Screen]]:
    """Draw the columns of every replicate, for all folds and settings at once.

    That gives the columns (K,) that any keeps, and each setting's screen. Some may share one.
    """
    p = problem.source.shape[1]
    utilities: list[Array] = []
    rules: dict[Hashable, _Rule] = {}
    for alike in group_by(settings, lambda setting: setting.utility):
        utility, largest = _utility(backend, problem, folds, alike[0].screening, scanned)
        for setting in alike:
            rules[setting.screen_key] = _rule(setting, len(utilities), largest, folds, p)
        utilities.append(utility)

    request = _draw_request(problem, folds, list(rules.values()))
    stacked = utilities[0] if len(utilities) == 1 else backend.xp.concatenate(utilities)
    with stage("draw"):
        task = partial(_draw_shard, request)
        drawn = over_shards(backend, task, [problem.source], stacked, scanned.candidates)
    (sizes,) = drawn.sums
    columns, bits = drawn.per_column

    words = folds.first_slots[-1] // stream.GROUP  # for each column and screen
    bits = backend.asarray(bits).reshape(len(rules), words, len(columns))
    sizes = sizes.reshape(len(rules), -1)
    screens = {}
    for place, (key, rule) in enumerate(rules.items()):
        screens[key] = Screen(
            bits=bits[place],
            sizes=sizes[place],
            utilities=utilities[rule.utility][: len(folds.traits)],
            peaks=rule.peaks,
            powers=rule.powers,
        )
    return columns, [screens[setting.screen_key] for setting in settings]


def _utility(
    backend: Backend, problem: Problem, folds: Folds, screening: str | np.ndarray, scanned: Scanned
) -> tuple[Array, np.ndarray]:
    """(F, p), with CONSTANT for a column that does not vary, and each fold's largest (F,)."""
    if isinstance(screening, str) and screening == "correlation":
        return backend.asarray(scanned.correlation), scanned.peaks
    varies = backend.asarray(scanned.correlation) >= 0
    if isinstance(screening, str):
        with stage(screening):
            utility = joint_utilities(backend, problem, folds, screening, varies)
    else:
        utility = backend.asarray(screening)
    utility = backend.xp.where(varies, utility, CONSTANT)
    (largest,) = backend.download([utility.max(axis=1)])
    return utility, largest


def _rule(setting: Setting, utility: int, largest: np.ndarray, folds: Folds, p: int) -> _Rule:
    peaks = np.maximum(largest, _TINY)
    if setting.utility == "reweighted":
        # q = n w, raised so that the top column is always in, however thin the weights w are.
        return _Rule(utility, peaks=np.minimum(peaks, 1 / folds.sizes), powers=np.ones(len(folds)))
    return _Rule(utility, peaks=peaks, powers=setting.deltas(folds.sizes, p))


def _draw_request(problem: Problem, folds: Folds, rules: Sequence[_Rule]) -> Screens:
    """A set of draws for each rule and fold. The utilities are stacked, with F rows each."""
    n_folds = len(folds)
    return Screens(
        rows=np.concatenate([n_folds * rule.utility + np.arange(n_folds) for rule in rules]),
        peaks=np.concatenate([rule.peaks for rule in rules]),
        powers=np.concatenate([rule.powers for rule in rules]),
        counts=np.tile(folds.n_replicates, len(rules)),
        keys=stream.keys(problem.seed, stream.Purpose.SCREEN, stream.groups(problem.n_replicates)),
    )


def _draw_shard(
    request: Screens,
    backend: Backend,
    sources: Sequence[Source],
    first: int,
    utilities: Array,
    candidates: Array,
) -> Results:
    has_candidates = candidates.shape[1] > 0
    hints = backend.asarray(candidates) if has_candidates else None
    columns, bits, sizes = backend.draw(backend.asarray(utilities), first, request, hints)
    return Results(sums=[sizes], per_column=[columns, bits])
