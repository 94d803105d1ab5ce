"""Giving an ensemble the profile by which it judges new rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.learning import Training, learn, tolerable_effect
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates.ensemble import Ensemble, ensemble_of
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import find_gaps


def with_profile(
    backend: Backend, problem: Problem, trait: int, model: Model[Ensemble]
) -> Model[Ensemble]:
    linear = model.linear
    ensemble = ensemble_of(model)
    if not len(linear.columns):
        return model
    sd = 1 / ensemble.inverse_sd
    effects = linear.coef[:, linear.columns] * sd
    if problem.family is None:  # a transformer has no coefficients, so all its columns count alike
        effects = np.full((1, len(sd)), len(sd) ** -0.5)

    def read(places: np.ndarray) -> np.ndarray:
        every_row = np.arange(problem.source.shape[0])
        values = to_host(backend, problem.source.entries(every_row, linear.columns[places]))
        z = (values - linear.mean[places]) / sd[places]
        if problem.source.gaps:
            z[find_gaps(values)] = 0
        return z

    training = Training(
        problem=problem,
        trait=trait,
        linear=linear,
        sd=sd,
        effects=effects,
        tolerance=tolerable_effect(model, float(ensemble.units.y_scale)),
        holds=False,  # the paper's method is kept as it is
        candidates=np.arange(len(sd)),
        read=read,
    )
    with stage("profile"):
        return replace(model, profile=learn(training).profile)
