"""Measures of performance, whether the predictions are out of fold or for a new cohort.

Each takes values (h,) and M sets of weights (M, h), and gives (M,). It is NaN where it has no
value.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.method.families.cox import RiskSets
from tarp_gpu.method.families.exponential import ExponentialFamily
from tarp_gpu.method.newton import minimise

_PRECISION = 1e-6  # of a prior that only keeps a slope finite when the classes are separated
_TOLERANCE = 1e-6


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return ratio(weights @ values, weights.sum(axis=1))


def covariance(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    a, b = a - np.median(a), b - np.median(b)  # so that a large mean costs no digits
    return mean(a * b, weights) - mean(a, weights) * mean(b, weights)


def correlation(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sds = [np.sqrt(covariance(x, x, weights).clip(0)) for x in (a, b)]
    return ratio(covariance(a, b, weights), sds[0] * sds[1])


def auc(is_case: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    cases, controls = (_by_value(scores, weights * kind) for kind in (is_case, ~is_case))
    beaten = np.cumsum(controls, axis=1) - controls / 2
    return ratio((cases * beaten).sum(axis=1), cases.sum(axis=1) * controls.sum(axis=1))


def calibration(
    family: ExponentialFamily, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, of_slope: bool
) -> np.ndarray:
    """The slope of y on eta, beside an intercept. Or the intercept, with the slope held at 1."""
    design = np.array([np.ones(len(y)), eta - np.median(eta)])[: 1 + of_slope]
    squares = (design[:, None] * design).reshape(-1, len(y))

    def objective(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fitted = eta + coef @ design
        loss = (weights * (family.cumulant(np, fitted) - y * fitted)).sum(axis=1)
        return loss + _PRECISION * (coef**2).sum(axis=1) / 2, loss, fitted

    def newton_step(coef: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        expected, variance = family.moments(np, fitted)
        gradient = (weights * (y - expected)) @ design.T - _PRECISION * coef
        curvature = ((weights * variance) @ squares.T).reshape(-1, len(design), len(design))
        return (np.linalg.pinv(curvature + _PRECISION * np.eye(len(design))) @ gradient[..., None])[
            ..., 0
        ]

    coef, _ = minimise(objective, newton_step, np.zeros((len(weights), len(design))), _TOLERANCE)
    is_known = (
        (weights @ y > 0) & (covariance(y, y, weights) > 0) & (np.ptp(eta) > 0 or not of_slope)
    )
    return np.where(is_known, coef[:, -1] + of_slope, np.nan)


def hazard_slope(risk_sets: RiskSets, eta: np.ndarray) -> np.ndarray:
    """Cox's coefficient of eta. The risk sets have the weights."""
    observed = risk_sets.weights * risk_sets.events

    def objective(slope: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        loss = (risk_sets.weights * risk_sets.losses(slope * eta)).sum(axis=1)
        return loss + _PRECISION * slope[:, 0] ** 2 / 2, loss, risk_sets.risks(slope * eta)

    def newton_step(slope: np.ndarray, risks: np.ndarray) -> np.ndarray:
        total, first, second = (risk_sets.at_risk(risks * eta**power) for power in range(3))
        score = (observed * (eta - first / total)).sum(axis=1, keepdims=True)
        variances = (second / total - (first / total) ** 2).clip(0)
        information = (observed * variances).sum(axis=1, keepdims=True)
        return (score - _PRECISION * slope) / (information + _PRECISION)

    return minimise(objective, newton_step, np.zeros((len(observed), 1)), _TOLERANCE)[0][:, 0]


def kaplan_meier(
    times: np.ndarray,
    events: np.ndarray,
    weights: np.ndarray,
    at: np.ndarray,
    reverse: bool = False,
) -> np.ndarray:
    """(M, len(at)): the share without an event. In `reverse`, the share that is still followed."""
    leaving, failing = _by_value(times, weights), _by_value(times, weights * events)
    at_risk = np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
    hazards = ratio(leaving - failing, at_risk - failing) if reverse else ratio(failing, at_risk)
    steps = np.cumprod(1 - np.nan_to_num(hazards), axis=1)
    places = np.searchsorted(np.unique(times), at, side="right")
    return np.hstack([np.ones((len(steps), 1)), steps])[:, places]


def brier(
    times: np.ndarray, events: np.ndarray, survival: np.ndarray, at: float, weights: np.ndarray
) -> np.ndarray:
    """Of the chances of no event by a time. Those whose fate is known stand for the censored."""
    followed = kaplan_meier(times, events, weights, np.minimum(times, at), reverse=True)
    errors = np.where(times > at, 1 - survival, survival * events) ** 2
    return ratio(np.nan_to_num(ratio(weights, followed)) @ errors, weights.sum(axis=1))


def _by_value(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(M, distinct values): the weights' sums, in increasing order of the values."""
    order = np.argsort(values, kind="stable")
    return np.add.reduceat(
        weights[:, order], np.unique(values[order], return_index=True)[1], axis=1
    )
