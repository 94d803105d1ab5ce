"""What `tarp-gpu fit` prints about the model that it has fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tarp_gpu.estimators.saving import saved_models
from tarp_gpu.inputs import Study
from tarp_gpu.messages import plain_label
from tarp_gpu.report.outcomes import Classes, Outcome, Survival
from tarp_gpu.storage.disclosure import caution

_MOST_TRAITS_SHOWN = 20  # so that the summary fits a screen


def print_summary(model: Any, study: Study, outcomes: Sequence[Outcome]) -> None:
    """The study's size, any classes, each trait's out-of-fold error, and what the file reveals."""
    print(_describe_size(model, study))
    if isinstance(outcomes[0], Classes):
        print(_describe_classes(study.y))

    if isinstance(outcomes[0], Survival):
        n_events = np.count_nonzero(study.y)
        print(f"events: {n_events:,}, and {len(study.y) - n_events:,} censored")
        print(f"out-of-fold concordance: {model.oof_concordance_:.3f} (0.5 is chance)")
    else:
        for trait, outcome in enumerate(outcomes[:_MOST_TRAITS_SHOWN]):
            print(_describe_error(outcome, study, trait))
    n_hidden = study.schema.n_traits - _MOST_TRAITS_SHOWN
    if n_hidden > 0:
        print(f"and {n_hidden:,} more traits")

    if getattr(model, "nonlinear", False):
        shares = 1 - np.atleast_1d(model.linear_share_)[:_MOST_TRAITS_SHOWN]
        print("weight of the curved fits:", ", ".join(f"{share:.0%}" for share in shares))

    message = caution(saved_models(model))
    if message is not None:
        print(message)


def _describe_size(model: Any, study: Study) -> str:
    line = f"{type(model).__name__}: {len(study.y):,} samples, {model.n_features_in_:,} predictors"
    n_covariates = len(study.schema.covariates)
    if n_covariates > 0:
        line += f" and {n_covariates} covariate(s)"
    return line


def _describe_classes(y: np.ndarray) -> str:
    labels, counts = np.unique(y, return_counts=True)
    entries = [
        f"{plain_label(label)} ({count})" for label, count in zip(labels, counts, strict=True)
    ]
    return "classes: " + ", ".join(entries)


def _describe_error(outcome: Outcome, study: Study, trait: int) -> str:
    """One trait's error, beside that of a model without predictors."""
    heading = "out-of-fold error"
    if study.schema.n_traits:
        heading += f" of {outcome.name} in {study.measured(trait).sum():,} samples"
    if outcome.is_constant or outcome.model.loss is None:
        return f"{heading}: none, as {outcome.obstacle}"
    if outcome.obstacle is not None:
        return f"{heading}: {outcome.model.loss:.4g} ({outcome.loss_name}), but {outcome.obstacle}"
    null_loss = outcome.loss(outcome.without_predictors())
    beside = f"{outcome.loss_name}; {null_loss:.4g} without predictors"
    return f"{heading}: {outcome.model.loss:.4g} ({beside})"
