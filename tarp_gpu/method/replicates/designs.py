"""The designs of a fitted model's replicates for new rows, a few batches at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend, Result
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.grouping import group_by
from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, TrainingRows, ensemble_of
from tarp_gpu.method.replicates.posterior import Posterior
from tarp_gpu.method.replicates.projection import design_of
from tarp_gpu.runtime.memory.replicates import batches_at_once, new_rows_at_once
from tarp_gpu.runtime.tiles import Columns, hold_if_small
from tarp_gpu.sources.base import Array, Source, split


def shared_columns(backend: Backend, models: Sequence[Model[Ensemble]], source: Source) -> Source:
    """The source of new rows, read only once if several traits will project it."""
    n_ensembles = sum(model.ensemble is not None for model in models)
    return hold_if_small(backend, source) if n_ensembles > 1 else source


def row_spans(backend: Backend, ensemble: Ensemble, n: int) -> list[slice]:
    """As many of n new rows at a time as the budget holds."""
    return split(n, new_rows_at_once(backend.budget, _most_features(ensemble.batches)))


def over_designs(
    backend: Backend,
    model: Model[Ensemble],
    source: Source,
    covariates: np.ndarray,
    rows: slice,
    task: Callable[[Batch, Array], Result],
) -> Iterator[Result]:
    """`task(batch, design)` for each batch, where the design is (B, c + M, h) for these rows.

    The batch that the task gets has its Cholesky factors, even if the model has not kept them.
    """
    ensemble = ensemble_of(model)
    if rows.stop - rows.start < source.shape[0]:
        source = source.rows(rows)
    projector = _Projector(backend, model, source)
    fixed = ensemble.units.fixed(covariates[:, rows])

    def finish(projected: tuple[Batch, Array, Array]) -> Result:
        batch, features, training_features = projected
        if training_features is not None:
            assert ensemble.training is not None
            batch = _with_factors(backend, batch, training_features, ensemble.training)
        return task(batch, _design(backend, fixed, batch, features))

    for alike in group_by(ensemble.batches, lambda batch: (id(batch.bits), batch.projection.name)):
        bits = backend.asarray(alike[0].bits)
        at_once = batches_at_once(backend.budget, _most_features(alike), projector.most_rows)
        for span in split(len(alike), at_once):
            yield from backend.map(finish, projector.project(alike[span], bits))


class _Projector:
    """A model's columns in the new rows and, if it holds them, in its training rows."""

    def __init__(self, backend: Backend, model: Model[Ensemble], source: Source) -> None:
        ensemble = ensemble_of(model)
        columns = model.linear.columns
        self.new = Columns(
            backend,
            source.subset(columns),
            columns,
            mean=model.linear.mean[None],
            inverse_sd=ensemble.inverse_sd[None],
        )
        self.most_rows = source.shape[0]  # of those that are projected
        self.training: Columns | None = None
        self.needs_factors = False

        rows = ensemble.training
        if rows is not None:
            unchanged = rows.unchanged(backend)
            self.training = Columns(
                backend, unchanged, columns, mean=rows.mean[None], inverse_sd=rows.inverse_sd[None]
            )
            self.needs_factors = rows.fixed is not None and rows.row_weights is not None
            if self.needs_factors:
                self.most_rows = max(self.most_rows, unchanged.shape[0])

    def project(self, batches: Sequence[Batch], bits: Array) -> list[tuple[Batch, Array, Array]]:
        """Each with its features (B, f, h) in the new rows and, if needed, in the training rows.

        The batches have these bits, and the same kind of projection.
        """
        projection = batches[0].projection
        replicates = [batch.replicates for batch in batches]
        partner = self.training if projection.needs_rows else None
        with stage("project"):
            of_new = projection.features(self.new, bits, replicates, partner)
            of_training: list[Array] = [None for _ in batches]
            if self.training is not None and self.needs_factors:
                of_training = projection.features(self.training, bits, replicates, partner)
        return list(zip(batches, of_new, of_training, strict=True))


def _design(backend: Backend, fixed: np.ndarray, batch: Batch, features: Array) -> Array:
    """(B, c + M, h), from fixed rows (c, h) and features (B, f, h)."""
    basis = None if batch.basis is None else backend.asarray(batch.basis)
    return design_of(backend, fixed[None], batch.replicates, features, basis)


def _with_factors(backend: Backend, batch: Batch, features: Array, rows: TrainingRows) -> Batch:
    """The batch with its Cholesky factors computed again, from the training rows' features."""
    assert rows.fixed is not None
    assert rows.row_weights is not None
    design = _design(backend, rows.fixed, batch, features)
    posteriors: list[Posterior] = [
        posterior.refactored(backend, design, batch.replicates, rows.row_weights[None])
        for posterior in batch.posteriors
        if isinstance(posterior, GaussianPosterior)
    ]
    return replace(batch, posteriors=posteriors)


def _most_features(batches: Sequence[Batch]) -> int:
    """The most numbers that one row has in any batch, before or after the change of basis."""
    counts = []
    for batch in batches:
        per_replicate = (
            batch.replicates.order if batch.basis is None else max(batch.basis.shape[1:])
        )
        counts.append(len(batch.replicates) * per_replicate)
    return max(counts)
