"""How much of the default sweep's lead comes from having seen the data.

The prior weight of each kind of cell, the priors' focus and the temper are tuned afresh on seven
sets, from neutral values, and the eighth is predicted. The kinds and their penalties stay.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax
from sklearn.model_selection import KFold

from bench import data
from bench.report import table
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.constants import GRID
from tarp_gpu.method.sweep.fitting import fit_cells
from tarp_gpu.method.sweep.stack import Stack, priors, t_losses
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.sources.arrays import Dense

_PULL = 1e-3  # towards the neutral values

Evidence = tuple[
    np.ndarray, np.ndarray
]  # log likelihoods (S, C), and test errors' products (S, C, C)


def _evidence(name: str, backend_name: str, quick: bool) -> Evidence:
    backend, likelihoods, products, null = open_backend(Options(backend_name)), [], [], []
    for seed, (X, y, X_new, y_new) in enumerate(data.splits(name, 1 if quick else None)):
        # Test rows of weight 0 change nothing, and get a prediction from every cell.
        n, weights = len(y), np.r_[np.ones(len(y)), 0 * y_new]
        splits = [*KFold(5, shuffle=True, random_state=seed).split(X)]
        rows = np.r_[y, 0 * y_new][None, None], weights[None], np.ones(len(weights))
        none, family = np.empty((0, len(weights))), Gaussian(0.02, 0.02)
        problem = Problem(Dense(np.r_[X, X_new]), *rows, none, [splits], family, 100, seed)
        trait = Trait.of(problem, 0, (0.1, 0.4))
        job = partial(fit_cells, backend, [trait], False, lambda cells: cells, Meter.unseen())
        (cells,) = backend.run(job)
        predictions = trait.predictions(cells.fitted())
        held_out = Stack.of(
            trait, predictions, cells.grid, cells.is_dropped, best_only=False
        ).held_out
        likelihoods.append(-n * t_losses(family.losses(held_out), held_out.weights))
        errors = predictions[0, :, 0, n:] - y_new
        products.append(errors @ errors.T / len(y_new))
        null.append(np.mean((y_new - y.mean()) ** 2))
    return np.array(likelihoods), np.array(products) / np.mean(null) / data.best_peer(name)[0]


def _ratio(logs: np.ndarray, evidence: Evidence) -> float:
    """Error over the best peer's, for the logs of 3 x the temper, the focus and the weights."""
    temper, focus, *weights = np.exp(logs)
    grid = [replace(cells, prior_weight=w) for cells, w in zip(GRID, weights, strict=True)]
    shares = softmax(np.log(priors(grid, focus)) + temper / 3 * evidence[0], axis=1)
    return float(np.einsum("si,sij,sj->s", shares, evidence[1], shares).mean())


def _tuned(sets: Sequence[Evidence]) -> np.ndarray:
    def loss(logs: np.ndarray) -> float:
        return sum(np.log(_ratio(logs, each)) for each in sets) + _PULL * logs @ logs

    return minimize(loss, np.zeros(2 + len(GRID)), method="L-BFGS-B", tol=1e-6).x


def _rows(backend: str, quick: bool) -> Iterator[list[object]]:
    names = ["eye", "brain"] if quick else data.REGRESSION_SETS
    sets, ratios = {name: _evidence(name, backend, quick) for name in names}, []
    for name, own in sets.items():
        logs = _tuned([other for other in sets.values() if other is not own])
        ratios.append([_ratio(logs, own), _ratio(0 * logs, own)])
        yield [name, *ratios[-1]]
    yield ["geometric mean", *np.exp(np.log(ratios).mean(axis=0))]


def main(backend: str, quick: bool) -> None:
    if data.ABSENT:
        raise SystemExit(f"This needs the real data: {data.ABSENT}.")
    header = ["left out", "tuned on the others", "not tuned"]
    table("Test error over the best other program's", header, _rows(backend, quick))
