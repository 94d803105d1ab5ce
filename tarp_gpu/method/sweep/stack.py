"""One trait of the default sweep: its cells' predictions, their weights, and the one model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.method import stacking
from tarp_gpu.method.model import Linear, Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.problem import Folds, Problem
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep import cells
from tarp_gpu.method.sweep.links import Link
from tarp_gpu.method.sweep.paper_cell import paper_cell
from tarp_gpu.method.sweep.ridge import Targets
from tarp_gpu.method.sweep.shortlisted import Fits, weighted_cells
from tarp_gpu.method.sweep.survey import Shortlist, Survey, probes_of

_REPLICATES, _FOLD_REPLICATES, _MOST_DIMENSIONS = 32, 10, 200  # of the "rp" cell


class Stack:
    def __init__(
        self, problem: Problem, number: int, psi: tuple[float, float], best_only: bool
    ) -> None:
        assert problem.family is not None
        self.family, self.best_only, self.seed = problem.family, best_only, problem.seed
        self.number, self.weights, self.y = number, problem.weights[number], problem.y[number]
        problem = replace(problem, n_replicates=min(problem.n_replicates, _REPLICATES))
        counts = [min(problem.n_replicates, _FOLD_REPLICATES)] * len(problem.y)
        self.folds = folds = Folds.of(problem, range(number, number + 1), counts)
        self.link, covariates = Link.of(self.family, folds), slice(int(self.family.intercept), None)
        precision = self.family.fixed_precision(folds)[:, covariates] / self.link.information
        self.targets = Targets.of(folds.y[0], folds.weights, folds.fixed[0, covariates], precision)

        paper, p = Setting("rp", None, "correlation", None, psi, 1.0), problem.source.shape[1]
        low, high = (
            min(int(m[0]), _MOST_DIMENSIONS) for m in paper.dimension_range(folds.sizes, p)
        )
        self.paper = replace(paper, delta=paper.deltas(folds.sizes, p)[0], dimension=(low, high))
        self.fitted: list[np.ndarray] = []  # X's part (F, C, T, n), for the cells so far

    def surveyed(self, survey: Survey, rows: int) -> np.ndarray:
        """Fit the cells that keep every column, and give the probes for the second pass.

        The other cells cannot change these cells' weights against each other. So one mixture of
        them, and one vector of p coefficients, is enough.
        """
        solutions, fitted = survey.solve(rows, self.targets)
        self.fitted.append(fitted)
        held_out = self.held_out()
        return probes_of(solutions, self._rule(held_out, cells.SURVEYED)(held_out.weights > 0))

    def finished(
        self, survey: Survey, rows: int, coef: np.ndarray, shortlist: Shortlist
    ) -> tuple[Model, list[Setting]]:
        """Fit the screened cells, and stack them with the surveyed ones' `coef` (T, p)."""
        backend, x = survey.backend, survey.standard(rows, shortlist.union)
        kinds = weighted_cells(backend, x, shortlist, self.targets)
        drawing = self.folds, self.paper, self.seed
        kinds.append(paper_cell(backend, x, shortlist, self.targets, *drawing))
        self.fitted += [kind.fitted for kind in kinds]

        held_out = self.held_out()
        rule = self._rule(held_out, cells.KINDS)
        weights, varies = rule(held_out.weights > 0), survey.weight[rows] > 0
        first, *shares = np.split(weights, np.cumsum([own.shape[1] for own in self.fitted[:-1]]))
        coef, q = coef * first.sum(), varies * first.sum()
        for kind, own in zip(kinds, shares, strict=True):
            columns = shortlist.union[kind.positions]
            coef[:, columns] += np.tensordot(own, kind.coef, 1)
            q[columns] += own.sum() * kind.probabilities * varies[columns]

        settings = self._settings(int(varies.sum()), kinds)
        model = Model(
            self._linear(coef, weights, survey.mean[rows], survey.weight[rows]),
            None,
            weights,
            np.minimum(q, 1),
            float(settings[int(weights.argmax())].deltas(self.folds.sizes[:1], len(q))[0]),
            stacking.fold_means(self.family.losses(held_out, calibrated=True), held_out),
            self.family.df(self.targets.size),
        )
        return self.family.calibrate(model, stacking.honest_stack(rule, held_out)), settings

    def predictions(self) -> np.ndarray:
        """(F, C, T, n): the linear predictors of the cells so far, for every row."""
        return self.link(self.targets.predictions(np.concatenate(self.fitted, axis=1)))

    def held_out(self) -> HeldOut:
        pairs = zip(self.predictions(), self.folds.tests, strict=True)
        mean = np.concatenate([own[..., test] for own, test in pairs], axis=2)
        unknown = np.zeros((len(mean), mean.shape[2]))
        cells = Predictive(mean, unknown, unknown)
        return HeldOut.of(self.folds.tests[1:], self.y, self.weights, cells)

    def _rule(self, held_out: HeldOut, kinds: tuple[cells.Kind, ...]) -> stacking.Rule:
        if self.best_only:
            return stacking.best_cell(self.family.losses(held_out, calibrated=True), held_out)
        errors = held_out.cells.mean - self.link(self.targets.y[:, held_out.rows])
        priors = cells.priors(kinds, self.link.focus)
        return stacking.robust((errors**2).sum(axis=1), held_out, priors, self.link.temper)

    def _linear(
        self, coef: np.ndarray, weights: np.ndarray, mean: np.ndarray, weight: np.ndarray
    ) -> Linear:
        """From the stack's coefficients (T, p) for the standardised columns."""
        fitted = np.tensordot(weights, np.concatenate([own[0] for own in self.fitted]), 1)
        fixed = np.concatenate(self.targets[:1].fixed_part(fitted[None, None]), axis=3)[0, 0]
        plain = replace(
            self.folds.units[0], y_mean=np.zeros(()), y_scale=np.ones(()), intercept=True
        )
        kept = np.flatnonzero(weight)
        linear = Linear.of(coef[:, kept], fixed, kept, mean[kept], weight[kept], plain, len(mean))
        return linear.rescaled(self.link.slope, self.link.shift[:, 0])

    def _settings(self, varying: int, fits: Sequence[Fits]) -> list[Setting]:
        """The single setting that is nearest to each cell."""
        n, settings = math.ceil(self.targets.size), []
        kept = [varying] * len(cells.SURVEYED) + [own.probabilities.sum() for own in fits]
        for kind, count in zip(cells.KINDS[:-1], kept, strict=False):
            m = math.ceil(n**0.5) if kind is cells.LEADING else n
            law = "pcr", kind.delta, kind.screening, (m, m), self.paper.psi
            settings += [Setting(*law, self.link.prior_scale(p, count)) for p in kind.penalties]
        return [*settings, replace(self.paper, delta=None)]
