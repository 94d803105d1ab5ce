"""A regressor whose traits each have their own window of the columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import false_discovery_control

from tarp_gpu.inputs import Schema, Study
from tarp_gpu.messages import examples, warn
from tarp_gpu.method.constants import FEWEST_WINDOW_ROWS
from tarp_gpu.method.model import Model, Window


def without_scarce_traits(study: Study) -> Study:
    """A trait that too few rows have gets its mean on all of them, and no column."""
    is_scarce = _is_scarce(study)
    if study.windows is None or not is_scarce.any():
        return study
    y = np.array(study.y.reshape(len(study.y), -1), dtype=np.float64)
    y[:, is_scarce] = np.ma.masked_invalid(y[:, is_scarce]).mean(axis=0).filled(0.0)
    windows = [
        own[:0] if scarce else own for own, scarce in zip(study.windows, is_scarce, strict=True)
    ]
    return replace(study, y=y.reshape(study.y.shape), windows=windows)


def _is_scarce(study: Study) -> np.ndarray:
    counts = [study.measured(trait).sum() for trait in range(len(study.windows or []))]
    return np.less(counts, FEWEST_WINDOW_ROWS)


def with_notes(models: Sequence[Model], study: Study) -> list[Model]:
    """Each trait that has no model of its window says why. One warning counts them."""
    noted = []
    names: list[str] = []
    for trait, (model, is_scarce) in enumerate(zip(models, _is_scarce(study), strict=True)):
        note = ""
        if is_scarce:
            note = f"fewer than {FEWEST_WINDOW_ROWS} samples"
            model = replace(model, scores=None, spread=np.nan, loss=None, out_of_fold=None)
        elif len(np.unique(study.response(trait)[study.measured(trait)])) == 1:
            note = "no variation"
        elif model.window and not model.window.columns:
            note = "no variant varies" if len((study.windows or [])[trait]) else "no variant"
        if note:
            model = replace(model, window=Window(0, np.nan, np.nan, note))
            names.append(f"{trait_names(study.schema)[trait] if len(names) < 3 else ''} ({note})")
        noted.append(model)
    if names:
        warn(
            f"{len(names):,} of {len(models):,} traits get no weights, such as "
            f"{examples(names[:3])}."
        )
    return noted


def trait_names(schema: Schema) -> Any:
    """Those that have none are numbered from 1."""
    if schema.trait_names is not None:
        return schema.trait_names
    return np.array(schema.reading.get("targets") or range(1, 1 + max(schema.n_traits, 1)))


def window_results(models: Sequence[Model], schema: Schema) -> dict[str, np.ndarray]:
    columns, r2, p_values, notes = map(
        np.array, zip(*(model.window or () for model in models), strict=True)
    )
    q_values = p_values.copy()
    if not notes.astype(object).astype(bool).all():
        q_values[notes == ""] = false_discovery_control(p_values[notes == ""])
    return {
        "trait": trait_names(schema),
        "n_variants": columns,
        "n_weights": np.array([len(model.linear.columns) for model in models]),
        "r2": r2,
        "p_value": p_values,
        "q_value": q_values,
        "note": notes,
    }


def sparse_rows(by_trait: Sequence[tuple[np.ndarray, np.ndarray]], schema: Schema) -> Any:
    """(traits, columns of X), from each trait's screened columns and its values for those."""
    columns, values = map(np.concatenate, zip(*by_trait, strict=True))
    starts = np.cumsum([0, *(len(own) for own, _ in by_trait)])
    shape = len(by_trait), schema.n_features_in
    return sparse.csr_array((values, schema.screened[columns], starts), shape)
