"""What is to be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from tarp_gpu.method.family import Family
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.standardising import Units
from tarp_gpu.sources.base import Source

Split = tuple[np.ndarray, np.ndarray]  # the rows that train, and those held out

_MIN_FOLD_WEIGHT = 2  # an sd divides by the total weight less 1, so it needs two rows' worth


@dataclass(frozen=True, eq=False)
class Problem:
    source: Source
    y: np.ndarray  # (traits, T, n): T responses each, such as a row for each class
    weights: np.ndarray  # (traits, n): a multiple of `row_weights`, and 0 where not measured
    row_weights: np.ndarray  # (n,)
    covariates: np.ndarray  # (c, n), where c may be 0
    # For each trait, where there may be none. If the traits share theirs, those follow.
    splits: Sequence[Sequence[Split]]
    family: Family | None  # None only screens and projects
    n_replicates: int
    seed: int
    verbose: bool = False
    windows: Sequence[np.ndarray] | None = None  # each trait's own increasing columns

    def folds(self, traits: range, n_replicates: Sequence[int]) -> Folds:
        """The folds of these traits: first their final fits, and then one for each split.

        `n_replicates` has an entry for every trait of the problem. It applies to the splits only.
        """
        fold_traits = list(traits)
        trains = [np.flatnonzero(self.weights[trait]) for trait in traits]
        tests = [np.empty(0, dtype=np.intp) for _ in traits]
        replicates = [self.n_replicates for _ in traits]
        for trait in traits:
            for train, test in self.splits[trait]:
                fold_traits.append(trait)
                trains.append(train)
                tests.append(test)
                replicates.append(n_replicates[trait])

        owners = np.array(fold_traits) - traits.start
        counts = self._row_counts(fold_traits, trains)
        weights = counts * self.row_weights
        y = self.y[fold_traits]
        intercept = self.family is not None and self.family.intercept
        units = Units.of(y, self.covariates, weights, whole=owners, intercept=intercept)
        return Folds(
            traits=traits,
            owners=owners,
            counts=counts,
            weights=weights,
            tests=tests,
            n_replicates=np.array(replicates),
            units=units,
            y=units.response(y),
            fixed=units.fixed(self.covariates),
        )

    def fewest_rows(self, by_class: bool) -> float:
        """The size of the smallest group of rows whose mean follows from the fitted models.

        Each trait has the mean of its rows, and a class's coefficients are near that of its own.
        Two such means that differ by one row give that row, so this is 1 over the highest leverage.
        """
        # np.unique would make a field of each row, which is slow and can swallow a Ctrl-C.
        groups = np.array([alike[0] for alike in group_by(self.weights, np.ndarray.tobytes)])
        if by_class:
            groups = np.r_[groups, self.y[0] * self.weights[0]]
        leverages = (orth(groups.T) ** 2).sum(axis=1)
        return float(1 / leverages.max())

    def _row_counts(self, fold_traits: list[int], trains: list[np.ndarray]) -> np.ndarray:
        """`Folds.counts` (F, n), from each fold's trait and training rows."""
        n = self.source.shape[0]
        counts = np.array([np.bincount(train, minlength=n) for train in trains], dtype=float)
        trait_scales = (self.weights[fold_traits] / self.row_weights).max(axis=1, keepdims=True)
        counts *= trait_scales
        # A fold without the heavy rows may be too light, and is then scaled up.
        totals = counts @ self.row_weights
        counts *= np.maximum(_MIN_FOLD_WEIGHT / totals, 1.0)[:, None]
        return counts


def no_variation(problem: Problem, trait: int) -> ValueError:
    """The error for an X whose columns are all constant on the rows of this trait."""
    where = f" where trait {trait} is measured" if len(problem.y) > 1 else ""
    return ValueError(
        f"No column of X varies: X has shape {problem.source.shape} and equal rows{where}."
    )
