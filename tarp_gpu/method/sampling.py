"""Joint draws of new responses from a Gaussian ensemble's mixture of t distributions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.ensemble import Ensemble, Part, over_designs
from tarp_gpu.method.gaussian import GaussianPosterior
from tarp_gpu.sources.base import Array, Source


def sample(
    backend: Backend,
    ensemble: Ensemble,
    source: Source,
    covariates: np.ndarray,
    count: int,
    seed: int,
) -> np.ndarray:
    """(n, count) draws. Each picks a cell and a replicate, then sigma^2, theta and the noise."""
    generator = np.random.default_rng(seed)
    cells = generator.choice(len(ensemble.weights), size=count, p=ensemble.weights)
    replicates = generator.integers(ensemble.n_replicates, size=count)
    draws = np.empty((source.shape[0], count))

    def components(part: Part, design: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for member in part.members:
            posterior = member.posterior
            assert isinstance(posterior, GaussianPosterior)
            factor = backend.asarray(posterior.factor)
            v = backend.to_host(backend.solve_triangular(factor, design[:, : member.order]))
            for (b, c), cut in np.ndenumerate(posterior.cuts):
                cell, replicate = member.cells[c], part.batch.replicates[b]
                which = np.flatnonzero((cells == cell) & (replicates // part.copies == replicate))
                if len(which) == 0:
                    continue
                # Its own stream makes a component's draws independent of the batching.
                own = np.random.default_rng([seed, cell, replicate])
                precision = own.gamma(posterior.noise_shape, size=len(which))
                sigma = np.sqrt(posterior.noise_rate[b, c] / precision)
                noise = v[b, :cut].T @ own.standard_normal((cut, len(which)))
                noise += own.standard_normal(noise.shape)
                yield which, (posterior.whitened[b, :cut] @ v[b, :cut])[:, None] + sigma * noise

    for found in over_designs(backend, ensemble, source, covariates, lambda *a: [*components(*a)]):
        for which, values in found:
            draws[:, which] = values
    return draws * ensemble.units.y_scale + ensemble.units.y_mean
