"""The target, covariates, groups and weights, read from DATA and its sheets."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.cells import spell
from tarp_gpu.readers.data.base import Data
from tarp_gpu.readers.data.columns import Column, find_column, has_column, split_entries
from tarp_gpu.readers.headings import bare, fold
from tarp_gpu.readers.options import Roles, split_names
from tarp_gpu.readers.sheets import has_value

Values = dict[str, np.ndarray]  # by heading: (n,), for every sample or record, with NaN if missing


class EventColumn(NamedTuple):
    name: str
    values: np.ndarray  # (n,): numbers or text, with NaN if missing
    stated: list[str]  # the values that the user says are the event, if any


@dataclass(frozen=True)
class Variables:
    """Everything that a fit reads besides the predictors."""

    traits: Values
    covariates: Values
    groups: Values  # one column, or none
    weights: Values  # one column, or none
    categorical: Collection[str]  # the covariates that `--categorical` names
    dropped: Sequence[str]
    event: EventColumn | None  # for survival. Then the one trait is the time

    @property
    def headings(self) -> list[str]:
        """Those of all the columns that are not predictors."""
        event = [] if self.event is None else [self.event.name]
        return [*self.traits, *event, *self.groups, *self.weights, *self.dropped, *self.covariates]

    def usable_rows(self) -> np.ndarray:
        """The samples that have some trait, and every covariate, group and weight."""
        is_usable = np.any([has_value(values) for values in self.traits.values()], axis=0)
        for required in (self.covariates, self.groups, self.weights):
            for values in required.values():
                is_usable &= has_value(values)
        if self.event is not None:
            is_usable &= has_value(self.event.values)
        return np.flatnonzero(is_usable)


def read_variables(data: Data, roles: Roles, classes: bool) -> Variables:
    """With `classes`, a target that has any word in it is taken as labels."""
    event = None
    if data.genes and not roles.event:
        traits = _read_genes(data, roles.targets)
    elif roles.event:
        event = _read_event(data, roles.event)
        traits = _read_time(_find_targets(data, roles.targets), event)
    else:
        targets = _find_targets(data, roles.targets)
        traits = {target.name: target.sheet.trait(target.index, classes) for target in targets}
        _check_traits(traits)
    outcomes = traits if event is None else traits | {event.name: event.values}
    groups = {roles.groups: _read_groups(data, roles.groups)} if roles.groups else {}
    weights = {roles.weights: _read_weights(data, roles.weights)} if roles.weights else {}
    dropped = [column.name for column in _find_columns(data, roles.drop)]

    # `--categorical` makes a column a covariate too.
    categorical_columns = _find_columns(data, roles.categorical)
    categorical = {column.name for column in categorical_columns}
    named_columns = _find_covariates(
        data, roles.covariates, [*outcomes, *groups, *weights, *dropped]
    )
    covariates = _read_covariates([*named_columns, *categorical_columns], categorical)
    _reject_leak(covariates, outcomes)
    return Variables(
        traits=traits,
        covariates=covariates,
        groups=groups,
        weights=weights,
        categorical=categorical,
        dropped=dropped,
        event=event,
    )


def read_new_covariate(
    data: Data, name: str, levels: Collection[object] | None, is_required: bool
) -> np.ndarray:
    """(n,): a fitted model's covariate, for every sample. One that is a number has no `levels`."""
    is_in_data = any(sheet.table.has(name) for sheet in data.embedded)
    if not (is_in_data or data.given_sheets):
        raise ValueError(
            f"The model has the covariate {name!r}, which {data.files.data[0]} lacks. Give it in "
            "a file, as --covar or --pheno."
        )
    column = _by_number(data, name) or find_column(data, name, [*data.covar, *data.pheno])
    if levels is None:
        values = column.sheet.numbers(column.index, "The model needs a number for this covariate.")
    else:
        values = column.sheet.labels(column.index)
        if not set(values) <= set(levels):  # 1.0 may stand for the level 1.
            values = column.categories()
    if is_required:
        column.require_all(values, data.record_roster)
    return values


def read_known_traits(data: Data, names: Sequence[str]) -> np.ndarray:
    """(n, t), with NaN for a trait that no file has."""
    columns = {name: find_column(data, name) for name in names if has_column(data, name)}
    if not columns:
        raise ValueError(
            f"--known found none of the model's traits, {examples(names)}. Give them in a sheet, "
            f"as --pheno."
        )
    values = {name: own.sheet.numbers(own.index) for name, own in columns.items()}
    gaps = np.nan * next(iter(values.values()))
    return np.column_stack([values.get(name, gaps) for name in names])


def _by_number(data: Data, name: str) -> Column | None:
    """For a model that has COVAR1, COVAR2 and so on, the file of one column in that place."""
    number = name.removeprefix("COVAR")
    if number == name or not number.isdecimal():
        return None
    if any(sheet.table.has(name) for sheet in (*data.given_sheets, *data.embedded)):
        return None
    lone = [sheet for sheet in data.covar if sheet.table.width == 2 and not sheet.table.names[0]]
    if not 1 <= int(number) <= len(lone) or not lone[int(number) - 1].traits:
        return None
    sheet = lone[int(number) - 1]
    heading = sheet.table.names[1]
    warn(f"{heading!r} in {sheet.table.path} is taken as {name!r}.")
    return Column(sheet, 1, name)


def _find_columns(data: Data, entries: Sequence[str]) -> list[Column]:
    return [find_column(data, name) for name in split_entries(data, entries)]


def _find_targets(data: Data, entries: Sequence[str]) -> list[Column]:
    names = split_entries(data, entries)
    if not names:
        return [_default_target(data)]
    if len(names) == 1:
        return [find_column(data, names[0], unheaded=data.pheno)]
    return [find_column(data, name) for name in names]


def _read_genes(data: Data, entries: Sequence[str]) -> Values:
    """Those that are named, or else all. Thousands are read in one go, as they must be numbers."""
    sheet = data.pheno[0]
    columns = sheet.table.find(split_entries(data, entries)) or range(1, sheet.table.width)
    rows = sheet.rows[sheet.rows >= 0]
    sheet.table.check_numbers(rows, columns, "Expression is a number, or NA.")
    values = np.full((len(columns), len(sheet.rows)), np.nan)
    values[:, sheet.rows >= 0] = sheet.table.values.take(rows).subset(columns).array().T
    return {sheet.table.names[column]: own for column, own in zip(columns, values, strict=True)}


def _default_target(data: Data) -> Column:
    sheets = data.pheno or data.embedded
    if not sheets:
        raise ValueError(
            f"{data.files.data[0]} holds only predictors. Give the target in a table, as --pheno."
        )
    if len(data.pheno) > 1:
        raise ValueError("With several --pheno files, name the column to predict with --target.")
    sheet = sheets[0]
    is_plink_raw = sheet.table.conventions.are_genotypes
    index = sheet.table.find_one("PHENOTYPE") if is_plink_raw else sheet.default_trait()
    return Column(sheet, index, sheet.table.names[index])


def _check_traits(traits: Values) -> None:
    with_text = [name for name, values in traits.items() if values.dtype == object]
    if with_text and len(traits) > 1:
        raise ValueError(
            f"Several targets must all be numbers, but {examples(with_text)} holds text."
        )
    for name, values in traits.items():
        distinct = set(values[has_value(values)])
        if len(distinct) == 1:
            warn(
                f"The target {name!r} is constant: {spell(distinct.pop())} for every sample. "
                "Is it the right column? See --target."
            )


def _read_event(data: Data, entry: str) -> EventColumn:
    """From NAME, or NAME=VALUE,VALUE."""
    name = entry
    stated = []
    if "=" in entry and not has_column(data, entry):
        name, _, values = entry.rpartition("=")
        stated = split_names(values)
    column = find_column(data, name)
    return EventColumn(column.name, column.sheet.values(column.index, lenient=True), stated)


def _read_time(targets: Sequence[Column], event: EventColumn) -> Values:
    """A column of words is left as it is, for it may have been swapped with the event."""
    if len(targets) > 1:
        raise ValueError("With --event, --target is the one column of times.")
    (target,) = targets
    if target.name == event.name:
        raise ValueError(f"--target and --event are both {event.name!r}. The target is the time.")
    times = target.sheet.values(target.index, "A time is a number, such as days or months.")
    if times.dtype != object and (times < 0).any():
        raise ValueError(f"{target.first_place(times < 0)}: the time is negative.")
    return {target.name: times}


def _read_groups(data: Data, name: str) -> np.ndarray:
    roster = data.record_roster
    if bare(name) == "fid" and roster is not None and roster.families is not None:
        return np.array(roster.families, dtype=object)
    column = find_column(data, name)
    return column.sheet.values(column.index, lenient=True)


def _read_weights(data: Data, name: str) -> np.ndarray:
    column = find_column(data, name)
    weights = column.sheet.numbers(column.index, "A weight is a number from 0 up.")
    is_negative = weights < 0
    if is_negative.any():
        raise ValueError(f"{column.first_place(is_negative)}: the weight is negative.")
    return weights


def _find_covariates(data: Data, entries: Sequence[str], others: Sequence[str]) -> list[Column]:
    """Those named, or else every column of the `--covar` files that is not among `others`."""
    names = split_entries(data, entries)
    if not names:
        taken = set(map(fold, others))
        offered = [sheet.table.names[j] for sheet in data.covar for j in sheet.traits]
        names = [name for name in dict.fromkeys(offered) if fold(name) not in taken]
    by_place = {}  # Two spellings of one heading give one covariate.
    for name in names:
        column = find_column(data, name, unheaded=data.covar)
        by_place[column.sheet, column.index] = column
    for sheet in data.covar:
        is_used = any(map(sheet.table.has, names)) if sheet.table.has_header else bool(names)
        if not is_used:
            warn(f"No column of {sheet.table.path} is used as a covariate.")
    return list(by_place.values())


def _read_covariates(columns: list[Column], categorical: Collection[str]) -> Values:
    by_name = {column.name: column for column in columns}
    covariates = {}
    for name, column in by_name.items():
        covariates[name] = column.categories() if name in categorical else column.covariate()
    return covariates


def _reject_leak(covariates: Values, traits: Values) -> None:
    for heading, trait in traits.items():
        known = np.flatnonzero(has_value(trait))
        if not len(known):
            continue
        for name, covariate in covariates.items():
            # As text, since one may have been read as numbers and the other as labels.
            if name == heading or all(spell(covariate[row]) == spell(trait[row]) for row in known):
                raise ValueError(f"The covariate {name!r} is the target itself.")
