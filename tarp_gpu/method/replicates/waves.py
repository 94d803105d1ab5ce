"""Projecting a run's replicates a wave at a time, sharing what the settings have in common.

Settings whose R has the same law form a chain: each uses some of the rows and columns of one R.
Those of a chain that also have the same screen form a level, and have the same features.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Replicates
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.replicates.projection import (
    OF_COLUMNS,
    OF_ROWS,
    RANDOM,
    Projection,
    replicates_of,
)
from tarp_gpu.method.replicates.run import Run
from tarp_gpu.method.replicates.screening import Screen
from tarp_gpu.runtime.budget import waves
from tarp_gpu.runtime.memory.replicates import require_room_for_row_components, wave_parts
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class Level:
    """Settings that share their screen and their R."""

    settings: list[int]  # their numbers
    screen: Screen
    projection: Projection
    alone: bool  # nothing is left to chance, so one replicate stands for all of its fold's


@dataclass(frozen=True)
class Wave:
    """As many of a level's batches as the budget holds."""

    level: Level
    batches: list[Replicates]
    features: list[Array]  # (B, f, n) for each batch


def project(run: Run, which: range, settings: Sequence[int]) -> Iterator[Wave]:
    """The features of the replicates of the folds `which`, for the settings with these numbers."""
    for chain in group_by(settings, lambda number: _matrix_key(run, number)):
        # The largest delta goes first. A smaller one keeps its columns, and adds more.
        chain.sort(key=lambda number: -run.screens[number].powers[0])
        yield from _project_chain(run, which, chain)


def _matrix_key(run: Run, number: int) -> Hashable:
    """Settings that agree on this share R."""
    setting = run.settings[number]
    law: Hashable
    if setting.projection == "rp":
        law = setting.psi
    elif setting.projection == "very_sparse":
        law = setting.dimension  # its entries' law depends on m
    else:
        law = _is_certain(run, number)
    return (setting.utility, setting.projection, law)


def _is_certain(run: Run, number: int) -> bool:
    """Whether a setting's replicates are all the same: "pcr" of every column, with one m."""
    setting = run.settings[number]
    has_one_m = setting.dimension is not None and setting.dimension[0] == setting.dimension[1]
    keeps_every_column = not run.screens[number].powers.any()
    return setting.projection == "pcr" and has_one_m and keeps_every_column


def _project_chain(run: Run, which: range, chain: list[int]) -> Iterator[Wave]:
    x = run.x
    n, width = x.source.shape
    settings = [run.settings[number] for number in chain]
    is_pcr = settings[0].projection == "pcr"
    alone = _is_certain(run, chain[0])
    replicates = replicates_of(run.folds, which, settings, alone, run.problem.seed, run.p)

    levels = []
    for numbers in group_by(chain, lambda number: run.screens[number]):
        screen = run.screens[numbers[0]]
        projection = _route_to_components(run, replicates, screen) if is_pcr else RANDOM
        levels.append(Level(settings=numbers, screen=screen, projection=projection, alone=alone))

    most_features = replicates.order
    if is_pcr:
        gram_order = n if x.source.distributed else min(n, width)
        most_features = max(most_features, gram_order)
    responses = run.folds.y.shape[1]
    parts = wave_parts(run.n_traits, columns_fit=x.fits)
    for batches in waves(run.backend, replicates, most_features, n, responses, parts):
        wave = None
        for level in levels:
            with stage("project"):
                wave = _project_level(x, level, batches, previous=wave)
            yield wave


def _route_to_components(run: Run, replicates: Replicates, screen: Screen) -> Projection:
    """The cheaper way to the principal components: through the kept columns, or the rows."""
    sizes = screen.sizes[replicates.slots]
    if not sizes.any():
        return OF_COLUMNS

    limits = np.count_nonzero(run.folds.weights, axis=1)
    has_final_fits = replicates.folds[0] < run.n_traits
    if has_final_fits:
        # A model that goes through the rows must hold them, so the other folds get some leeway.
        limits[run.n_traits :] *= 2
    columns_are_fewer = (sizes < limits[replicates.folds]).all()
    # The columns of a distributed X stay on their workers: only their Gram matrices travel.
    if columns_are_fewer and not run.x.source.distributed:
        return OF_COLUMNS
    require_room_for_row_components(run.x.source.shape[0])
    return OF_ROWS


def _project_level(
    x: Columns, level: Level, batches: list[Replicates], previous: Wave | None
) -> Wave:
    """`previous` has the same replicates at the chain's last level, if there was one."""
    screen = level.screen
    batches = [replace(batch, sizes=screen.sizes[batch.slots]) for batch in batches]
    if previous is None or not _extends(level, previous.level):
        return Wave(level, batches, level.projection.features(x, screen.bits, batches, None))

    added_columns = screen.bits & ~previous.level.screen.bits
    features = level.projection.features(x, added_columns, batches, None)
    for added, earlier in zip(features, previous.features, strict=True):
        added += earlier
    return Wave(level, batches, features)


def _extends(level: Level, previous: Level) -> bool:
    """Whether a level's features are the previous one's plus those of the columns that it adds."""
    is_additive = level.projection is previous.projection and level.projection.additive
    # The default delta depends on the fold, so it may be larger on some and smaller on others.
    keeps_previous_columns = (level.screen.powers <= previous.screen.powers).all()
    return is_additive and bool(keeps_previous_columns)
