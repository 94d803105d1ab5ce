"""The predictive distributions of new rows, and draws from them, for a model of either engine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.examining import NewRows
from tarp_gpu.method.novelty.findings import Findings
from tarp_gpu.method.predictive import Predictive
from tarp_gpu.method.replicates.designs import shared_columns
from tarp_gpu.method.replicates.prediction import ensemble_predictive
from tarp_gpu.method.replicates.sampling import fill_with_draws
from tarp_gpu.runtime.memory.replicates import require_room_for_draws
from tarp_gpu.sources.base import Source


class Forecast(NamedTuple):
    predictive: Predictive  # as one cell
    extra_variance: np.ndarray  # (n,): from gaps and wild values, which no calibration has seen


def forecasts(
    backend: Backend, models: Sequence[Model], source: Source, covariates: np.ndarray, new: NewRows
) -> list[Forecast]:
    """For each trait. Every row must have been examined."""
    source = shared_columns(backend, models, source)
    by_trait = []
    for trait, model in enumerate(models):
        eta = new.eta[trait]
        findings = new.findings[trait]
        if model.ensemble is None:
            sd = _sweep_sd(model, eta[0], findings)[None]
            predictive = Predictive(mean=eta[None], variance=sd**2, spread=sd)
        else:
            predictive = ensemble_predictive(backend, model, source, covariates, eta)
        extra = _extra_variance(model, new, trait)
        if model.ensemble is not None and findings is not None:
            extra += _hidden_variance(model, findings, predictive)
        by_trait.append(Forecast(predictive, extra))
    return by_trait


def sample(
    backend: Backend,
    models: Sequence[Model],
    source: Source,
    covariates: np.ndarray,
    new: NewRows,
    count: int,
    seed: int,
) -> np.ndarray:
    """(traits, n, count) new responses. The traits are independent of each other."""
    n = source.shape[0]
    source = shared_columns(backend, models, source)
    require_room_for_draws(traits=len(models), n=n, count=count)
    draws = np.zeros((len(models), n, count))

    # The first trait gets the draws that it would get alone.
    other_seeds = np.random.SeedSequence(seed).generate_state(len(models) - 1, np.uint64)
    for trait, trait_seed in enumerate([seed, *other_seeds.tolist()]):
        model = models[trait]
        findings = new.findings[trait]
        sds = np.sqrt(_extra_variance(model, new, trait))
        if model.ensemble is None:
            draws[trait] = new.eta[trait, 0][:, None]
            sds = np.hypot(sds, _sweep_sd(model, new.eta[trait, 0], findings))
            generator = np.random.default_rng(trait_seed)
        else:
            fill_with_draws(backend, model, source, covariates, trait_seed, draws[trait])
            generator = np.random.default_rng(np.random.PCG64(trait_seed).jumped())
        # A row at a time, so that nothing else of that size is made.
        for row in np.flatnonzero(sds):
            draws[trait, row] += sds[row] * generator.standard_normal(count)
    return draws


def _sweep_sd(model: Model, predictions: np.ndarray, findings: Findings | None) -> np.ndarray:
    if model.widths is None or findings is None:
        return np.full(len(predictions), model.spread)
    return model.widths.sd(predictions, findings.novelty)


def _extra_variance(model: Model, new: NewRows, trait: int) -> np.ndarray:
    findings = new.findings[trait]
    if findings is None or model.profile is None:
        return np.zeros(new.eta.shape[2])
    extra = findings.extra_variance + new.kernel_variance[trait]
    # Nobody knows whether a wild value has the effect that it was held to, or none.
    if findings.wild is not None and model.profile.bounds.holds:
        extra[findings.wild.rows] += findings.wild.variance
    return extra


def _hidden_variance(model: Model, findings: Findings, predictive: Predictive) -> np.ndarray:
    """Replicates take a filled-in row for one near the centre, and are too sure of it.

    Its leverage falls with the square of what is left, so this restores as much of a usual row's.
    """
    usual = predictive.variance[0]
    if model.df is not None and model.loss is not None:
        usual = np.full_like(usual, model.loss)
    assert model.profile is not None
    usually_left = 1 - model.profile.usual.lost_share
    left = np.minimum(findings.present / max(usually_left, np.finfo(np.float64).tiny), 1)
    return (1 - left**2) * usual
