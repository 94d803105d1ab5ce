"""The replicates' part of format version 2: their columns, their R and their posteriors."""

from __future__ import annotations

from typing import Any

import numpy as np

from tarp_gpu.backends import open_backend, stream
from tarp_gpu.backends.base import Options, Replicates
from tarp_gpu.backends.cpu.draws import count_columns
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, TrainingRows
from tarp_gpu.method.replicates.laplace import LaplacePosterior
from tarp_gpu.method.replicates.posterior import Posterior
from tarp_gpu.method.replicates.projection import PROJECTIONS
from tarp_gpu.method.standardising import Units
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Subset

Document = dict[str, Any]

_MAX_FEATURES = 1 << 20  # of a transformer, which has no posterior to hold its m against


def require(sound: bool) -> None:
    if not sound:
        raise ValueError("its sizes disagree with its arrays")


def to_document(ensemble: Ensemble) -> Document:
    units = ensemble.units
    return {
        "n_replicates": ensemble.n_replicates,
        "inverse_sds": ensemble.weight,
        "y_mean": float(units.y_mean),
        "y_sd": float(units.y_scale),
        "covariate_means": units.covariate_mean,
        "covariate_inverse_sds": units.covariate_weight,
        "has_intercept": units.intercept,
        "batches": list(map(_write_batch, ensemble.batches)),
        "training_rows": ensemble.training and _write_rows(ensemble.training),
    }


def from_document(document: Document, width: int) -> Ensemble:
    count, sizes, rows = document["n_replicates"], {}, document["training_rows"]
    for bits in (batch["inclusion"] for batch in document["batches"]):
        require(bits.shape == (stream.groups(count), width) and bits.dtype == np.uint32)
        if id(bits) not in sizes:
            sizes[id(bits)] = count_columns(bits)
    batches = [_read_batch(batch, sizes[id(batch["inclusion"])]) for batch in document["batches"]]
    require(sum(len(batch.replicates) * batch.copies for batch in batches) % count == 0)
    require(document["inverse_sds"].shape == (width,) and len(batches) > 0)
    units = Units(
        np.array(document["y_mean"], dtype=np.float64),
        np.array(document["y_sd"], dtype=np.float64),
        document["covariate_means"],
        document["covariate_inverse_sds"],
        document["has_intercept"],
    )
    return Ensemble(document["inverse_sds"], units, batches, count, rows and _read_rows(rows))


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
        "posteriors": list(map(_write_posterior, batch.posteriors)),
    }


def _read_batch(batch: Document, sizes: np.ndarray) -> Batch:
    numbers, basis = batch["numbers"], batch["basis"]
    law = [batch[name] for name in ("dimensions", "keys", "thresholds", "magnitudes")]
    require(all(array.shape == numbers.shape for array in law) and numbers.min() >= 0)
    replicates = Replicates(np.zeros_like(numbers), numbers, sizes[numbers], *law)
    posteriors = list(map(_read_posterior, batch["posteriors"]))
    # A batch may have served wider cells, which the model then had no use for.
    require(0 < replicates.dims.min() <= replicates.order <= _MAX_FEATURES)
    projection = PROJECTIONS[batch["projection"]]
    return Batch(projection, batch["inclusion"], replicates, batch["copies"], basis, posteriors)


def _write_posterior(posterior: Posterior) -> Document:
    if isinstance(posterior, GaussianPosterior):
        return {
            "cells": posterior.cells,
            "cuts": posterior.cuts,
            "factor": pack(posterior.factor),
            "whitened": posterior.whitened,
            "noise_rate": posterior.noise_rate,
            "noise_shape": posterior.noise_shape,
            "precision": posterior.precision,
        }
    assert isinstance(posterior, LaplacePosterior)
    return {
        "cells": posterior.cells,
        "cuts": posterior.cuts,
        "factor": pack(posterior.factor),
        "mode": posterior.mode,
        "gains": posterior.gains,
        "design": posterior.design,
        "row_weights": posterior.weights,
        "precision": posterior.precision,
    }


def _read_posterior(own: Document) -> Posterior:
    cells, cuts, precision = own["cells"], own["cuts"], own["precision"]
    if "whitened" in own:
        factor = _unpack(own["factor"], own["whitened"].shape[-1])
        noise = own["noise_rate"], own["noise_shape"]
        return GaussianPosterior(cells, cuts, factor, own["whitened"], *noise, precision)
    factor, rest = (
        _unpack(own["factor"], own["mode"].shape[-1]),
        (own["design"], own["row_weights"]),
    )
    return LaplacePosterior(cells, cuts, own["mode"], own["gains"], factor, *rest, precision)


def pack(factors: np.ndarray | None) -> np.ndarray | None:
    """The lower triangles, row by row."""
    return None if factors is None else factors[..., np.tri(factors.shape[-1], dtype=bool)]


def _unpack(packed: np.ndarray | None, order: int) -> np.ndarray | None:
    if packed is None:
        return None
    require(packed.size > 0 and packed.shape[-1] == order * (order + 1) // 2)
    factors = np.zeros((*packed.shape[:-1], order, order))
    factors[..., np.tri(order, dtype=bool)] = packed
    return factors


def _write_rows(rows: TrainingRows) -> Document:
    source, positions = rows.unchanged(open_backend(Options("numpy"))), None
    if isinstance(source, Subset):  # of the one copy that all traits share
        positions, source = source.columns, source.parent
    return {
        "values": source.array if isinstance(source, Dense) else source.read(slice(None)),
        "positions": positions,
        "has_gaps": source.gaps,
        "means": rows.mean,
        "inverse_sds": rows.weight,
        "row_weights": rows.row_weights,
        "fixed": rows.fixed,
    }


def _read_rows(rows: Document) -> TrainingRows:
    values, positions = Dense(rows["values"], rows["has_gaps"]), rows["positions"]
    require(positions is None or bool(np.all((positions >= 0) & (positions < values.shape[1]))))
    source = values if positions is None else values.subset(positions)
    require(rows["means"].shape == rows["inverse_sds"].shape == source.shape[1:])
    units = rows["means"], rows["inverse_sds"]
    return TrainingRows(source, *units, rows["row_weights"], rows["fixed"])
