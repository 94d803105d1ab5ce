"""Making each trait's model of the sums over its replicates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.stream import GROUP
from tarp_gpu.method.model import Linear, Model
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble, TrainingRows, ensemble_of
from tarp_gpu.method.replicates.run import Run
from tarp_gpu.method.replicates.screening import Screen
from tarp_gpu.runtime.products import digest
from tarp_gpu.runtime.tiles import own_copy
from tarp_gpu.sources.base import union

_PROBABILITY_BYTES = 4 * 8  # for each column: its utility, its q, and two temporaries


class ScreenedBatch(NamedTuple):
    screen: Screen
    batch: Batch  # without its bits, and with its folds and slots as they are in the run


@dataclass(frozen=True)
class FinalFit:
    """What one trait's replicates gave on all its rows, over the K columns of its run."""

    coef: np.ndarray  # (T, K), in standard units
    fixed_coef: np.ndarray  # (T, c)
    mean: np.ndarray  # (K,)
    inverse_sd: np.ndarray  # (K,)
    screens: dict[int, Screen]  # on the host, by the number of each setting that has some weight
    batches: list[ScreenedBatch]


def assemble(run: Run, trait: int, fit: FinalFit, weights: np.ndarray) -> Model[Ensemble]:
    """The model of the run's trait, without the settings and the columns that it does not use."""
    folds = run.folds
    first_slot, stop_slot = folds.first_slots[trait : trait + 2]
    words = slice(first_slot // GROUP, stop_slot // GROUP)
    bits = {screen: screen.bits[words] for screen in fit.screens.values()}
    used = np.flatnonzero(np.concatenate(list(bits.values())).any(axis=0))
    bits = {screen: over_run.take(used, axis=1) for screen, over_run in bits.items()}

    units = folds.units[trait]
    inverse_sds = fit.inverse_sd[used]
    linear = Linear.of(
        coef=fit.coef[:, used],
        fixed_coef=fit.fixed_coef,
        columns=run.x.indices[used],
        mean=fit.mean[used],
        inverse_sd=inverse_sds,
        units=units,
    )
    ensemble = Ensemble(
        inverse_sd=inverse_sds,
        units=units,
        batches=_used_batches(fit.batches, weights, bits, first_slot),
        n_replicates=run.problem.n_replicates,
        n_rows=int(np.count_nonzero(folds.weights[trait])),
    )

    size = float(folds.sizes[trait])
    heaviest = run.settings[int(weights.argmax())]
    (delta,) = heaviest.deltas(np.array([size]), run.p)
    family = run.problem.family
    return Model(
        linear=linear,
        ensemble=ensemble,
        cell_weights=weights,
        probabilities=_mean_probabilities(run, trait, fit.screens, weights),
        delta=float(delta),
        df=None if family is None else family.df(size),
    )


def _used_batches(
    batches: Sequence[ScreenedBatch],
    weights: np.ndarray,
    bits: dict[Screen, np.ndarray],
    first_slot: int,
) -> list[Batch]:
    """With their bits and their weighted posteriors, and numbered as if no other fold existed."""
    used = []
    for screen, batch in batches:
        posteriors = [posterior for posterior in batch.posteriors if weights[posterior.cells].any()]
        if batch.posteriors and not posteriors:
            continue  # it was fitted for the run's other traits
        replicates = replace(
            batch.replicates,
            folds=np.zeros_like(batch.replicates.folds),
            slots=batch.replicates.slots - first_slot,
        )
        used.append(replace(batch, bits=bits[screen], replicates=replicates, posteriors=posteriors))
    return used


def _mean_probabilities(
    run: Run, trait: int, screens: dict[int, Screen], weights: np.ndarray
) -> np.ndarray:
    """(p,): q, averaged over the settings by their weights."""
    shares: dict[Screen, float] = {}
    for number, screen in screens.items():
        shares[screen] = shares.get(screen, 0.0) + weights[number]
    q = np.empty(run.p)

    def fill(span: slice) -> None:
        q[span] = sum(share * screen.probabilities(trait, span) for screen, share in shares.items())

    list(run.backend.map(fill, run.backend.spans(run.p, _PROBABILITY_BYTES)))
    return q


def with_training_rows(
    backend: Backend, problem: Problem, models: Sequence[Model[Ensemble]], keeps_factors: bool
) -> list[Model[Ensemble]]:
    """Every trait's model. Those that need their training rows get them, from one shared copy."""
    finished = list(models)
    needy = [trait for trait, model in enumerate(models) if _needs_rows(model, keeps_factors)]
    if not needy:
        return finished

    columns = union([models[trait].linear.columns for trait in needy])
    copy = own_copy(backend.options, problem.source.subset(columns))
    for trait in needy:
        linear = models[trait].linear
        ensemble = ensemble_of(models[trait])
        source = copy
        if len(needy) > 1:
            source = copy.subset(np.searchsorted(columns, linear.columns))

        rows = TrainingRows(source, mean=linear.mean, inverse_sd=ensemble.inverse_sd)
        if source.distributed:
            rows = replace(rows, digest=digest(backend, source, rows.inverse_sd))
        if not keeps_factors:
            fixed = ensemble.units.fixed(problem.covariates)
            rows = replace(rows, row_weights=problem.weights[trait], fixed=fixed)
        finished[trait] = replace(models[trait], ensemble=replace(ensemble, training=rows))
    return finished


def _needs_rows(model: Model[Ensemble], keeps_factors: bool) -> bool:
    """To compute its factors again, or to project new rows."""
    batches = ensemble_of(model).batches
    return not keeps_factors or any(batch.projection.needs_rows for batch in batches)
