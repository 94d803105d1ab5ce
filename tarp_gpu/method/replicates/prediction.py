"""A model's mean, features and predictive distribution for new rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tarp_gpu.backends.base import Backend, Result
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.linear_predictor import linear_predictor as linear_predictor  # moved: there
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import Predictive
from tarp_gpu.method.replicates.averaging import mixture, moments
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble
from tarp_gpu.method.replicates.projection import apply_basis, with_fixed
from tarp_gpu.runtime.tiles import Columns, hold_if_small
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, Source, split


def predictives(
    backend: Backend,
    models: Sequence[Model],
    source: Source,
    covariates: np.ndarray,
    eta: np.ndarray,  # (traits, T, n)
) -> list[Predictive]:
    """Each trait's whole mixture, as one cell whose mean is its `eta`."""
    source = shared_columns(backend, models, source)
    return [_predictive(backend, *own, source, covariates) for own in zip(models, eta, strict=True)]


def shared_columns(backend: Backend, models: Sequence[Model], source: Source) -> Source:
    """The source, read only once if several traits need it."""
    return hold_if_small(backend, source) if sum(bool(m.ensemble) for m in models) > 1 else source


def _predictive(
    backend: Backend, model: Model, eta: np.ndarray, source: Source, covariates: np.ndarray
) -> Predictive:
    ensemble = model.ensemble
    if ensemble is None:
        spread = np.full((1, source.shape[0]), model.spread)
        return Predictive(eta[None], spread**2, spread)

    def forecast(batch: Batch, design: Array) -> list[tuple[np.ndarray, np.ndarray]]:
        found = to_host(backend, [each.predict(backend, design, None) for each in batch.posteriors])
        share = batch.copies / ensemble.n_replicates
        pairs = zip(batch.posteriors, found, strict=True)
        return [(each.cells, share * moments(own).sum(axis=0)) for each, own in pairs]

    pieces = []
    for rows in row_spans(backend, ensemble, source.shape[0]):
        averages = np.zeros((len(model.cell_weights), len(eta) + 2, rows.stop - rows.start))
        for found in over_designs(backend, model, source, covariates, rows, forecast):
            for cells, terms in found:
                averages[cells] += terms
        pieces.append(mixture(averages, ensemble.units).mix(model.cell_weights))
    return replace(Predictive.joined(pieces), mean=eta[None])


def row_spans(backend: Backend, ensemble: Ensemble, n: int) -> list[slice]:
    """As many new rows at a time as the budget holds."""
    return split(n, backend.budget // (8 * max(map(_row_bytes, ensemble.batches))))


def over_designs(
    backend: Backend,
    model: Model,
    source: Source,
    covariates: np.ndarray,
    rows: slice,
    task: Callable[[Batch, Array], Result],
) -> Iterator[Result]:
    """`task(batch, design)` for each batch, where the design is (B, c + M, h) for these rows."""
    ensemble, linear = model.ensemble, model.linear
    assert ensemble is not None
    if rows.stop - rows.start < source.shape[0]:
        source = source.rows(rows)
    units = {"mean": linear.mean[None], "weight": ensemble.weight[None]}
    x = Columns(backend, source.subset(linear.columns), linear.columns, **units)
    fixed, old, training = ensemble.units.fixed(covariates[:, rows])[None], ensemble.training, None
    if old is not None:
        units = {"mean": old.mean[None], "weight": old.weight[None]}
        training = Columns(backend, old.unchanged(backend), linear.columns, **units)

    def design(fixed: np.ndarray, batch: Batch, features: Array) -> Array:
        basis = None if batch.basis is None else backend.asarray(batch.basis)
        return with_fixed(backend, fixed, batch.replicates.folds, apply_basis(features, basis))

    def finish(batch: Batch, features: Array, old_features: Array) -> Result:
        if old is not None and old.fixed is not None and old.row_weights is not None:
            batch = _refactored(
                backend, batch, design(old.fixed[None], batch, old_features), old.row_weights
            )
        return task(batch, design(fixed, batch, features))

    refits = old is not None and old.fixed is not None
    n = max(source.shape[0], old.source.shape[0] if old is not None and refits else 0)
    for group in group_by(ensemble.batches, lambda batch: (id(batch.bits), batch.projection.name)):
        projection, bits = group[0].projection, backend.asarray(group[0].bits)
        partner = training if projection.needs_rows else None
        for span in split(len(group), backend.budget // (3 * n * max(map(_row_bytes, group)))):
            features_of = partial(projection.features, bits=bits, training=partner)
            batches = [batch.replicates for batch in group[span]]
            with stage("project"):
                new = features_of(x, batches=batches)
                before = features_of(training, batches=batches) if training and refits else new
            items = zip(group[span], new, before, strict=True)
            yield from backend.map(lambda item: finish(*item), items)


def _refactored(backend: Backend, batch: Batch, design: Array, weights: np.ndarray) -> Batch:
    posteriors = [each for each in batch.posteriors if isinstance(each, GaussianPosterior)]
    whole = [
        each.refactored(backend, design, batch.replicates, weights[None]) for each in posteriors
    ]
    return replace(batch, posteriors=list(whole))


def _row_bytes(batch: Batch) -> int:
    features = batch.replicates.order if batch.basis is None else max(batch.basis.shape[1:])
    return 8 * len(batch.replicates) * features
