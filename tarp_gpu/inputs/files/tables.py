"""A table as DATA: which way round it is, which columns name its samples, and which are left."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.inputs.files import checks
from tarp_gpu.inputs.files.base import Data
from tarp_gpu.inputs.files.options import Files
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.messages import examples
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes, raw_genotypes
from tarp_gpu.readers.samples import locate
from tarp_gpu.readers.tables import cells, naming, orientation
from tarp_gpu.readers.tables.formats import read_table
from tarp_gpu.readers.tables.layout import Expected
from tarp_gpu.readers.tables.naming import Roster
from tarp_gpu.readers.tables.sheets import Sheet
from tarp_gpu.readers.tables.spellings import shared_names
from tarp_gpu.readers.tables.table import PLINK_MISSING, Table, Turned

_IF_MISSING = "Fit with --missing mean to use the column's training mean."


class TableData(Data):
    def __init__(
        self, path: Path, files: Files, headings: Sequence[str], schema: Schema | None
    ) -> None:
        super().__init__(files)
        features = [] if schema is None or schema.feature_names is None else [*schema.feature_names]
        table = read_table(path, Expected([*headings, *features]), files.overrides)
        self.are_genotypes = table.are_genotypes
        sides = self._read_sides(table, headings)
        if self._has_features_in_rows(table, sides, headings, features):
            lists = (side.texts(j) for side in sides for j in {0, *naming.headed_columns(side)})
            table = orientation.turn_data(table, features, set().union(*lists) - {""})
        self.table, self._ids = table, self._find_ids(table, sides, [*headings, *features])
        self.roster = roster_of(table, self._ids)
        if self._ids == [0] and not naming.headed_columns(table):  # Only a guess found it.
            self.id_heading = self.id_heading or table.names[0]
        self.own = [_own_sheet(table, table.sheet)] if table.sheet else []
        self.own.append(Sheet(table, np.arange(len(table)), self._ids))
        if sides and self.roster is None:
            raise ValueError(
                f"{path} has no column of sample names by which to join {sides[0].path}. "
                "Name one with --id, or give --features-in-rows if they are in its header."
            )
        self._join(sides, headings)

    def predictors(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        """Every column but these and the samples' names."""
        table = self.table
        taken = {*table.find([name for name in others if table.has(name)]), *self._ids}
        taken |= table.not_features
        columns = [j for j in range(len(table.names)) if j not in taken]
        for j in [j for j in columns if not table.names[j]]:
            if not np.isnan(table.values.read(np.array([j]))).all():
                raise ValueError(f"Column {j + 1} of {table.path} has no heading.")
            columns.remove(j)
        if not columns:
            raise ValueError(f"{table.path} has no column left to predict from.")
        names = [table.names[j] for j in columns]
        table.find(names)  # A repeated heading could not be matched at prediction.
        advice = (
            "Mend it, leave the column out with --drop, or name it in --covariates, or in --id if "
            "it names the samples."
        )
        values = self._values(rows, columns, advice, impute)
        checks.note_numbered_samples(table, columns)
        genotypes = self._genotypes(columns) if impute else None
        return self._frame(values if genotypes is None else genotypes, names)

    def _genotypes(self, columns: list[int]) -> Genotypes | None:
        table = self.table
        if not table.are_genotypes or self.roster is None:
            return None
        headings = [table.names[j] for j in columns]
        return raw_genotypes(table.path, headings, self.roster.ids, table.values.subset(columns))

    def _matching_variants(self, schema: Schema) -> Frame | None:
        table = self.table
        columns = [j for j, name in enumerate(table.names) if j not in table.not_features]
        columns = [j for j in columns if table.names[j] not in [c.name for c in schema.covariates]]
        if (genotypes := self._genotypes(columns)) is not None:
            table.check_numbers(np.arange(len(table)), columns)
            return self._as_fitted(genotypes, schema)
        if schema.feature_names is None:
            raise ValueError(
                f"The model was fitted on PLINK files or other genotypes, but {table.path} is a "
                "table."
            )
        return None

    def matching(self, schema: Schema, impute: bool) -> Frame:
        table, every = self.table, np.arange(len(self.table))
        if schema.variants is not None and (X := self._matching_variants(schema)) is not None:
            return X
        if schema.feature_names is None:
            covariates = [] if schema.covariate_names is None else list(schema.covariate_names)
            values = self.predictors(covariates, every, impute).values
            warnings.warn("The model has no column names, so they go by position.", stacklevel=1)
            return self._frame(values)
        names = list(schema.feature_names)
        columns = table.find(names)
        # Names that differ only in their spelling must not both take the same column.
        uses = Counter(columns)
        if shared := [name for name, j in zip(names, columns, strict=True) if uses[j] > 1]:
            raise ValueError(f"{table.path} needs a column for each of {examples(shared)}.")
        inside = zip(schema.covariate_columns, schema.covariates, strict=False)
        levels = [k for k, covariate in inside if covariate.levels is not None]
        if not levels:
            return self._frame(self._values(every, columns, "", impute), names)
        mixed = table.values.subset(columns).array().astype(object)
        table.check_numbers(every, np.delete(columns, levels), "", None if impute else _IF_MISSING)
        for k in levels:
            mixed[:, k] = table.labels(columns[k], every)
        return self._frame(mixed, names)

    def _values(self, rows: np.ndarray, columns: list[int], if_text: str, impute: bool) -> Any:
        table, values = self.table, self.table.values.subset(columns)
        checks.reject_summary_rows(table, self._ids, values)
        table.check_numbers(rows, columns, if_text, None if impute else _IF_MISSING)
        checks.note_codes(table, rows, columns)
        values.gaps = impute
        return values.array() if values.in_memory else values

    def _read_sides(self, table: Table, headings: Sequence[str]) -> list[Table]:
        if not (self.files.pheno or self.files.covar):
            return []
        columns = {0, *naming.headed_columns(table)}
        names = {*table.names[1:], *(name for j in columns for name in table.texts(j))}
        return self._read_sheets(names, headings, plink=table.missing_code == PLINK_MISSING)

    def _has_features_in_rows(
        self, table: Table, sides: list[Table], headings: Sequence[str], features: list[str]
    ) -> bool:
        if self.files.features_in_rows is not None:
            return self.files.features_in_rows
        if table.features_in_rows is not None:
            found, reason = table.features_in_rows, "as its format has them"
        elif features:
            found = orientation.has_names_down(table, features)
            reason = "where the model's are named"
        elif any(map(table.has, headings)) or naming.asked_column(table, self.files.overrides.id):
            return False
        elif sides:
            taken = sides[0].find([name for name in headings if sides[0].has(name)])
            found = orientation.has_samples_across(table, sides[0], taken)
            reason = f"since its header names the samples of {sides[0].path}"
        else:
            found = orientation.has_names_down(table, headings)
            reason = "where the target is named"
        if found:
            message = f"{table.path} is read with its features in rows, {reason}."
            warnings.warn(f"{message} Otherwise, give --samples-in-rows.", stacklevel=1)
        return found

    def _find_ids(self, table: Table, sides: list[Table], headings: Sequence[str]) -> list[int]:
        if isinstance(table, Turned) or table.sheet:
            return [0]
        asked = self.files.overrides.id
        ids = find_names(table, asked, headings)
        if sides and naming.asked_column(table, asked) is None:
            ids = _as_in_sheet(table, ids, sides[0], headings)
        return ids


def _own_sheet(table: Table, sheet: Table) -> Sheet:
    """By name, as columns may have been moved or removed below a preamble that lists them all."""
    ours, theirs = table.texts(0), sheet.texts(0)
    if ours == theirs:
        return Sheet(sheet, np.arange(len(table)), [0])
    return Sheet(sheet, locate(ours, theirs, "its list of samples", owner=str(table.path)), [0])


def find_names(table: Table, asked: str | None, headings: Sequence[str]) -> list[int]:
    """The columns that name samples, best first. A model's features and `headings` are not."""
    column, headed = naming.asked_column(table, asked), naming.headed_columns(table)
    named = {table.names[j] for j in (0, *headed)}
    taken = {cells.fold(name) for name in headings if len(headings) < 100 or name in named}
    free = [j for j in headed if cells.fold(table.names[j]) not in taken]
    if found := [*([] if column is None else [column]), *free]:
        return list(dict.fromkeys(found))
    # Neither a column of categories nor one of numbers with a typo may pass for names.
    words, _ = table.count_words(0, range(len(table)))
    if cells.fold(table.names[0]) in taken or not 2 * words > len(table) == len(
        set(table.texts(0))
    ):
        return []
    naming.note_names(table, 0)
    return [0]


def roster_of(table: Table, ids: Sequence[int]) -> Roster | None:
    column = next((j for j in ids if any(table.texts(j))), None)
    if column is None:
        return None
    family = naming.column_headed(table, "fid")
    families = None if family in (None, column) else table.texts(family or 0)
    return Roster(table.texts(column), families, str(table.path))


def _as_in_sheet(table: Table, ids: list[int], sheet: Table, headings: Sequence[str]) -> list[int]:
    """With the column that has most of a sheet's names first. The first column may be that one."""
    taken = sheet.find([name for name in headings if sheet.has(name)])
    lists = [sheet.names, *(sheet.texts(j) for j in naming.candidate_columns(sheet, taken))]

    def shared(j: int) -> int:
        return max(len(shared_names(table.texts(j), names)) for names in lists)

    if ids:
        best = max(ids, key=lambda j: 2 * shared(j) > min(len(set(table.texts(j))), len(sheet)))
        return (
            ids if "iid" in map(cells.bare, sheet.names[:2]) else [best, *sorted({*ids} - {best})]
        )
    if not sheet.has(table.names[0]) and 2 * shared(0) <= min(len(table), len(sheet)):
        return []
    naming.note_names(table, 0)
    return [0]
