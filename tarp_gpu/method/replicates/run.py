"""A run of consecutive traits that are solved together, once their columns have been drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.screening import Screen
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.tiles import Columns


@dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    folds: Folds
    x: Columns  # those that any of its replicates keeps
    settings: Sequence[Setting]  # a setting's number is its place here
    screens: Sequence[Screen]  # one for each setting
    is_grid: bool  # the settings are to be weighed, even if there is only one
    keeps_factors: bool  # whether the models keep their Cholesky factors

    @property
    def backend(self) -> Backend:
        return self.x.backend

    @property
    def p(self) -> int:
        return self.problem.source.shape[1]

    @property
    def n_traits(self) -> int:
        """Also the number of final fits, which are the first of the folds."""
        return len(self.folds.traits)
