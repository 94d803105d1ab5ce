"""A model's predictive distribution for new rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import Predictive
from tarp_gpu.method.replicates.averaging import EXTRA_MOMENTS, mixture, moments
from tarp_gpu.method.replicates.designs import over_designs, row_spans
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, ensemble_of
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, Source


def ensemble_predictive(
    backend: Backend,
    model: Model[Ensemble],
    source: Source,
    covariates: np.ndarray,
    eta: np.ndarray,  # (T, n)
) -> Predictive:
    """The whole mixture, as one cell whose mean is `eta`."""
    ensemble = ensemble_of(model)
    pieces = []
    for rows in row_spans(backend, ensemble, source.shape[0]):
        averages = _average_moments(backend, model, source, covariates, rows)
        pieces.append(mixture(averages, ensemble.units).mix(model.cell_weights[:, None]))
    return replace(Predictive.joined(pieces), mean=eta[None])


class _Term(NamedTuple):
    """One posterior's part in the average."""

    settings: np.ndarray  # (C,)
    moments: np.ndarray  # (C, T + 2, h)


def _average_moments(
    backend: Backend, model: Model[Ensemble], source: Source, covariates: np.ndarray, rows: slice
) -> np.ndarray:
    """(C, T + 2, h): for each setting, the average of its replicates' `moments` in these rows."""
    n_replicates = ensemble_of(model).n_replicates

    def terms_of(batch: Batch, design: Array) -> list[_Term]:
        forecasts = [posterior.predict(backend, design, None) for posterior in batch.posteriors]
        forecasts = to_host(backend, forecasts)
        share = batch.copies / n_replicates
        return [
            _Term(settings=posterior.cells, moments=share * moments(forecast).sum(axis=0))
            for posterior, forecast in zip(batch.posteriors, forecasts, strict=True)
        ]

    n_moments = len(model.linear.coef) + EXTRA_MOMENTS
    averages = np.zeros((len(model.cell_weights), n_moments, rows.stop - rows.start))
    for terms in over_designs(backend, model, source, covariates, rows, terms_of):
        for term in terms:
            averages[term.settings] += term.moments
    return averages
