"""Format version 4. Its keys name quantities of the model, and never change.

Their order matters too, as it numbers the arrays in the file.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from tarp_gpu.inputs import Schema
from tarp_gpu.method.baseline import Baseline
from tarp_gpu.method.calibration import Scores
from tarp_gpu.method.model import CellLabels, CovariatesAlone, Linear, Model, Panel, Sharing, Window
from tarp_gpu.storage.contents import Contents
from tarp_gpu.storage.documents import Document, require, require_floats, require_positions
from tarp_gpu.storage.ensembles import read_ensemble, write_ensemble
from tarp_gpu.storage.kernels import read_kernel, write_kernel
from tarp_gpu.storage.profiles import read_profile, read_widths, write_profile, write_widths
from tarp_gpu.storage.values import UnsavableError, decode, encode

# From `_encode_savable`, through `to_document`, `storage.write` and `save`, to the user's line.
_CALLER_OF_SAVE = 5


def to_document(contents: Contents) -> Document:
    try:
        classes = encode(contents.classes)
    except UnsavableError as error:
        raise UnsavableError(
            f"The class labels cannot be saved, as {error}. Fit on text or numbers."
        ) from None
    return {
        "estimator": contents.estimator,
        "parameters": _encode_savable(contents.parameters),
        "requests": encode(contents.requests),
        "attributes": _encode_savable(contents.attributes),
        "backend": contents.backend,
        "inputs": contents.schema.to_document(),
        "classes": classes,
        "traits": [_write_trait(model) for model in contents.models],
        "grids": encode(contents.grids),
    }


def from_document(document: Document, version: int) -> Contents:
    """`version` is the file's own, before any migration."""
    schema = Schema.from_document(document["inputs"])
    classes = decode(document["classes"])
    p = schema.n_features_in - len(schema.covariate_columns)
    models = [_read_trait(trait, p) for trait in document["traits"]]
    require(len(models) == max(schema.n_traits, 1))
    for model in models:
        if model.sharing is not None:
            require_floats(model.sharing.correlations, (len(models),))
        if model.out_of_fold is not None:
            n = -1 if schema.fitted_rows is None else len(schema.fitted_rows)
            require_floats(model.out_of_fold, (len(model.linear.coef), n))
    if classes is not None:
        n_responses = 1 if len(classes) == 2 else len(classes)  # two classes need one log-odds
        require(all(len(model.linear.coef) == n_responses for model in models))
    return Contents(
        estimator=document["estimator"],
        parameters=_decode_values(document["parameters"]),
        requests=decode(document["requests"]),
        attributes=_decode_values(document["attributes"]),
        backend=document["backend"],
        schema=schema,
        classes=classes,
        models=models,
        grids=decode(document["grids"]),
        version=version,
    )


def _encode_savable(values: dict[str, Any]) -> Document:
    """Any value that is code is left out, with a warning."""
    encoded = {}
    for name, value in values.items():
        try:
            encoded[name] = encode(value)
        except UnsavableError as error:
            message = f"{name} is left out of the file, as {error}. Predictions do not use it."
            warnings.warn(message, stacklevel=_CALLER_OF_SAVE)
    return encoded


def _decode_values(encoded: Document) -> dict[str, Any]:
    return {name: decode(value) for name, value in encoded.items()}


def _write_trait(model: Model) -> Document:
    linear = model.linear
    scores = model.scores
    labels = model.cell_labels
    return {
        "columns": linear.columns,
        "means": linear.mean,
        "coefficients": linear.coef,
        "intercept": linear.intercept,
        "covariate_coefficients": linear.covariate_coef,
        "inclusion_probabilities": model.probabilities,
        "delta": model.delta,
        "cell_weights": model.cell_weights,
        "cell_losses": model.cell_losses,
        "dropped_cells": model.dropped_cells,
        "cell_kinds": None if labels is None else labels.kinds,
        "cell_penalties": None if labels is None else labels.penalties,
        "degrees_of_freedom": model.df,
        "scores": None if scores is None else scores.values,
        "score_weights": None
        if scores is None or (model.window and (scores.weights == 1).all())
        else scores.weights,
        "sd_power": model.sd_power,
        "spread": model.spread,
        "loss": model.loss,
        "out_of_fold": None if model.window else model.out_of_fold,  # larger than all its weights
        "survival": None if model.baseline is None else _write_survival(model),
        "ensemble": None if model.ensemble is None else write_ensemble(model.ensemble),
        "fewest_rows": model.fewest_rows,
        "profile": None if model.profile is None else write_profile(model.profile),
        "widths": None if model.widths is None else write_widths(model.widths),
        "kernels": [write_kernel(kernel) for kernel in model.kernels],
        "covariates_alone": _write_covariates_alone(model.covariates_alone),
        "sds": model.sd,
        "panel": None if model.panel is None else model.panel._asdict(),
        "window": None if model.window is None else model.window._asdict(),
        "sharing": None if model.sharing is None else model.sharing._asdict(),
    }


def _read_trait(trait: Document, p: int) -> Model:
    """`p` counts the columns of X that are not covariates."""
    linear = _read_linear(trait, p)
    if trait.get("sds") is None:
        require(trait["inclusion_probabilities"].shape == (p,))
    else:
        require_floats(trait["sds"], linear.columns.shape)
    ensemble = None
    if trait["ensemble"] is not None:
        ensemble = read_ensemble(trait["ensemble"], n_kept=len(linear.columns))
    scores = None
    if trait["scores"] is not None:
        weights = trait["score_weights"]
        scores = Scores(
            trait["scores"], np.ones(len(trait["scores"])) if weights is None else weights
        )
    survival = trait["survival"]
    labels = None
    if trait["cell_kinds"] is not None:
        labels = CellLabels(kinds=trait["cell_kinds"], penalties=trait["cell_penalties"])
        require(all(array.shape == trait["cell_weights"].shape for array in labels))
    require(not trait["kernels"] or trait["profile"] is not None)
    return Model(
        linear=linear,
        ensemble=ensemble,
        cell_weights=trait["cell_weights"],
        probabilities=trait["inclusion_probabilities"],
        delta=trait["delta"],
        cell_losses=trait["cell_losses"],
        dropped_cells=trait["dropped_cells"],
        cell_labels=labels,
        kernels=tuple(read_kernel(kernel, linear) for kernel in trait["kernels"]),
        df=trait["degrees_of_freedom"],
        scores=scores,
        sd_power=trait["sd_power"],
        spread=trait["spread"],
        loss=trait["loss"],
        out_of_fold=trait["out_of_fold"],
        baseline=None if survival is None else _read_baseline(survival),
        concordance=None if survival is None else float(survival["concordance"][0]),
        fewest_rows=None if trait["fewest_rows"] is None else float(trait["fewest_rows"]),
        profile=None if trait["profile"] is None else read_profile(trait["profile"], linear),
        widths=None if trait["widths"] is None else read_widths(trait["widths"]),
        covariates_alone=_read_covariates_alone(trait.get("covariates_alone"), linear),
        sd=trait.get("sds"),
        panel=_read_panel(trait.get("panel"), linear, p),
        sharing=Sharing(**trait["sharing"]) if trait.get("sharing") else None,
        window=Window(**trait["window"]) if trait.get("window") else None,
    )


def _read_panel(document: Document | None, linear: Linear, p: int) -> Panel | None:
    if document is None:
        return None
    panel = Panel(**document)
    require_positions(panel.chosen, p)
    require_floats(panel.frequencies, panel.chosen.shape)
    require_floats(panel.losses, panel.sizes.shape)
    require_floats(panel.correlations, (len(linear.columns), panel.stand_ins.shape[1]))
    return panel


def _write_covariates_alone(alone: CovariatesAlone | None) -> Document | None:
    if alone is None:
        return None
    return {
        "intercept": alone.intercept,
        "coefficients": alone.coef,
        "loss": np.array([alone.loss]),
    }


def _read_covariates_alone(alone: Document | None, linear: Linear) -> CovariatesAlone | None:
    if alone is None:
        return None
    require_floats(alone["intercept"], linear.intercept.shape)
    require_floats(alone["coefficients"], linear.covariate_coef.shape)
    return CovariatesAlone(alone["intercept"], alone["coefficients"], float(alone["loss"][0]))


def _write_survival(model: Model) -> Document:
    assert model.baseline is not None
    return {
        "event_times": model.baseline.times,
        "log_cumulative_hazards": model.baseline.log_hazards,
        "last_time": model.baseline.last_time,
        "concordance": np.array([model.concordance]),  # which may be NaN, and JSON has none
    }


def _read_baseline(survival: Document) -> Baseline:
    times = survival["event_times"]
    require_floats(survival["log_cumulative_hazards"], (len(times),))
    return Baseline(times, survival["log_cumulative_hazards"], float(survival["last_time"]))


def _read_linear(trait: Document, p: int) -> Linear:
    columns = trait["columns"]
    kept_coef = trait["coefficients"]
    n_responses = len(kept_coef)
    require(len(trait["intercept"]) == n_responses)
    require_positions(columns, p)
    require(trait["means"].shape == columns.shape)
    require(kept_coef.shape == (n_responses, len(columns)))
    return Linear(
        coef=kept_coef,
        intercept=trait["intercept"],
        covariate_coef=trait["covariate_coefficients"],
        columns=columns,
        mean=trait["means"],
    )
