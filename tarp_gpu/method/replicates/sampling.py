"""Joint draws of new responses from a Gaussian ensemble's mixture of t distributions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.ensemble import Batch
from tarp_gpu.method.replicates.prediction import over_designs, row_spans, shared_columns
from tarp_gpu.runtime.limits import require_memory
from tarp_gpu.sources.base import Array, Source


def sample(
    backend: Backend,
    models: Sequence[Model],
    source: Source,
    covariates: np.ndarray,
    eta: np.ndarray,  # (traits, 1, n)
    count: int,
    seed: int,
) -> np.ndarray:
    """(traits, n, count). The traits are independent of each other."""
    shape, source = (len(models), source.shape[0], count), shared_columns(backend, models, source)
    reason = f"{count:,} draws for {shape[0] * shape[1]:,} responses need"
    require_memory(8 * math.prod(shape), reason, "a smaller n_samples, or fewer rows at a time")
    draws = np.empty(shape)
    seeds = [
        seed,
        *np.random.SeedSequence(seed).generate_state(len(models) - 1, np.uint64).tolist(),
    ]
    for t, model in enumerate(models):
        _sample(backend, model, source, covariates, eta[t], seeds[t], draws[t])
    return draws


def _sample(
    backend: Backend,
    model: Model,
    source: Source,
    covariates: np.ndarray,
    eta: np.ndarray,
    seed: int,
    draws: np.ndarray,
) -> None:
    """Fill `draws` (n, count). Each picks a cell and a replicate, then sigma^2, theta and noise."""
    generator, ensemble, (n, count) = np.random.default_rng(seed), model.ensemble, draws.shape
    if ensemble is None:
        assert model.spread is not None
        for row, mean in zip(draws, eta[0], strict=True):
            row[:] = mean + model.spread * generator.standard_normal(count)
        return
    cells: Array = generator.choice(len(model.cell_weights), size=count, p=model.cell_weights)
    replicates = generator.integers(ensemble.n_replicates, size=count)

    def components(batch: Batch) -> Iterator[tuple[GaussianPosterior, int, int, np.ndarray]]:
        for posterior in batch.posteriors:
            assert isinstance(posterior, GaussianPosterior)
            for b, number in enumerate(batch.replicates.slots):
                own = np.flatnonzero(replicates // batch.copies == number)
                for c in np.flatnonzero(np.isin(posterior.cells, cells[own])).tolist():
                    yield posterior, b, c, own[cells[own] == posterior.cells[c]]

    def fill(rows: slice, batch: Batch, design: Array) -> None:
        solved: dict[int, np.ndarray] = {}
        for posterior, b, c, which in components(batch):
            if id(posterior) not in solved:
                factor, sides = backend.asarray(posterior.factor), design[:, : posterior.order]
                solved = {
                    id(posterior): backend.download([backend.solve_triangular(factor, sides)])[0]
                }
            cut = posterior.cuts[b, c]
            # Its own stream makes a component's draws independent of the batching.
            own = np.random.default_rng([seed, posterior.cells[c], batch.replicates.slots[b]])
            precision = own.gamma(posterior.noise_shape[b], size=len(which))
            sigma = np.sqrt(posterior.noise_rate[b, c] / precision)
            theta = posterior.whitened[b, :cut, None] + sigma * own.standard_normal(
                (cut, len(which))
            )
            if rows.start == 0:
                draws[:, which] = sigma * own.standard_normal((n, len(which)))
            draws[rows, which] += solved[id(posterior)][b, :cut].T @ theta

    for rows in row_spans(backend, ensemble, n):
        list(over_designs(backend, model, source, covariates, rows, partial(fill, rows)))
    draws *= ensemble.units.y_scale
    draws += ensemble.units.y_mean
