"""From the files named on the command line to the study that `fit` or `predict` takes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.inputs.events import AmbiguousEventsError, decode_events, stated_events
from tarp_gpu.inputs.follow_up import reject_swap
from tarp_gpu.inputs.log_cpm import LIBRARY_SIZE
from tarp_gpu.inputs.outcomes import read_cohort
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.study import Study, read_new_rows, read_study
from tarp_gpu.inputs.windows import cis_windows
from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.cells import spell
from tarp_gpu.readers.data.base import Data, ModelColumns
from tarp_gpu.readers.data.genotypes import GenotypeData
from tarp_gpu.readers.data.opening import open_data
from tarp_gpu.readers.data.table import TableData
from tarp_gpu.readers.data.variables import (
    Values,
    Variables,
    read_known_traits,
    read_new_covariate,
    read_variables,
)
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.options import Files, Roles
from tarp_gpu.readers.samples import Roster
from tarp_gpu.readers.sheets import has_value


class Identities(NamedTuple):
    """Who each row of a study is."""

    roster: Roster | None  # None if nothing names the samples
    record_columns: Values  # what tells a sample's rows apart, if it has several


@dataclass(frozen=True)
class Training:
    study: Study
    missing: str  # the estimator's parameter
    identities: Identities


class NewSamples(NamedTuple):
    study: Study
    identities: Identities


def read_for_training(
    files: Files,
    roles: Roles,
    *,
    classes: bool,
    missing: str | None,
    log_cpm: bool,
    cis: int | None = None,
) -> Training:
    """With `classes`, a target that has any word in it is taken as labels."""
    data = open_data(replace(files, groups=roles.groups), roles.headings)
    data.check_id()
    data.check_records()
    _check_options(data, roles, log_cpm)
    _check_cis(data, roles, cis)
    variables = read_variables(data, roles, classes)
    data.note_joins()

    # Missing calls always take the mean. A table of them, unlike genotype files, must be told.
    missing = missing or ("mean" if data.are_genotypes and isinstance(data, TableData) else "raise")
    usable_rows = variables.usable_rows()
    if data.records is not None:
        usable_rows = np.unique(data.records.samples[usable_rows])
    responses, reading = _responses(variables)
    X = data.for_training(variables.headings, usable_rows, impute=missing != "raise")
    X = _by_record(X, data, "All are fitted, and those of one sample share a fold.")
    windows = None
    if cis is not None:
        place_of = dict(zip(data.pheno[0].table.names[1:], data.genes, strict=True))
        windows = cis_windows(X.values, [place_of[gene] for gene in variables.traits], cis)
    study = read_study(
        replace(X, log_cpm=log_cpm, reading=_reading(data) | reading),
        Frame.of(responses),
        groups=_optional_frame(variables.groups),
        covariates=_optional_frame(variables.covariates),
        sample_weight=_optional_frame(variables.weights),
        missing=missing,
        windows=windows,
        traits=len(variables.traits) > 1,
        has_times=variables.event is not None,
    )
    _check_categorical(study.schema, variables.categorical)
    return Training(study, missing, _identities(data, variables.covariates, study.records))


def _identities(data: Data, covariates: Values, records: np.ndarray) -> Identities:
    """Of these among the sheets' records, or among the samples if each has one."""
    roster = None if data.record_roster is None else data.record_roster.take(records)
    columns = {} if data.records is None else covariates | {"record": data.records.rows + 1}
    return Identities(roster, {heading: values[records] for heading, values in columns.items()})


def read_for_prediction(
    files: Files, schema: Schema, missing: str, known: bool = False
) -> NewSamples:
    """Every sample of DATA in its order, or every record of the sheet that has the covariates.

    With `known`, the study's y has those of the model's traits that the files give.
    """
    traits = list(schema.trait_names) if known and schema.trait_names is not None else []
    data, X, covariates = _new_data(files, schema, missing, Roles(), traits)
    y = read_known_traits(data, traits) if known else None
    identities = Identities(data.roster, record_columns={})
    if (covariates or known) and data.records is not None:
        X = _by_record(X, data, "Each gets a prediction, in that order.")
        identities = _identities(data, covariates, np.arange(len(data.records.rows)))
    study = read_new_rows(X, schema, covariates=_optional_frame(covariates), missing=missing)
    return NewSamples(replace(study, y=y), identities)


def read_for_evaluation(
    files: Files, roles: Roles, schema: Schema, missing: str, classes: bool
) -> NewSamples:
    """The samples or records that have an outcome and the model's covariates."""
    data, X, covariates = _new_data(replace(files, groups=roles.groups), schema, missing, roles)
    data.check_records()
    variables = read_variables(data, replace(roles, covariates=list(covariates)), classes)
    variables = replace(variables, covariates=covariates)
    data.note_joins()
    responses, _ = _responses(variables, schema.reading.get("event_codes", {}))
    study = read_cohort(
        _by_record(X, data, "All are evaluated, and those of one sample are resampled together."),
        replace(schema, reading={**schema.reading, "targets": list(variables.traits)}),
        Frame.of(responses),
        groups=_optional_frame(variables.groups),
        covariates=_optional_frame(covariates),
        sample_weight=_optional_frame(variables.weights),
        missing=missing,
        has_times=variables.event is not None,
    )
    return NewSamples(study, _identities(data, covariates, study.records))


def _new_data(
    files: Files, schema: Schema, missing: str, roles: Roles, traits: Sequence[str] = ()
) -> tuple[Data, Frame, Values]:
    """With X and the covariates. Unless there are `roles`, every sample must have those."""
    model = _model_columns(schema)
    asked_id = files.overrides.id
    overrides = replace(files.overrides, id=asked_id or schema.reading.get("id"))
    headings = [*model.covariates_beside, *roles.headings, *traits]
    data = open_data(replace(files, overrides=overrides), headings, model)
    if asked_id:  # New files need not have the column that the model remembers.
        data.check_id()
    X = data.for_prediction(model, impute=missing != "raise")

    covariates = {}
    beside = schema.covariates[len(schema.covariate_columns) :]
    for name, covariate in zip(model.covariates_beside, beside, strict=False):
        covariates[name] = read_new_covariate(data, name, covariate.levels, not roles.headings)
    if files.covar and not schema.covariates:
        raise ValueError("--covar does not apply, as the model was fitted without covariates.")
    return data, X, covariates


def _responses(
    variables: Variables, known: Mapping[str, bool] = {}
) -> tuple[Values, dict[str, Any]]:
    """y, and what a model is to remember of it. Events are 0, 1 or NaN, by any `known` codes."""
    reading: dict[str, Any] = {"targets": list(variables.traits)}
    if variables.event is None:
        return variables.traits, reading
    heading, codes, stated = variables.event
    ((time_heading, times),) = variables.traits.items()
    rows = np.flatnonzero(has_value(times) & has_value(codes))
    if not len(rows):
        raise ValueError(f"No sample has a value in both {time_heading!r} and {heading!r}.")
    name = f"The event {heading!r}"
    reject_swap(times[rows], codes[rows], f"The time {time_heading!r}", name)

    written = sorted({spell(code) for code in codes[has_value(codes)].tolist()})
    absent = [text for text in stated if text.casefold() not in map(str.casefold, written)]
    if absent:
        raise ValueError(f"{name} has no value {absent[0]!r}, but {examples(written)}.")
    try:
        if stated:
            events = stated_events(codes[rows], stated, name)
        else:
            events = decode_events(codes[rows], name, heading, known)
    except AmbiguousEventsError as error:
        raise ValueError(
            f"{error} State which value is the event, as in --event {heading}=VALUE, or "
            "VALUE,VALUE for several. The others are then censored."
        ) from None
    warn(events.note if stated else f"{events.note} For another, give --event {heading}=VALUE.")

    # Also for the rows that lack a time, so that the audit can tell who is left out.
    happened = np.array(
        [events.codes.get(spell(code).casefold(), False) for code in codes.tolist()]
    )
    happened = np.where(has_value(codes), happened, np.nan)
    return {"time": times, "event": happened}, reading | {
        "event": heading,
        "event_codes": events.codes,
    }


def _by_record(X: Frame, data: Data, consequence: str) -> Frame:
    if data.listing is None or data.records is None:
        return X
    data.records.note(str(data.listing.table.path), consequence)
    return replace(X, record_rows=data.records.samples)


def _reading(data: Data) -> dict[str, Any]:
    """What the model is to remember of how DATA was read. The keys are part of the saved format."""
    reading: dict[str, Any] = {}
    if data.id_heading:
        reading["id"] = data.id_heading
    if data.is_turned is not None:
        reading["features_in_rows"] = data.is_turned
    return reading


def _model_columns(schema: Schema) -> ModelColumns:
    features = schema.feature_names
    beside = schema.covariate_names
    in_X = schema.covariates[: len(schema.covariate_columns)]
    categorical = [covariate.name for covariate in in_X if covariate.levels is not None]
    optional = []
    if features is not None and schema.needed is not None and schema.log_cpm:
        optional = [*np.delete(features, schema.needed), LIBRARY_SIZE]
    return ModelColumns(
        feature_names=None if features is None else list(features),
        needed=None if features is None or schema.needed is None else list(features[schema.needed]),
        optional=optional,
        features_in_rows=schema.reading.get("features_in_rows"),
        has_variants=schema.variants is not None,
        categorical_features=categorical,
        covariates_beside=[] if beside is None else list(beside),
        all_covariates=[covariate.name for covariate in schema.covariates],
    )


def _optional_frame(values: Values) -> Frame | None:
    return Frame.of(values) if values else None


def _check_options(data: Data, roles: Roles, log_cpm: bool) -> None:
    """An option that would do nothing is more likely a misunderstanding."""
    if roles.drop and not isinstance(data, TableData) and not data.covar:
        raise ValueError(f"--drop does not apply to {data.files.data[0]}, which is not a table.")
    if log_cpm and data.are_genotypes:
        raise ValueError("--log-cpm does not apply to genotypes.")


def _check_cis(data: Data, roles: Roles, cis: int | None) -> None:
    if cis is None:
        if data.genes and not roles.targets:
            raise ValueError(
                f"{data.files.pheno[0]} has {len(data.genes):,} genes. To fit each on the variants "
                "near it, give --cis BASES. To fit some on all variants, name them in --target."
            )
    elif not isinstance(data, GenotypeData):
        raise ValueError("--cis needs genotype files as DATA, for the places of their variants.")
    elif not data.genes:
        raise ValueError(
            "--cis needs the expression as the first --pheno: a BED file with the columns #chr, "
            "start, end and the gene's ID, and then a column for each sample."
        )


def _check_categorical(schema: Schema, categorical: Collection[str]) -> None:
    for covariate in schema.covariates:
        if covariate.name in categorical and covariate.levels is None:
            raise ValueError(
                f"--categorical has {covariate.name!r}, whose values are not whole, or are too "
                "many for a mean each."
            )
