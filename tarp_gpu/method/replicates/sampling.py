"""Joint draws of new responses from a Gaussian ensemble's mixture of t distributions.

Each draw picks a setting and a replicate, which is a component of the mixture. From that
component's posterior it then takes sigma^2, theta and the noise.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.designs import over_designs, row_spans
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, ensemble_of
from tarp_gpu.sources.base import Array, Source


def fill_with_draws(
    backend: Backend,
    model: Model[Ensemble],
    source: Source,
    covariates: np.ndarray,
    seed: int,
    draws: np.ndarray,  # (n, count)
) -> None:
    _Sampler(backend, model, seed, draws).fill(source, covariates)


class _Component(NamedTuple):
    """One replicate under one setting, and the draws that picked it."""

    replicate: int  # its place in the batch
    setting: int  # its place in the posterior
    draws: np.ndarray


class _Sampler:
    """Fills one trait's `draws` (n, count)."""

    def __init__(
        self, backend: Backend, model: Model[Ensemble], seed: int, draws: np.ndarray
    ) -> None:
        self.backend = backend
        self.model = model
        self.ensemble = ensemble_of(model)
        self.seed = seed
        self.draws = draws

        count = draws.shape[1]
        generator = np.random.default_rng(seed)
        weights = model.cell_weights
        self.picked_settings: Array = generator.choice(len(weights), size=count, p=weights)
        self.picked_replicates = generator.integers(self.ensemble.n_replicates, size=count)

    def fill(self, source: Source, covariates: np.ndarray) -> None:
        for rows in row_spans(self.backend, self.ensemble, len(self.draws)):
            task = partial(self._fill_batch, rows)
            list(over_designs(self.backend, self.model, source, covariates, rows, task))
        self.draws *= self.ensemble.units.y_scale
        self.draws += self.ensemble.units.y_mean

    def _fill_batch(self, rows: slice, batch: Batch, design: Array) -> None:
        backend = self.backend
        for posterior in batch.posteriors:
            assert isinstance(posterior, GaussianPosterior)
            components = self._components(batch, posterior)
            if not components:
                continue
            factor = backend.asarray(posterior.factor)
            sides = design[:, : posterior.order]
            (whitened_design,) = backend.download([backend.solve_triangular(factor, sides)])
            for component in components:
                self._fill_component(rows, batch, posterior, component, whitened_design)

    def _components(self, batch: Batch, posterior: GaussianPosterior) -> list[_Component]:
        """Those of a posterior that any draw has picked."""
        components = []
        picked_slots = self.picked_replicates // batch.copies
        for replicate, slot in enumerate(batch.replicates.slots):
            draws = np.flatnonzero(picked_slots == slot)
            their_settings = self.picked_settings[draws]
            for setting in np.flatnonzero(np.isin(posterior.cells, their_settings)).tolist():
                of_setting = draws[their_settings == posterior.cells[setting]]
                components.append(_Component(replicate, setting, of_setting))
        return components

    def _fill_component(
        self,
        rows: slice,
        batch: Batch,
        posterior: GaussianPosterior,
        component: _Component,
        whitened_design: np.ndarray,  # (B, M, h): L^-1 times the design of these rows
    ) -> None:
        replicate, setting, draws = component
        cut = posterior.cuts[replicate, setting]
        # A stream of its own gives a component the same sigma and theta in any batch and any rows.
        stream = [self.seed, posterior.cells[setting], batch.replicates.slots[replicate]]
        generator = np.random.default_rng(stream)

        gamma = generator.gamma(posterior.noise_shape[replicate], size=len(draws))
        sigma = np.sqrt(posterior.noise_rate[replicate, setting] / gamma)
        # L' theta is normal about w, with the sd sigma in every direction.
        centre = posterior.whitened[replicate, :cut, None]
        whitened_theta = centre + sigma * generator.standard_normal((cut, len(draws)))
        if rows.start == 0:  # the noise of all rows is drawn at once
            self.draws[:, draws] = sigma * generator.standard_normal((len(self.draws), len(draws)))
        self.draws[rows, draws] += whitened_design[replicate, :cut].T @ whitened_theta
