"""What `tarp-gpu fit` prints about the model that it has fitted."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import kl_div

from tarp_gpu.cli.output import plain_label
from tarp_gpu.estimators.saving import saved_models
from tarp_gpu.inputs import Study
from tarp_gpu.storage.disclosure import caution

_MOST_TRAITS_SHOWN = 20  # so that the summary fits a screen

_LOSS_NAMES = {
    "regression": "mean squared error",
    "classification": "log loss",
    "counts": "Poisson deviance",
}


def print_summary(model: Any, task: str, study: Study) -> None:
    """The study's size, any classes, each trait's out-of-fold error, and what the file reveals."""
    print(_describe_size(model, study))
    if task == "classification":
        print(_describe_classes(study.y))

    if task == "survival":
        n_events = np.count_nonzero(study.y)
        print(f"events: {n_events:,}, and {len(study.y) - n_events:,} censored")
        print(f"out-of-fold concordance: {model.oof_concordance_:.3f} (0.5 is chance)")
    else:
        errors = np.atleast_1d(model.oof_loss_)
        for trait, error in enumerate(errors[:_MOST_TRAITS_SHOWN]):
            print(_describe_error(error, task, study, trait))
    n_hidden = study.schema.n_traits - _MOST_TRAITS_SHOWN
    if n_hidden > 0:
        print(f"and {n_hidden:,} more traits")

    if getattr(model, "nonlinear", False):
        shares = 1 - np.atleast_1d(model.linear_share_)[:_MOST_TRAITS_SHOWN]
        print("the kernels' share of the stack:", ", ".join(f"{share:.0%}" for share in shares))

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


def _describe_error(error: float | None, task: str, study: Study, trait: int) -> str:
    """One trait's error, beside that of a model without predictors. None is uncalibrated."""
    rows = study.measured(trait)
    trait_names = study.schema.trait_names
    if trait_names is None:
        heading = "out-of-fold error"
        y = study.y[rows]
    else:
        heading = f"out-of-fold error of {trait_names[trait]} in {rows.sum():,} samples"
        y = study.y[rows, trait]

    if error is None:
        return f"{heading}: none"
    if (y == y[0]).all():
        return f"{heading}: none, as the target is constant"
    weights = study.weights_of(trait)[rows]
    null_loss = _null_loss(task, y, weights / weights.sum())
    return f"{heading}: {error:.4g} ({_LOSS_NAMES[task]}; {null_loss:.4g} without predictors)"


def _null_loss(task: str, y: np.ndarray, shares: np.ndarray) -> float:
    """The loss of the best prediction that is the same for every row. `shares` sum to 1."""
    if task == "classification":
        _, codes = np.unique(y, return_inverse=True)
        class_shares = np.bincount(codes, weights=shares)
        return float(-class_shares @ np.log(class_shares))
    mean = shares @ y
    if task == "counts":
        return float(2 * shares @ kl_div(y, mean))
    return float(shares @ (y - mean) ** 2)
