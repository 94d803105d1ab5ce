"""How much of the default sweep's lead comes from having seen the data.

The stack's constants are tuned afresh, from neutral values, on all sets but one, and that one is
predicted. They are each kind's prior weight, the focus, the temper and the rows for mixing. The
kinds, their penalties and the kernels' rates stay.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.model_selection import KFold

from bench import data
from bench.report import table
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.method import constants
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.fitting import fit_sweep
from tarp_gpu.method.sweep.stack import Stack, weigh
from tarp_gpu.sources.arrays import Dense

_GRID = list(constants.GRID.values())
_NEUTRAL_TRUST = np.array([1 / 3, 1, 100])  # the temper, the focus and the rows for mixing
_PULL = 1e-3  # of the logs, towards the neutral values
_HELD_SDS = 20  # as `predict` holds a wild value
_STEPS = 12  # of L-BFGS, after which the third digit no longer moves


class Evidence(NamedTuple):
    """Every cell, on one split."""

    held_out: HeldOut
    errors: np.ndarray  # (1, C, 1, h) of those rows
    is_dropped: np.ndarray
    products: np.ndarray  # (C, C): of the test errors
    null_error: float


def _evidence(split: data.Split, seed: int, backend_name: str) -> Evidence:
    """Test rows of weight 0 change nothing, and get a prediction from every cell."""
    X, y, X_new, y_new = split
    reach = _HELD_SDS * X.std(axis=0, ddof=1)
    X_new = np.clip(X_new, X.mean(axis=0) - reach, X.mean(axis=0) + reach)
    weights = np.r_[np.ones(len(y)), np.zeros(len(y_new))]
    problem = Problem(
        source=Dense(np.r_[X, X_new]),
        y=np.r_[y, np.zeros(len(y_new))][None, None],
        weights=weights[None],
        row_weights=np.ones(len(weights)),
        covariates=np.empty((0, len(weights))),
        splits=[list(KFold(5, shuffle=True, random_state=seed).split(X))],
        family=Gaussian(0.02, 0.02),
        n_replicates=100,
        seed=seed,
    )

    def finish(stack: Stack) -> list[Evidence]:
        fitted = np.hstack([fits.fitted[:, 0] for fits in stack.cells.values()])
        errors = stack.batch.predictions(fitted, 0, np.flatnonzero(weights == 0))[0, :, 0] - y_new
        evidence = Evidence(
            held_out=stack.held_out,
            errors=stack.batch.errors(stack.held_out),
            is_dropped=np.hstack([fits.is_dropped for fits in stack.cells.values()]),
            products=errors @ errors.T / len(y_new),
            null_error=np.mean((y_new - y.mean()) ** 2),
        )
        return [evidence]

    backend = open_backend(Options(backend_name))
    return backend.run(lambda: fit_sweep(backend, problem, SweepOptions(nonlinear=True), finish))[0]


def _errors(logs: np.ndarray, splits: Sequence[Evidence]) -> np.ndarray:
    """The default's and the nonlinear one's, over the mean's. `logs` are relative to neutral."""
    temper, focus, mixing_rows = _NEUTRAL_TRUST * np.exp(logs[:3])
    trust = replace(
        constants.TRUST_FOR_NUMBERS, temper=temper, focus=focus, mixing_rows=mixing_rows
    )
    grid = [
        replace(cells, prior_weight=weight)
        for cells, weight in zip(_GRID, np.exp(logs[3:]), strict=True)
    ]
    errors = np.zeros(2)
    for split in splits:
        judges = split.held_out.judges()[:1]
        whole, linear = weigh(split.errors, split.held_out, judges, grid, split.is_dropped, trust)[
            :, 0, 0
        ]
        errors += [weights @ split.products @ weights for weights in (linear, whole)]
    return errors / sum(split.null_error for split in splits)


def _tuned(sets: Sequence[Sequence[Evidence]]) -> np.ndarray:
    def loss(logs: np.ndarray) -> float:
        return sum(np.log(_errors(logs, splits)).mean() for splits in sets) + _PULL * logs @ logs

    start = np.zeros(len(_NEUTRAL_TRUST) + len(_GRID))
    return minimize(loss, start, method="L-BFGS-B", options={"maxiter": _STEPS, "eps": 1e-4}).x


def _rows(backend: str, quick: bool) -> Iterator[list[object]]:
    sets = {}
    for name in ["eye", "brain"] if quick else data.REGRESSION_SETS:
        splits = enumerate(data.splits(name, 1 if quick else None))
        sets[name] = [_evidence(split, seed, backend) for seed, split in splits]

    ratios = []
    for name, splits in sets.items():
        logs = _tuned([others for others in sets.values() if others is not splits])
        peers = np.array([data.best_peer(name, nonlinear)[0] for nonlinear in (False, True)])
        ratios.append([*_errors(logs, splits) / peers, *_errors(0 * logs, splits) / peers])
        yield [name, *ratios[-1]]
    yield ["geometric mean", *np.exp(np.log(ratios).mean(axis=0))]
    yield ["worst", *np.max(ratios, axis=0)]


def main(backend: str, quick: bool) -> None:
    if data.ABSENT:
        raise SystemExit(f"This needs the real data: {data.ABSENT}.")
    header = ["left out", "default", "nonlinear", "default, not tuned", "nonlinear, not tuned"]
    table("Test error over the best other program's", header, _rows(backend, quick))
