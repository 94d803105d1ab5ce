"""Calibrating a single setting, on folds that repeat its fit with fewer replicates."""

from __future__ import annotations

import math
from dataclasses import replace

from tarp_gpu.method.family import Family
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut
from tarp_gpu.method.replicates.ensemble import Ensemble, ensemble_of

_MIN_FOLD_REPLICATES = 20  # so that a fold's average still resembles the final fit's


def fold_replicates(n_replicates: int, n_folds: int) -> int:
    """How many replicates each fold has: enough that together they cost about one more fit."""
    share = math.ceil(n_replicates / max(n_folds, 1))
    return min(n_replicates, max(_MIN_FOLD_REPLICATES, share))


def calibrate(family: Family, model: Model[Ensemble], held_out: HeldOut) -> Model[Ensemble]:
    """The family's calibration, with a correction to the scores of a Gaussian "pcr" model.

    With almost no noise, that model's sd is far above its errors: it is the prior's rate over
    sqrt(n). So the final fit's is smaller than the folds', for no gain in accuracy.
    """
    (model,) = family.calibrate([model], held_out)
    is_pcr = ensemble_of(model).batches[0].basis is not None
    if not is_pcr or model.df is None or model.scores is None:
        return model

    n_folds = held_out.fold.max() + 1
    fold_df = max(model.df - held_out.weights.sum() / n_folds, 1)
    # Scores near 0 get the whole square root. Those with a mean square of 1/2 or more get none.
    power = max(0.0, 0.5 - model.scores.mean_square())
    values = model.scores.values * (model.df / fold_df) ** power
    return replace(model, scores=replace(model.scores, values=values))
