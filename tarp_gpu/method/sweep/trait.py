"""One trait of a problem, as the sweep's cells and its stack see it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.method.family import Family
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import Linear
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.links import Link
from tarp_gpu.method.sweep.targets import Targets


@dataclass(frozen=True)
class SweepOptions:
    """The estimator's parameters that a default sweep follows."""

    psi: tuple[float, float]
    best_only: bool  # whether one cell gets all the weight
    nonlinear: bool


@dataclass(frozen=True, eq=False)
class Trait:
    problem: Problem
    number: int  # among the problem's traits
    family: Family
    folds: Folds  # the first has all rows, and the others hold some out
    link: Link
    targets: Targets
    options: SweepOptions

    @classmethod
    def of(cls, problem: Problem, number: int, options: SweepOptions) -> Trait:
        family = problem.family
        assert family is not None
        replicates = [problem.n_replicates] * len(problem.y)
        folds = problem.folds(range(number, number + 1), replicates)
        link = Link.of(family, folds)
        # `Targets` has an intercept of its own, so the family's is skipped.
        covariates = slice(int(family.intercept), None)
        targets = Targets.of(
            y=link.y,
            weights=folds.weights,
            covariates=folds.fixed[0, covariates],
            precision=family.fixed_precision(folds)[:, covariates] / link.information,
            noise=link.noise,
        )
        return cls(problem, number, family, folds, link, targets, options)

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

    def in_users_units(
        self,
        fitted: np.ndarray,  # (T, n): X's part of the fitted values, of a fit on all rows
        coef: np.ndarray,  # (T, K): for the standardised columns
        columns: np.ndarray,  # (K,)
        mean: np.ndarray,  # (K,)
        inverse_sd: np.ndarray,  # (K,)
    ) -> Linear:
        """Its linear predictor, with the intercept and the covariates' part that complete it."""
        means, slopes = self.targets[:1].fixed_part(fitted[None, None])
        # The covariates' units alone, because the link has y's.
        units = replace(
            self.folds.units[0], y_mean=np.zeros(()), y_scale=np.ones(()), intercept=True
        )
        scores = Linear.of(
            coef=coef,
            fixed_coef=np.concatenate([means[0, 0], slopes[0, 0]], axis=1),
            columns=columns,
            mean=mean,
            inverse_sd=inverse_sd,
            units=units,
            p=self.problem.source.shape[1],
        )
        return scores.rescaled(self.link.slope, self.link.shift[:, 0])
