"""From files to the study that `fit` or `predict` takes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.inputs.covariates import Covariate
from tarp_gpu.inputs.fields import is_missing
from tarp_gpu.inputs.files import columns
from tarp_gpu.inputs.files.base import Data
from tarp_gpu.inputs.files.checks import suggest_log_cpm
from tarp_gpu.inputs.files.columns import Column
from tarp_gpu.inputs.files.data import open_data
from tarp_gpu.inputs.files.options import Files, Roles
from tarp_gpu.inputs.files.tables import TableData
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.study import Study, read_new_rows, read_study
from tarp_gpu.messages import examples
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.naming import Roster

Columns = dict[str, np.ndarray]  # by heading, each with a value for every sample of DATA


@dataclass(frozen=True)
class Training:
    study: Study
    missing: str  # the estimator's parameter


def read_for_training(
    files: Files, roles: Roles, *, classes: bool, missing: str | None, log_cpm: bool
) -> Training:
    """With `classes`, a target that has any word in it is taken as labels."""
    data = open_data(files, roles.headings)
    data.check_id()
    _check_options(data, roles, log_cpm)
    targets = columns.find_targets(data, roles.targets)
    traits = {target.name: target.sheet.trait(target.index, classes) for target in targets}
    _check_traits(traits)
    groups = {roles.groups: columns.find_groups(data, roles.groups)} if roles.groups else {}
    weights = {roles.weights: _weights(data, roles.weights)} if roles.weights else {}
    dropped = [columns.find_column(data, name).name for name in columns.expand(data, roles.drop)]
    others = [*traits, *groups, *weights, *dropped]
    covariates, categorical = _covariates(data, roles, others)
    _reject_leak(covariates, traits)
    data.note_joins()

    used = np.any([~is_missing(values) for values in traits.values()], axis=0)
    for values in (*covariates.values(), *groups.values(), *weights.values()):
        used &= ~is_missing(values)
    missing = missing or ("mean" if data.are_genotypes and isinstance(data, TableData) else "raise")
    X = data.predictors([*others, *covariates], np.flatnonzero(used), missing == "mean")
    reading = {"id": data.id_heading} if data.id_heading else {}
    study = read_study(
        replace(X, log_cpm=log_cpm, reading=reading),
        Frame.of(traits),
        groups=_frame(groups),
        covariates=_frame(covariates),
        sample_weight=_frame(weights),
        missing=missing,
        traits=len(traits) > 1,
    )
    for covariate in study.schema.covariates:
        if covariate.name in categorical and covariate.levels is None:
            raise ValueError(
                f"--categorical has {covariate.name!r}, whose values are not whole, or are too "
                "many for a mean each."
            )
    if not (log_cpm or data.are_genotypes):
        suggest_log_cpm(study.source)
    return Training(study, missing)


def read_for_prediction(files: Files, schema: Schema, missing: str) -> tuple[Study, Roster | None]:
    """Every sample of DATA, in its order, and their names if it has any."""
    names = [] if schema.covariate_names is None else list(schema.covariate_names)
    asked = files.overrides.id
    overrides = replace(files.overrides, id=asked or schema.reading.get("id"))
    data = open_data(replace(files, overrides=overrides), names, schema)
    if asked:
        data.check_id()
    X, beside = data.matching(schema, missing == "mean"), len(schema.covariate_columns)
    covariates = {
        name: _new_covariate(data, name, covariate)
        for name, covariate in zip(names, schema.covariates[beside:], strict=False)
    }
    if files.covar and not schema.covariates:
        raise ValueError("--covar does not apply, as the model was fitted without covariates.")
    return read_new_rows(X, schema, covariates=_frame(covariates), missing=missing), data.roster


def _frame(values: Columns) -> Frame | None:
    return Frame.of(values) if values else None


def _check_options(data: Data, roles: Roles, log_cpm: bool) -> None:
    """An option that would do nothing is more likely a misunderstanding."""
    if roles.drop and not isinstance(data, TableData) and not data.covar:
        raise ValueError(f"--drop does not apply to {data.files.data[0]}, which is not a table.")
    if log_cpm and data.are_genotypes:
        raise ValueError("--log-cpm does not apply to genotypes.")


def _check_traits(traits: Columns) -> None:
    text = [name for name, values in traits.items() if values.dtype == object]
    if text and len(traits) > 1:
        raise ValueError(f"Several targets must all be numbers, but {examples(text)} holds text.")
    for name, values in traits.items():
        if len(known := set(values[~is_missing(values)])) == 1:
            message = f"The target {name!r} is constant: {cells.spell(*known)} for every sample."
            warnings.warn(f"{message} Is it the right column? See --target.", stacklevel=1)


def _weights(data: Data, name: str) -> np.ndarray:
    column = columns.find_column(data, name)
    values = column.sheet.numbers(column.index, "A weight is a number from 0 up.")
    for row in column.sheet.rows[values < 0][:1]:
        raise ValueError(f"{column.sheet.table.place(row, column.index)}: the weight is negative.")
    return values


def _covariates(data: Data, roles: Roles, others: Sequence[str]) -> tuple[Columns, set[str]]:
    """The values, and which of them `--categorical` names. It makes a column a covariate too."""
    marked = [columns.find_column(data, name) for name in columns.expand(data, roles.categorical)]
    found = columns.find_covariates(data, columns.expand(data, roles.covariates), others)
    categorical = {column.name for column in marked}
    chosen: dict[str, Column] = {column.name: column for column in (*found, *marked)}
    values = {
        name: column.categories() if name in categorical else column.covariate()
        for name, column in chosen.items()
    }
    return values, categorical


def _reject_leak(covariates: Columns, traits: Columns) -> None:
    for trait in traits.values():
        known = np.flatnonzero(~is_missing(trait))
        spelled = list(map(cells.spell, trait[known]))
        for name, values in covariates.items():
            if len(known) and all(
                cells.spell(values[i]) == s for i, s in zip(known, spelled, strict=True)
            ):
                raise ValueError(f"The covariate {name!r} is the target itself.")


def _new_covariate(data: Data, name: str, covariate: Covariate) -> np.ndarray:
    if not (data.pheno or data.covar or any(sheet.table.has(name) for sheet in data.own)):
        raise ValueError(
            f"The model has the covariate {name!r}, which {data.files.data[0]} lacks. Give it in "
            "a file, as --covar."
        )
    column = columns.find_column(data, name, [*data.covar, *data.pheno])
    if covariate.levels is None:
        values = column.sheet.numbers(column.index, "The model needs a number for this covariate.")
    else:
        values = column.sheet.labels(column.index)
        values = values if set(values) <= set(covariate.levels) else column.categories()
    column.require_all(values, None if data.roster is None else data.roster.ids)
    return values
