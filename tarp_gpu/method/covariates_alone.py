"""The model of the covariates alone, which the features have to beat."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from tarp_gpu.method.families.cox import RiskSets
from tarp_gpu.method.families.logistic import Logistic
from tarp_gpu.method.families.poisson import Poisson
from tarp_gpu.method.families.survival import Survival
from tarp_gpu.method.family import WIDE_PRECISION
from tarp_gpu.method.model import CovariatesAlone, Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.standardising import mean_and_scale, reciprocal

# Of a log odds, rate or hazard ratio for one sd of a covariate. It keeps that of a level without
# events finite, and hardly shrinks the others.
_PRECISION = 1 / 4
_HALF_A_ROW = 0.5  # stands in for a class or a count that a fold's training rows lack


def with_covariates_alone(problem: Problem, trait: int, model: Model) -> Model:
    """The better of an ordinary regression on the same folds, and a sweep's own cell without X.

    For classes those differ, and the features must not get the credit for that.
    """
    family, own = problem.family, model.covariates_alone
    if family is None or not len(problem.covariates) or (own and not family.intercept):
        return model
    weights, splits = problem.weights[trait], problem.splits[trait]
    (mean,), (sd,) = mean_and_scale(problem.covariates[None], weights[None])
    standard = (problem.covariates.T - mean) * reciprocal(sd)

    def fitted_on(rows: np.ndarray) -> CovariatesAlone:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # near enough, for a comparison
            intercept, coef = _regress(problem, trait, standard[rows], rows)
        coef = coef * reciprocal(sd)
        return CovariatesAlone(intercept - coef @ mean, coef)

    plain = fitted_on(np.flatnonzero(weights))
    if splits:
        tests = [test for _, test in splits]
        eta = np.hstack(
            [fitted_on(train).eta(problem.covariates[:, test]) for train, test in splits]
        )
        cells = Predictive(eta[None, None], *np.zeros((2, 1, 1, eta.shape[1])))
        held_out = HeldOut.of(tests, problem.y[[trait]], weights, cells)
        losses = family.losses(held_out)[0, 0]
        if isinstance(family, Survival):  # whose cells leave the covariates to it
            losses = family.of_held_out(held_out).losses(eta[0])
        plain = plain._replace(
            loss=float(held_out.average(losses)), out_of_fold=held_out.by_row(eta)
        )
    return model if own and own.loss < plain.loss else replace(model, covariates_alone=plain)


def _regress(
    problem: Problem, trait: int, z: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The intercepts (T,) and the coefficients (T, c), from those rows' covariates z."""
    family, y, weights = problem.family, problem.y[trait][:, rows], problem.weights[trait, rows]
    count, size = z.shape[1], weights.sum()
    if isinstance(family, Survival):
        risk_sets = RiskSets(family.times[rows], y[0], weights)
        return np.zeros(1), risk_sets.fit(z.T, np.zeros(count), np.full(count, _PRECISION))[None]

    if isinstance(family, Poisson):
        if not y.any():
            return np.log([_HALF_A_ROW / size]), np.zeros((1, count))
        fit = PoissonRegressor(alpha=_PRECISION / size, solver="newton-cholesky")
        fit.fit(z, y[0], weights)
        return np.array([fit.intercept_]), fit.coef_[None]

    if isinstance(family, Logistic):
        codes = y[0].astype(np.intp) if len(y) == 1 else y.argmax(axis=0)
        terms = np.zeros((max(len(y), 2), 1 + count))
        present = np.unique(codes)
        terms[np.setdiff1d(np.arange(len(terms)), present), 0] = np.log(_HALF_A_ROW / size)
        if len(present) > 1:
            fit = LogisticRegression(C=1 / _PRECISION).fit(z, codes, weights)
            terms[present[-len(fit.coef_) :]] = np.c_[fit.intercept_, fit.coef_]
        terms = np.diff(terms, axis=0) if len(y) == 1 else terms
        return terms[:, 0], terms[:, 1:]

    design = np.c_[np.ones(len(z)), z]
    precision = np.diag([0, *[WIDE_PRECISION] * count])
    terms = np.linalg.solve((design.T * weights) @ design + precision, design.T @ (weights * y[0]))
    return terms[:1], terms[None, 1:]
