"""The migration from format version 1, which held an estimator's attributes as nested records."""

from __future__ import annotations

from typing import Any

import numpy as np

from tarp_gpu.inputs import Schema
from tarp_gpu.readers.genotypes import Variants
from tarp_gpu.storage.ensembles import Document, pack, require
from tarp_gpu.storage.values import decode, encode

_PROJECTIONS = {
    "random_projection": "random",
    "column_components": "components_of_columns",
    "row_components": "components_of_rows",
}
_DERIVED = ("best_index_", "best_params_", "best_score_", "weights_", "n_components_")


def migrate(old: Document) -> Document:
    """The version 2 document of the same model."""
    state = dict(old["state"])
    ensemble, linear = _fields(state.pop("_ensemble")), _fields(state.pop("_linear"))
    kept, results = _fields(ensemble["kept"]), decode(state.pop("cv_results_", None))
    scores, variants = state.pop("_scores", None), state.pop("_variants")
    p = state.pop("n_features_in_")
    require(linear["coef"].shape[1] == p)
    schema = Schema.from_version_1(
        p,
        decode(state.pop("_column_names")),
        decode(state.pop("_covariate_names")),
        linear["covariate_coef"].shape[1],
        variants and Variants.from_version_1(**_fields(variants)),
    )
    folds = results and [scores for name, scores in results.items() if name.startswith("split")]
    trait = {
        "columns": kept["columns"],
        "means": kept["mean"],
        "coefficients": linear["coef"][:, kept["columns"]],
        "intercept": linear["intercept"],
        "covariate_coefficients": linear["covariate_coef"],
        "inclusion_probabilities": state.pop("inclusion_probabilities_"),
        "delta": state.pop("delta_"),
        "cell_weights": ensemble["weights"],
        "cell_losses": folds and -np.stack(folds, axis=1),
        "degrees_of_freedom": state.pop("_df", None),
        "scores": scores,
        "score_weights": None if scores is None else np.ones(len(scores)),
        "sd_power": 0.5 if results else 1.0,
        "spread": None,
        "loss": state.pop("oof_loss_", None),
        "ensemble": _ensemble(ensemble, kept),
    }
    return {
        "estimator": old["estimator"],
        "parameters": old["params"],
        "requests": encode({}),
        "backend": state.pop("backend_"),
        "inputs": schema.to_document(),
        "classes": state.pop("classes_", None),
        "traits": [trait],
        "grids": encode([results["params"]] if results else []),
        "attributes": {name: value for name, value in state.items() if name not in _DERIVED},
    }


def _fields(record: Document) -> dict[str, Any]:
    """Of {kind: {"dict": [[name, value], ...]}}."""
    (content,) = record.values()
    return dict(content["dict"])


def _ensemble(ensemble: Document, kept: Document) -> Document:
    units, rows = _fields(ensemble["units"]), ensemble["training"]
    return {
        "n_replicates": ensemble["n_replicates"],
        "inverse_sds": kept["weight"],
        "y_mean": units["y_mean"],
        "y_sd": units["y_scale"],
        "covariate_means": units["covariate_mean"],
        "covariate_inverse_sds": units["covariate_weight"],
        "has_intercept": units["intercept"],
        "batches": [
            _batch(group, _fields(part))
            for group in map(_fields, ensemble["groups"])
            for part in group["parts"]
        ],
        "training_rows": rows and _training_rows(_fields(rows)),
    }


def _batch(group: Document, part: Document) -> Document:
    batch, members = _fields(part["batch"]), map(_fields, part["members"])
    return {
        "projection": _PROJECTIONS[next(iter(group["projection"]))],
        "inclusion": group["bits"],
        "numbers": batch["replicates"],
        "copies": part["copies"],
        "dimensions": batch["dims"],
        "keys": batch["keys"],
        "thresholds": batch["thresholds"],
        "magnitudes": batch["gains"],
        "basis": part["basis"],
        "posteriors": [_posterior(m) for m in members if "point_mass" not in m["posterior"]],
    }


def _posterior(member: Document) -> Document:
    own = _fields(member["posterior"])
    own |= {"cells": member["cells"], "factor": pack(own["factor"]), "precision": None}
    if "whitened" in own:
        return own | {"noise_shape": np.full(len(own["whitened"]), own["noise_shape"])}
    # Past a replicate's own rows the gains are 0.
    cuts = np.count_nonzero(own["gains"], axis=1)[:, None]
    return own | {"cuts": cuts, "design": None, "row_weights": None}


def _training_rows(rows: Document) -> Document:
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
