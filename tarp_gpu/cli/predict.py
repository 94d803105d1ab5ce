"""`tarp-gpu predict`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from tarp_gpu.cli.files import files_named
from tarp_gpu.cli.identities import identified
from tarp_gpu.cli.models import class_labels, load_predictor, trait_suffixes
from tarp_gpu.cli.output import Column, check_output, known, write_table
from tarp_gpu.estimators.remarks import NewDataWarning
from tarp_gpu.estimators.survival import TARPSurvivalCV
from tarp_gpu.inputs import Study
from tarp_gpu.inputs.from_files import read_for_prediction
from tarp_gpu.messages import plain_label


def predict(arguments: Namespace) -> int:
    """Write a saved model's predictions, with intervals or probabilities."""
    files = files_named(arguments)
    check_output(arguments.output, [*files.data, *files.pheno, *files.covar, arguments.model])
    model = load_predictor(arguments.model)
    is_survival = isinstance(model, TARPSurvivalCV)
    if arguments.times and not is_survival:
        raise ValueError(
            f"--times is for survival, but {arguments.model} was fitted without --event."
        )
    if arguments.known and (arguments.features_only or not model._models[0].sharing):
        raise ValueError(
            "--known needs a model fitted with --share-traits, and no --features-only."
        )
    schema = model._schema.of_X_alone() if arguments.features_only else model._schema
    if arguments.features_only:
        files = replace(files, covar=())
    study, identities = read_for_prediction(
        files, schema, arguments.missing or model.missing, arguments.known
    )
    if arguments.features_only and model._schema.covariates:
        means = _covariate_means(model)[:, None].repeat(len(study.rows), axis=1)
        study = replace(study, covariates=means, schema=model._schema)
    # First, as a model from an older file refuses it.
    novelty = model.novelty(study) if arguments.novelty else None

    if is_survival:
        columns = _survival_columns(model, study, arguments.times)
    elif is_classifier(model):
        columns = _class_columns(model, study)
    else:
        columns = _interval_columns(model, study, arguments.level)
    columns = identified(columns, study, identities)
    if novelty is not None:
        columns.append(Column("novelty", novelty.tolist()))

    write_table(arguments.output, blocks=[columns])
    return 0


def _covariate_means(model: Any) -> np.ndarray:
    """Format version 3 has them in its profiles."""
    if model._schema.covariate_means is not None:
        return model._schema.covariate_means
    if model._models[0].profile is None:
        raise ValueError(
            "This model's file is too old to have its covariates' means. Fit it again."
        )
    return model._models[0].profile.covariate_mean


@contextmanager
def _without_remarks() -> Iterator[None]:
    """For one of two calls on the same rows, as the other will say what is unusual in them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NewDataWarning)
        yield


def _class_columns(model: Any, study: Study) -> list[Column]:
    """The most probable class, and then each class's probability."""
    with _without_remarks():
        predicted = [plain_label(label) for label in model.predict(study).tolist()]
    columns = [Column("prediction", predicted)]
    probabilities = model.predict_proba(study)
    for k, label in enumerate(class_labels(model)):
        columns.append(Column(f"probability_{label}", probabilities[:, k].tolist()))
    return columns


def _survival_columns(model: Any, study: Study, times: Sequence[str]) -> list[Column]:
    """The log hazard ratio, and then the probability of no event by each time."""
    columns = [Column("prediction", model.predict(study).tolist())]
    times = list(dict.fromkeys(times))
    if times:
        with _without_remarks():
            curves = model.predict_survival(study, list(map(float, times)))
        for time, survival in zip(times, curves.T, strict=True):
            columns.append(Column(f"survival_{time}", survival.tolist()))
    return columns


def _interval_columns(model: Any, study: Study, level: float) -> list[Column]:
    """For each trait, the prediction and the ends of its interval."""
    n = len(study.rows)
    given = {} if study.y is None else {"known": study.y}
    with _without_remarks():  # It may examine only some rows, while the intervals need them all.
        means = model.predict(study, **given).reshape(n, -1)  # (n, traits)
    intervals = model.predict_interval(study, level, **given).reshape(n, -1, 2)
    columns = []
    for trait, suffix in enumerate(trait_suffixes(study.schema)):
        lower, upper = intervals[:, trait].T
        columns.append(Column(f"prediction{suffix}", means[:, trait].tolist()))
        columns.append(Column(f"lower{suffix}", known(lower)))
        columns.append(Column(f"upper{suffix}", known(upper)))
    return columns
