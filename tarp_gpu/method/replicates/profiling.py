"""Giving ensembles the profiles by which they judge new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.learning import Training, learn, tolerable_effect
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.ensemble import Ensemble, ensemble_of
from tarp_gpu.runtime.tiles import hold_if_small
from tarp_gpu.sources.base import find_gaps, union


def with_profiles(
    backend: Backend, problem: Problem, models: Sequence[Model[Ensemble]]
) -> list[Model[Ensemble]]:
    """For each trait. One that uses no column gets no profile."""
    profiled = list(models)
    traits = [trait for trait, model in enumerate(models) if len(model.linear.columns)]
    if not traits:
        return profiled
    watched = [_watched_columns(_training(problem, trait, models[trait])) for trait in traits]
    source = problem.source
    if len(traits) > 1 and not source.in_memory:
        all_watched = union(watched)
        source = hold_if_small(backend, source.subset(all_watched))
        watched = [np.searchsorted(all_watched, columns) for columns in watched]

    every_row = np.arange(source.shape[0])
    with stage("profile"):
        for trait, columns in zip(traits, watched, strict=True):
            training = _training(problem, trait, models[trait])
            places = training.watched.places
            values = source.entries(every_row, columns)
            z = (values - training.linear.mean[places]) / training.sd[places]
            if source.gaps:
                z[find_gaps(values)] = 0
            ((profile, _, standing),) = learn([training], [z])
            profiled[trait] = replace(models[trait], profile=profile, standing=standing)
    return profiled


def _watched_columns(training: Training) -> np.ndarray:
    return training.linear.columns[training.watched.places]


def _training(problem: Problem, trait: int, model: Model[Ensemble]) -> Training:
    linear = model.linear
    ensemble = ensemble_of(model)
    sd = 1 / ensemble.inverse_sd
    effects = linear.coef * sd
    if problem.family is None:  # a transformer has no coefficients, so all its columns count alike
        effects = np.full((1, len(sd)), len(sd) ** -0.5)
    return Training(
        problem=problem,
        trait=trait,
        linear=linear,
        sd=sd,
        effects=effects,
        tolerance=tolerable_effect(model, float(ensemble.units.y_scale)),
        holds=False,  # the paper's method is kept as it is
        candidates=np.arange(len(sd)),
    )
