"""`tarp-gpu fit`."""

from __future__ import annotations

import sys
import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.special import kl_div

from tarp_gpu.cli.files import files_named
from tarp_gpu.cli.output import check_output, plain
from tarp_gpu.estimators.classifier import TARPClassifier
from tarp_gpu.estimators.counts import TARPPoissonRegressor
from tarp_gpu.estimators.regressor import TARPRegressor
from tarp_gpu.estimators.sweeps import TARPClassifierCV, TARPRegressorCV
from tarp_gpu.inputs import Study
from tarp_gpu.inputs.files import Roles, Training, read_for_training
from tarp_gpu.messages import examples

_ESTIMATORS: dict[tuple[str, bool], Any] = {
    ("regression", False): TARPRegressor,
    ("regression", True): TARPRegressorCV,
    ("classification", False): TARPClassifier,
    ("classification", True): TARPClassifierCV,
    ("counts", False): TARPPoissonRegressor,
}
_MOST_TRAITS_SHOWN = 20


def fit(arguments: Namespace) -> int:
    """Fit a model and save it."""
    settings = _settings(arguments)
    check_output(arguments.output, [*arguments.data, *arguments.pheno, *arguments.covar])
    training = read_training(arguments)
    study = training.study
    task = _task(arguments.task, study.y)
    model = _ESTIMATORS[task, arguments.sweep](missing=training.missing, **settings)

    began = time.perf_counter()
    model.fit(study, None)
    seconds = time.perf_counter() - began
    model.save(arguments.output)
    _summarise(model, task, study)
    print(f"fitted in {seconds:.1f} s on {model.backend_}, and saved to {arguments.output}")
    return 0


def read_training(arguments: Namespace) -> Training:
    lists = arguments.target, arguments.covariates, arguments.categorical, arguments.drop
    return read_for_training(
        files_named(arguments),
        Roles(*lists, arguments.groups, arguments.weights),
        classes=arguments.task == "classification",
        missing=arguments.missing,
        log_cpm=arguments.log_cpm,
    )


def _settings(arguments: Namespace) -> dict[str, Any]:
    if arguments.sweep and arguments.task == "counts":
        raise ValueError("--sweep is for regression and classification, not for counts.")
    chosen = {name: getattr(arguments, name) for name in ("projection", "delta", "dimension")}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if arguments.sweep and chosen:
        raise ValueError(f"--sweep chooses the {' and '.join(chosen)} itself.")
    if arguments.replicates is not None:
        chosen["n_replicates"] = arguments.replicates
    verbose = sys.stderr.isatty()
    return chosen | {
        "backend": arguments.backend,
        "random_state": arguments.seed,
        "verbose": verbose,
    }


def _task(task: str, y: np.ndarray) -> str:
    if y.ndim == 2:
        if task not in ("auto", "regression"):
            raise ValueError(f"Several targets are for regression. For {task}, fit one at a time.")
        return "regression"
    if task != "auto":
        return task
    values = np.unique(y)
    if y.dtype == object:
        if len(values) > max(2, len(y) // 2):  # such as sample names, or "12 kg"
            raise ValueError(
                f"The target is text with {len(values)} different values: {examples(values, 3)}. "
                "Write numbers plainly, or give --task classification if these are classes."
            )
        return "classification"
    whole = bool((values == values.round()).all())
    if whole and 2 < len(values) <= 5:
        message = (
            f"The target's {len(values)} values are taken as numbers. For classes, see --task."
        )
        warnings.warn(message, stacklevel=1)
    return "classification" if whole and len(values) == 2 else "regression"


def _summarise(model: Any, task: str, study: Study) -> None:
    y, n_covariates = study.y, len(study.schema.covariates)
    sizes = f"{len(y):,} samples, {model.n_features_in_:,} predictors"
    print(
        f"{type(model).__name__}: {sizes}"
        + f" and {n_covariates} covariate(s)" * (n_covariates > 0)
    )
    if task == "classification":
        pairs = zip(*np.unique(y, return_counts=True), strict=True)
        print("classes:", ", ".join(f"{plain(label)} ({count})" for label, count in pairs))
    names = study.schema.trait_names
    for k, error in enumerate(np.atleast_1d(model.oof_loss_)[:_MOST_TRAITS_SHOWN]):
        rows = study.measured(k)
        trait, weights = y[rows] if names is None else y[rows, k], study.weights_of(k)[rows]
        label = "" if names is None else f" of {names[k]} in {rows.sum():,} samples"
        if error is None or (trait == trait[0]).all():
            print(
                f"out-of-fold error{label}: none"
                + ", as the target is constant" * (error is not None)
            )
            continue
        loss, null = _null_loss(task, trait, weights / weights.sum())
        print(f"out-of-fold error{label}: {error:.4g} ({loss}; {null:.4g} without predictors)")
    if study.schema.n_traits > _MOST_TRAITS_SHOWN:
        print(f"and {study.schema.n_traits - _MOST_TRAITS_SHOWN:,} more traits")


def _null_loss(task: str, y: np.ndarray, shares: np.ndarray) -> tuple[str, float]:
    if task == "classification":
        shares = np.bincount(np.unique(y, return_inverse=True)[1], shares)
        return "log loss", float(-shares @ np.log(shares))
    if task == "counts":
        return "Poisson deviance", float(2 * shares @ kl_div(y, shares @ y))
    return "mean squared error", float(shares @ (y - shares @ y) ** 2)
