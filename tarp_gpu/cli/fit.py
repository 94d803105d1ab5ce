"""`tarp-gpu fit`."""

from __future__ import annotations

import sys
import time
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import LeaveOneGroupOut

from tarp_gpu.cli.files import files_named
from tarp_gpu.cli.identities import identified, unique_names
from tarp_gpu.cli.out_of_fold import write_out_of_fold
from tarp_gpu.cli.output import Column, check_outputs, known, write_table
from tarp_gpu.cli.summary import print_summary
from tarp_gpu.estimators.assessing import assessed, check_counts
from tarp_gpu.estimators.classifier import TARPClassifier
from tarp_gpu.estimators.counts import TARPPoissonRegressor
from tarp_gpu.estimators.parameters import as_seed, positive_integer
from tarp_gpu.estimators.regressor import TARPRegressor
from tarp_gpu.estimators.survival import TARPSurvivalCV
from tarp_gpu.estimators.sweeps import TARPClassifierCV
from tarp_gpu.estimators.swept_regressor import TARPRegressorCV
from tarp_gpu.inputs.from_files import Training, read_for_training
from tarp_gpu.inputs.weights import apply_class_weight
from tarp_gpu.messages import examples
from tarp_gpu.readers.options import Roles
from tarp_gpu.report.evidence import write_page

# The estimator for each task.
_SINGLE_SETTINGS: dict[str, Any] = {
    "regression": TARPRegressor,
    "classification": TARPClassifier,
    "counts": TARPPoissonRegressor,
}
_SWEEPS: dict[str, Any] = {
    "regression": TARPRegressorCV,
    "classification": TARPClassifierCV,
    "survival": TARPSurvivalCV,
}

_SWEPT_OPTIONS = ("projection", "delta", "dimension")  # the default grid sets these

_OUTPUTS_OF_MODES = {"genes": "cis", "complete": "share-traits"}
_CLASHES = {
    "panel": ["nonlinear"],
    "cis": ["nonlinear", "event", "repeats", "permutations"],
    "share-traits": ["nonlinear", "event", "panel", "cis"],
}

_REPEATS = 5  # as in `assess`
_SWEEP_ADVICE = "This is a single setting. A fit with --sweep is usually better."

# A target with at most this many whole values may be codes of classes, so the user gets a note.
_MOST_CLASS_CODES = 5


def fit(arguments: Namespace) -> int:
    """Fit a model and save it."""
    arguments.sweep |= arguments.nonlinear or bool(arguments.event) or arguments.panel is not None
    arguments.sweep |= arguments.cis is not None or arguments.share_traits
    _check_modes(arguments)
    parameters = _parameters(arguments)
    repeats = (
        _REPEATS if arguments.repeats is None and arguments.permutations else arguments.repeats
    )
    if repeats is not None:
        check_counts(repeats, arguments.permutations or 0)
    check_outputs(
        {
            "-o": arguments.output,
            "--report": arguments.report,
            "--oof": arguments.oof,
            "--genes": arguments.genes,
            "--complete": arguments.complete,
        },
        inputs=[*arguments.data, *arguments.pheno, *arguments.covar],
    )
    training = read_training(arguments)
    study = training.study
    task = "survival" if arguments.event else _choose_task(arguments.task, study.y)
    estimator_class = _SWEEPS[task] if arguments.sweep else _SINGLE_SETTINGS[task]
    if arguments.class_weight is not None:
        if task != "classification":
            raise ValueError(f"--class-weight is for classes, and this target is fitted as {task}.")
        parameters["class_weight"] = arguments.class_weight
        study = replace(
            study, weights=apply_class_weight(np.asarray(study.given_weights), study.y, "balanced")
        )
    if arguments.folds == "groups":
        parameters["cv" if arguments.sweep else "calibration_cv"] = LeaveOneGroupOut()
    elif arguments.folds is not None:
        study = replace(study, n_folds=arguments.folds)
        parameters |= {} if arguments.sweep else {"calibration_cv": arguments.folds}
    if arguments.share_traits:
        if study.y.ndim == 1:
            raise ValueError("--share-traits needs several targets, as in --target A,B.")
        parameters["share_traits"] = True
    model = estimator_class(missing=training.missing, **parameters)

    began = time.perf_counter()
    model.fit(study, None)  # the study has y in it
    seconds = time.perf_counter() - began

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model file holds")  # the summary says so
        model.save(arguments.output)
    evidence = own = model._own_evidence(study)
    if repeats is not None:
        seed = as_seed(arguments.seed)
        evidence = assessed(model, study, repeats, arguments.permutations or 0, seed)
    print_summary(model, study, evidence._outcomes)
    print(f"fitted in {seconds:.1f} s on {model.backend_}, and saved to {arguments.output}")
    advice = [_SWEEP_ADVICE] if task in _SWEEPS and not arguments.sweep else []
    for line in advice:
        print(line)

    if arguments.genes is not None:
        table = {"gene": model.window_results_["trait"]} | model.window_results_
        columns = [Column(name, known(cells)) for name, cells in table.items() if name != "trait"]
        write_table(arguments.genes, [columns])
    if arguments.complete is not None:
        columns = list(map(Column, model.trait_names_, model.completed_traits_.T.tolist()))
        write_table(arguments.complete, [identified(columns, study, training.identities)])
    if arguments.oof is not None:
        write_out_of_fold(arguments.oof, training, own._outcomes)
    if arguments.report is not None:
        names = unique_names(study, training.identities)
        command = ["tarp-gpu", *arguments.words]
        write_page(arguments.report, evidence, names, arguments.notes, command, advice)
    return 0


def read_training(arguments: Namespace) -> Training:
    """The study that the files and the column options describe."""
    roles = Roles(
        targets=arguments.target,
        covariates=arguments.covariates,
        categorical=arguments.categorical,
        drop=arguments.drop,
        groups=arguments.groups,
        weights=arguments.weights,
        event=arguments.event,
    )
    return read_for_training(
        files_named(arguments),
        roles,
        classes=arguments.task == "classification",
        missing=arguments.missing,
        log_cpm=arguments.log_cpm,
        cis=arguments.cis,
    )


def _check_modes(arguments: Namespace) -> None:
    def has(option: str) -> bool:
        value = getattr(arguments, option.replace("-", "_"))
        return value is not None and value is not False

    for output, mode in _OUTPUTS_OF_MODES.items():
        if has(output) and not has(mode):
            raise ValueError(f"--{output} is for a fit with --{mode}.")
    for mode, others in _CLASHES.items():
        clashing = list(filter(has, others))
        if has(mode) and clashing:
            raise ValueError(f"--{mode} does not go with --{clashing[0]}.")


def _parameters(arguments: Namespace) -> dict[str, Any]:
    """The estimator's parameters. An option that was not given leaves its default."""
    if arguments.event is not None and not (arguments.event and arguments.target):
        raise ValueError("Survival needs two columns: give --target TIME --event NAME.")
    if arguments.event and arguments.task != "auto":
        raise ValueError(f"--event is for survival, and not for --task {arguments.task}.")
    if arguments.folds == "groups" and not arguments.groups:
        raise ValueError("--folds groups needs the column of the groups, as --groups NAME.")
    sweep_option = "--nonlinear" if arguments.nonlinear else "--sweep"
    if arguments.panel is not None:
        sweep_option = "--panel"
        positive_integer("--panel", arguments.panel)
    if arguments.event:
        sweep_option = "A survival model"
    if arguments.sweep and arguments.task == "counts":
        raise ValueError(f"{sweep_option} is for regression and classification, not for counts.")
    chosen = [name for name in _SWEPT_OPTIONS if getattr(arguments, name) is not None]
    if arguments.sweep and chosen:
        raise ValueError(f"{sweep_option} chooses the {' and '.join(chosen)} itself.")

    parameters = {name: getattr(arguments, name) for name in chosen}
    if arguments.replicates is not None:
        parameters["n_replicates"] = arguments.replicates
    if arguments.sweep:
        parameters |= {"nonlinear": arguments.nonlinear, "max_features": arguments.panel}
    parameters["backend"] = arguments.backend
    parameters["random_state"] = arguments.seed
    parameters["verbose"] = sys.stderr.isatty()
    return parameters


def _choose_task(asked: str, y: np.ndarray) -> str:
    """The task that the user asked for, or for "auto" the one that suits y."""
    if y.ndim == 2:
        if asked not in ("auto", "regression"):
            raise ValueError(f"Several targets are for regression. For {asked}, fit one at a time.")
        return "regression"
    if asked != "auto":
        return asked
    if y.dtype == object:
        _check_text_is_classes(y)
        return "classification"
    return _task_for_numbers(y)


def _check_text_is_classes(y: np.ndarray) -> None:
    """Text that hardly repeats is more likely sample names, or numbers such as "12 kg"."""
    values = np.unique(y)
    most_classes = max(2, len(y) // 2)
    if len(values) > most_classes:
        raise ValueError(
            f"The target is text with {len(values)} different values: {examples(values, 3)}. "
            "Write numbers plainly, or give --task classification if these are classes."
        )


def _task_for_numbers(y: np.ndarray) -> str:
    """Only two whole numbers are taken as classes."""
    values = np.unique(y)
    are_whole = (values == values.round()).all()
    if are_whole and len(values) == 2:
        return "classification"
    if are_whole and 2 < len(values) <= _MOST_CLASS_CODES:
        warnings.warn(
            f"The target's {len(values)} values are taken as numbers. For classes, see --task.",
            stacklevel=1,
        )
    return "regression"
