"""Fits that have the same rows, folds and columns, and so differ only in y. On the host."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method import constants
from tarp_gpu.method.family import Link, SweptFamily
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.standardising import centred
from tarp_gpu.runtime.progress import Meter


@dataclass(frozen=True)
class SweepOptions:
    psi: tuple[float, float] = (0.1, 0.4)
    best_only: bool = False  # whether one cell gets all the weight
    nonlinear: bool = False
    is_brief: bool = False  # whether to fit only the kinds of `kinds.BRIEF`, unless it is nonlinear
    every_fold: bool = False  # whether each fold's coefficients are kept, or only the first's


@dataclass(frozen=True, eq=False)
class Batch:
    """The intercept and the covariates are integrated out, which leaves a regression of A y on A X.

    A multiplies a vector by the roots of a fold's row weights, and then takes U'U of it away. That
    removes its mean, and all that the covariates' prior lets them explain.
    """

    backend: Backend
    problem: Problem
    options: SweepOptions
    fits: np.ndarray  # (B,): their places among the problem's traits
    family: SweptFamily
    link: Link  # which has what the cells are fitted to
    folds: Folds  # for their weights (F, n), and the rows that each holds out
    size: float  # the n of the formulas: the sum of the weights of all rows
    basis: np.ndarray  # (F, 1 + c, n): U
    fixed: np.ndarray  # (1 + c, n): ones, and the standardised covariates
    smoother: np.ndarray  # (F, 1 + c, n): takes a response to its coefficients for those
    meter: Meter  # the solvers tell it their flops
    effort: Mapping[str, float]  # that each step should take
    sent: dict[Any, Any]  # what the solvers have sent to the backend in this step

    @classmethod
    def of(
        cls,
        backend: Backend,
        problem: Problem,
        options: SweepOptions,
        fits: np.ndarray,
        meter: Meter,
        effort: Mapping[str, float],
    ) -> Batch:
        family = cast(SweptFamily, problem.family)
        folds = problem.folds(range(fits[0], fits[0] + 1), [problem.n_replicates] * len(problem.y))
        link = family.link(problem.y[fits], folds.weights)
        covariates = folds.fixed[0, int(family.intercept) :]
        precision = family.fixed_precision(folds)[:, int(family.intercept) :] / link.information

        roots = np.sqrt(folds.weights)[:, None]
        prior_sds = precision[:, :, None] ** -0.5
        means, deviations = centred(covariates[None], folds.weights)
        left, lengths, right = np.linalg.svd(deviations * roots * prior_sds, full_matrices=False)
        # Of y along each singular direction, the covariates leave this share unexplained.
        unexplained = 1 / (1 + lengths[:, :, None] ** 2)
        slopes = prior_sds * (left @ (lengths[:, :, None] * unexplained * right)) * roots
        intercept = (folds.weights / folds.sizes[:, None])[:, None] - means[:, None] @ slopes
        mean_direction = roots / np.linalg.norm(roots, axis=2, keepdims=True)
        return cls(
            backend=backend,
            problem=problem,
            options=options,
            fits=fits,
            family=family,
            link=link,
            folds=folds,
            size=round(float(folds.sizes[0]), 6),  # so that rounding cannot move a whole n
            basis=np.hstack([mean_direction, np.sqrt(1 - np.sqrt(unexplained)) * right]),
            fixed=np.vstack([np.ones(covariates.shape[1]), covariates]),
            smoother=np.hstack([intercept, slopes]),
            meter=meter,
            effort=effort,
            sent={},
        )

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, some: slice) -> Batch:
        y, slope, shift = self.link.y[some], self.link.slope[some], self.link.shift[some]
        link = self.link._replace(y=y, slope=slope, shift=shift)
        return replace(self, fits=self.fits[some], link=link, sent={})

    @property
    def y(self) -> np.ndarray:
        """(B, F, T, n): what the cells are fitted to."""
        count, _, responses, n = self.link.y.shape
        return np.broadcast_to(self.link.y, (count, len(self.folds), responses, n))

    @property
    def weights(self) -> np.ndarray:
        """(n,): 0 where y was not measured."""
        return self.problem.weights[self.fits[0]]

    @property
    def measured_rows(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def is_big(self) -> bool:
        """Whether it has rows enough for the mixture, which lets the other kinds do less."""
        return self.measured_rows >= constants.FEWEST_MIXTURE_ROWS

    @property
    def joint_ranking_penalty(self) -> float:
        if self.is_big:
            return constants.BIG_JOBS_RANKING_PENALTY
        return constants.JOINT_RANKING_PENALTY

    @property
    def kept_folds(self) -> int:
        """G."""
        return len(self.folds) if self.options.every_fold else 1

    @contextmanager
    def step(self, name: str, times: int = 1) -> Iterator[Batch]:
        """The same batch, under a profiler's range and that step's share of the progress bar."""
        with stage(name), self.meter.part(times * self.effort[name]) as meter:
            yield replace(self, meter=meter, sent={})

    def without_covariates(self, values: np.ndarray) -> np.ndarray:
        """A'A times values (B, F, J, n), or on the first folds alone if they have fewer."""
        folds = values.shape[1]
        roots, basis = np.sqrt(self.folds.weights[:folds, None]), self.basis[:folds]
        values = values * roots
        for _ in range(2):
            values -= (values @ basis.swapaxes(1, 2)) @ basis
        return values * roots

    def as_eta(self, scores: np.ndarray) -> np.ndarray:
        """The linear predictors for scores (B, C, T, rows)."""
        return self.link.slope[:, None, None, None] * scores + self.link.shift[:, None, :, None]

    def fixed_coef(self, fitted: np.ndarray, fold: int) -> np.ndarray:
        """(B, C, T, 1 + c): what completes X's part (B, C, T, n) of a fold's fitted values."""
        smoother = self.smoother[fold].T
        return (self.y[:, fold] @ smoother)[:, None] - fitted @ smoother

    def in_users_units(self, fitted: np.ndarray, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts (B, T) and the covariates' coefficients (B, T, c) of the linear predictor
        whose part from the centred X is `fitted` (B, T, n).
        """
        coef = self.fixed_coef(fitted[:, None], fold)[:, 0] * self.link.slope[:, None, None]
        units = self.folds.units[0]
        covariate_coef = coef[:, :, 1:] * units.covariate_weight
        intercepts = coef[:, :, 0] + self.link.shift - covariate_coef @ units.covariate_mean
        return intercepts, covariate_coef

    def predictions(self, fitted: np.ndarray, fold: int, rows: np.ndarray) -> np.ndarray:
        """(B, C, T, rows): a fold's linear predictors, from X's part (B, C, T, n) of its fits."""
        return self.as_eta(fitted[..., rows] + self.fixed_coef(fitted, fold) @ self.fixed[:, rows])

    def held_out(self, fitted: np.ndarray) -> HeldOut:
        """Of cells with X's part (B, F, C, T, n) of the fitted values."""
        tests = self.folds.tests[1:]
        by_fold = [self.predictions(fitted[:, f], f, test) for f, test in enumerate(tests, 1)]
        mean = np.concatenate(by_fold, axis=3)
        no_spread = np.broadcast_to(0.0, mean[:, :, 0].shape)  # a cell gives only a mean
        cells = Predictive(mean=mean, variance=no_spread, spread=no_spread)
        return HeldOut.of(tests, self.problem.y[self.fits], self.weights, cells)

    def judges(self, held_out: HeldOut) -> np.ndarray:
        """(J, h): the `HeldOut.judges`, and last of all one for each kept fold but the first.

        That has the rows which the fold does not hold out, or all of them if there are no others.
        """
        tests = self.folds.tests[1 : self.kept_folds]
        others = [~np.isin(held_out.rows, test) for test in tests]
        return np.vstack([held_out.judges(), *(rows | ~rows.any() for rows in others)])

    def of_kept_folds(self, by_judge: np.ndarray) -> np.ndarray:
        """(B, G, ...), from values (B, J, ...)."""
        return by_judge[:, np.r_[0, 1 - self.kept_folds : 0]]

    def errors(self, held_out: HeldOut) -> np.ndarray:
        """(B, C, T, h): of the cells' linear predictors."""
        targets = self.as_eta(self.link.y[:, :1, :, held_out.rows])
        errors = held_out.cells.mean - targets
        if self.link.trust.has_wild_rows:
            return errors
        # Without a t law, one row on another scale would decide the stack.
        limit = self.link.trust.largest_error * self.link.slope[:, None, None, None]
        return np.clip(errors, -limit, limit, out=errors)
