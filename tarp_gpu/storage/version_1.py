"""The migration from format version 1, which holds an estimator's attributes as nested records."""

from __future__ import annotations

from typing import Any

import numpy as np

from tarp_gpu.inputs import Schema
from tarp_gpu.readers.genotypes import Variants
from tarp_gpu.storage.documents import Document, require
from tarp_gpu.storage.posteriors import is_gaussian, pack_triangles
from tarp_gpu.storage.values import decode, encode

_PROJECTION_NAMES = {
    "random_projection": "random",
    "column_components": "components_of_columns",
    "row_components": "components_of_rows",
}
# An estimator computes these from its models, so they are not carried over.
_DERIVED_ATTRIBUTES = ("best_index_", "best_params_", "best_score_", "weights_", "n_components_")

# Version 1 does not store `sd_power`, which follows from the kind of model.
_SD_POWER_OF_SWEEPS = 0.5
_SD_POWER_OF_OTHERS = 1.0


def migrate_from_version_1(old: Document) -> Document:
    """The version 2 document of the same model."""
    # Each step pops the attributes that it converts, so that only the user's own are left.
    state = dict(old["state"])
    ensemble = _fields(state.pop("_ensemble"))
    linear = _fields(state.pop("_linear"))
    cv_results = decode(state.pop("cv_results_", None))
    schema = _pop_schema(state, linear)
    trait = _pop_trait(state, linear, ensemble, cv_results)
    backend = state.pop("backend_")
    classes = state.pop("classes_", None)
    attributes = {name: value for name, value in state.items() if name not in _DERIVED_ATTRIBUTES}

    grids = [cv_results["params"]] if cv_results else []
    return {
        "estimator": old["estimator"],
        "parameters": old["params"],
        "requests": encode({}),
        "backend": backend,
        "inputs": schema.to_document(),
        "classes": classes,
        "traits": [trait],
        "grids": encode(grids),
        "attributes": attributes,
    }


def _fields(record: Document) -> dict[str, Any]:
    """A record's fields by name. It is stored as {kind: {"dict": [[name, value], ...]}}."""
    (content,) = record.values()
    return dict(content["dict"])


def _kind(record: Document) -> str:
    return next(iter(record))


def _pop_schema(state: Document, linear: Document) -> Schema:
    p = state.pop("n_features_in_")
    require(linear["coef"].shape[1] == p)
    variants = state.pop("_variants")
    if variants is not None:
        variants = Variants.from_version_1(**_fields(variants))
    return Schema.from_version_1(
        n_features_in=p,
        column_names=decode(state.pop("_column_names")),
        covariate_names=decode(state.pop("_covariate_names")),
        n_covariates=linear["covariate_coef"].shape[1],
        variants=variants,
    )


def _pop_trait(
    state: Document, linear: Document, ensemble: Document, cv_results: dict[str, Any] | None
) -> Document:
    """Version 1 has one trait. Only a sweep has `cv_results`."""
    kept = _fields(ensemble["kept"])
    scores = state.pop("_scores", None)
    return {
        "columns": kept["columns"],
        "means": kept["mean"],
        "coefficients": linear["coef"][:, kept["columns"]],
        "intercept": linear["intercept"],
        "covariate_coefficients": linear["covariate_coef"],
        "inclusion_probabilities": state.pop("inclusion_probabilities_"),
        "delta": state.pop("delta_"),
        "cell_weights": ensemble["weights"],
        "cell_losses": _cell_losses(cv_results) if cv_results else None,
        "degrees_of_freedom": state.pop("_df", None),
        "scores": scores,
        "score_weights": None if scores is None else np.ones(len(scores)),
        "sd_power": _SD_POWER_OF_SWEEPS if cv_results else _SD_POWER_OF_OTHERS,
        "spread": None,
        "loss": state.pop("oof_loss_", None),
        "ensemble": _convert_ensemble(ensemble, kept),
    }


def _cell_losses(cv_results: dict[str, Any]) -> np.ndarray:
    """(C, folds). `cv_results_` has each fold's scores, which are losses with the sign changed."""
    fold_scores = [scores for name, scores in cv_results.items() if name.startswith("split")]
    return -np.stack(fold_scores, axis=1)


def _convert_ensemble(ensemble: Document, kept: Document) -> Document:
    units = _fields(ensemble["units"])
    # A group has one projection and one array of bits, and its parts are the batches.
    batches = []
    for group_record in ensemble["groups"]:
        group = _fields(group_record)
        for part_record in group["parts"]:
            batches.append(_convert_batch(group, _fields(part_record)))
    training_rows = None
    if ensemble["training"] is not None:
        training_rows = _convert_training_rows(_fields(ensemble["training"]))
    return {
        "n_replicates": ensemble["n_replicates"],
        "inverse_sds": kept["weight"],
        "y_mean": units["y_mean"],
        "y_sd": units["y_scale"],
        "covariate_means": units["covariate_mean"],
        "covariate_inverse_sds": units["covariate_weight"],
        "has_intercept": units["intercept"],
        "batches": batches,
        "training_rows": training_rows,
    }


def _convert_batch(group: Document, part: Document) -> Document:
    batch = _fields(part["batch"])
    posteriors = []
    for member_record in part["members"]:
        member = _fields(member_record)
        if "point_mass" not in member["posterior"]:  # version 2 has no entry for a point mass
            posteriors.append(_convert_posterior(member))
    return {
        "projection": _PROJECTION_NAMES[_kind(group["projection"])],
        "inclusion": group["bits"],
        "numbers": batch["replicates"],
        "copies": part["copies"],
        "dimensions": batch["dims"],
        "keys": batch["keys"],
        "thresholds": batch["thresholds"],
        "magnitudes": batch["gains"],
        "basis": part["basis"],
        "posteriors": posteriors,
    }


def _convert_posterior(member: Document) -> Document:
    """The fields that are not set here have the same name and meaning in both versions."""
    posterior = _fields(member["posterior"])
    posterior["cells"] = member["cells"]
    posterior["factor"] = pack_triangles(posterior["factor"])
    posterior["precision"] = None
    if is_gaussian(posterior):
        # Version 1 has one number for the whole batch.
        batch_size = len(posterior["whitened"])
        posterior["noise_shape"] = np.full(batch_size, posterior["noise_shape"])
    else:
        # Past a replicate's own rows the gains are 0.
        posterior["cuts"] = np.count_nonzero(posterior["gains"], axis=1)[:, None]
        posterior["design"] = None
        posterior["row_weights"] = None
    return posterior


def _convert_training_rows(rows: Document) -> Document:
    values, has_gaps = rows["source"]["columns"]
    return {
        "values": values,
        "positions": None,
        "has_gaps": has_gaps,
        "means": rows["mean"],
        "inverse_sds": rows["weight"],
        "row_weights": None,
        "fixed": None,
    }
