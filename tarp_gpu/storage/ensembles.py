"""The replicates' part of the file: their columns, their R and their training rows."""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends import open_backend, stream
from tarp_gpu.backends.base import Options, Replicates
from tarp_gpu.backends.cpu.draws import count_columns
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, TrainingRows
from tarp_gpu.method.replicates.projection import PROJECTIONS
from tarp_gpu.method.standardising import Units
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Source, Subset
from tarp_gpu.storage.documents import Document, require, require_positions
from tarp_gpu.storage.posteriors import read_posterior, write_posterior

# Bounds m. No array need back it: a transformer has no posterior, and a batch may have served
# wider cells than those that the model kept.
_MAX_DIMENSION = 1 << 20


def write_ensemble(ensemble: Ensemble) -> Document:
    units = ensemble.units
    batches = [_write_batch(batch) for batch in ensemble.batches]
    training_rows = None
    if ensemble.training is not None:
        training_rows = _write_training_rows(ensemble.training)
    return {
        "n_replicates": ensemble.n_replicates,
        "n_rows": ensemble.n_rows,
        "inverse_sds": ensemble.inverse_sd,
        "y_mean": float(units.y_mean),
        "y_sd": float(units.y_scale),
        "covariate_means": units.covariate_mean,
        "covariate_inverse_sds": units.covariate_weight,
        "has_intercept": units.intercept,
        "batches": batches,
        "training_rows": training_rows,
    }


def read_ensemble(document: Document, n_kept: int) -> Ensemble:
    """`n_kept` is K, the number of columns that any replicate keeps."""
    n_replicates = document["n_replicates"]
    batches = _read_batches(document["batches"], n_replicates, n_kept)
    n_in_batches = sum(len(batch.replicates) * batch.copies for batch in batches)
    require(n_in_batches % n_replicates == 0)
    require(len(batches) > 0)
    require(document["n_rows"] > 0)
    require(document["inverse_sds"].shape == (n_kept,))

    units = Units(
        y_mean=np.array(document["y_mean"], dtype=np.float64),
        y_scale=np.array(document["y_sd"], dtype=np.float64),
        covariate_mean=document["covariate_means"],
        covariate_weight=document["covariate_inverse_sds"],
        intercept=document["has_intercept"],
    )
    training = None
    if document["training_rows"] is not None:
        training = _read_training_rows(document["training_rows"])
    return Ensemble(
        inverse_sd=document["inverse_sds"],
        units=units,
        batches=batches,
        n_replicates=n_replicates,
        n_rows=int(document["n_rows"]),
        training=training,
    )


def _write_batch(batch: Batch) -> Document:
    replicates = batch.replicates
    return {
        "projection": batch.projection.name,
        "inclusion": batch.bits,
        "numbers": replicates.slots,
        "copies": batch.copies,
        "dimensions": replicates.dims,
        "keys": replicates.keys,
        "thresholds": replicates.thresholds,
        "magnitudes": replicates.gains,
        "basis": batch.basis,
        "posteriors": [write_posterior(posterior) for posterior in batch.posteriors],
    }


def _read_batches(documents: list[Document], n_replicates: int, n_kept: int) -> list[Batch]:
    # The batches of one screen share one array of bits, which is counted only once.
    column_counts_by_id: dict[int, np.ndarray] = {}
    batches = []
    for document in documents:
        bits = document["inclusion"]
        require(bits.shape == (stream.groups(n_replicates), n_kept))
        require(bits.dtype == np.uint32)
        if id(bits) not in column_counts_by_id:
            column_counts_by_id[id(bits)] = count_columns(bits)
        batches.append(_read_batch(document, column_counts_by_id[id(bits)]))
    return batches


def _read_batch(document: Document, column_counts: np.ndarray) -> Batch:
    """`column_counts` says how many columns each replicate of the ensemble keeps."""
    numbers = document["numbers"]
    for key in ("dimensions", "keys", "thresholds", "magnitudes"):
        require(document[key].shape == numbers.shape)
    require(numbers.min() >= 0)
    replicates = Replicates(
        folds=np.zeros_like(numbers),
        slots=numbers,
        sizes=column_counts[numbers],
        dims=document["dimensions"],
        keys=document["keys"],
        thresholds=document["thresholds"],
        gains=document["magnitudes"],
    )
    posteriors = [read_posterior(posterior) for posterior in document["posteriors"]]
    require(0 < replicates.dims.min() <= replicates.order <= _MAX_DIMENSION)
    return Batch(
        projection=PROJECTIONS[document["projection"]],
        bits=document["inclusion"],
        replicates=replicates,
        copies=document["copies"],
        basis=document["basis"],
        posteriors=posteriors,
    )


def _write_training_rows(rows: TrainingRows) -> Document:
    source = rows.unchanged(open_backend(Options("numpy")))
    positions = None
    if isinstance(source, Subset):  # of the one copy that all traits share
        positions = source.columns
        source = source.parent
    # The very array, and not a view of it, so that the archive sees when traits share it.
    values = source.array if isinstance(source, Dense) else source.read(slice(None))
    return {
        "values": values,
        "positions": positions,
        "has_gaps": source.gaps,
        "means": rows.mean,
        "inverse_sds": rows.inverse_sd,
        "row_weights": rows.row_weights,
        "fixed": rows.fixed,
    }


def _read_training_rows(document: Document) -> TrainingRows:
    source: Source = Dense(document["values"], document["has_gaps"])
    positions = document["positions"]
    if positions is not None:
        require_positions(positions, source.shape[1])
        source = source.subset(positions)
    require(document["means"].shape == source.shape[1:])
    require(document["inverse_sds"].shape == source.shape[1:])
    return TrainingRows(
        source=source,
        mean=document["means"],
        inverse_sd=document["inverse_sds"],
        row_weights=document["row_weights"],
        fixed=document["fixed"],
    )
