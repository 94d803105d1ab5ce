"""One trait of a problem, as the sweep's cells and its stack see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.method.family import Family
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.links import Link
from tarp_gpu.method.sweep.targets import Targets


@dataclass(frozen=True, eq=False)
class Trait:
    problem: Problem
    number: int  # among the problem's traits
    family: Family
    folds: Folds  # the first has all rows, and the others hold some out
    link: Link
    targets: Targets
    psi: tuple[float, float]  # the estimator's parameter

    @classmethod
    def of(cls, problem: Problem, number: int, psi: tuple[float, float]) -> Trait:
        family = problem.family
        assert family is not None
        replicates = [problem.n_replicates] * len(problem.y)
        folds = problem.folds(range(number, number + 1), replicates)
        link = Link.for_classes(folds) if family.intercept else Link.for_numbers(folds)
        # `Targets` has an intercept of its own, so the family's is skipped.
        covariates = slice(int(family.intercept), None)
        targets = Targets.of(
            y=folds.y[0],
            weights=folds.weights,
            covariates=folds.fixed[0, covariates],
            precision=family.fixed_precision(folds)[:, covariates] / link.information,
        )
        return cls(problem, number, family, folds, link, targets, psi)

    @property
    def y(self) -> np.ndarray:
        """(T, n), in the user's units."""
        return self.problem.y[self.number]

    @property
    def weights(self) -> np.ndarray:
        """(n,): 0 where the trait was not measured."""
        return self.problem.weights[self.number]

    @property
    def measured_rows(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def size(self) -> float:
        """The n of the formulas: the sum of the weights."""
        return self.targets.size

    def predictions(self, fitted: np.ndarray) -> np.ndarray:
        """(F, C, T, n): the linear predictors of every row, from X's part of the fitted values."""
        return self.link(self.targets.predictions(fitted))
