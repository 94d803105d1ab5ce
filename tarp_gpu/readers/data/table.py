"""A table as DATA: its samples, and the columns that are left to predict from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.data import checks
from tarp_gpu.readers.data.base import Data, ModelColumns
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes, raw_genotypes
from tarp_gpu.readers.guessing.clues import Expected
from tarp_gpu.readers.guessing.feature_spellings import match_features, report_spellings
from tarp_gpu.readers.guessing.name_columns import headed_columns, likely_names
from tarp_gpu.readers.guessing.orientation import has_features_in_rows
from tarp_gpu.readers.guessing.sample_names import find_name_columns, find_roster
from tarp_gpu.readers.guessing.turning import name_lone_sample, plan_data_turn
from tarp_gpu.readers.numbers import Numbers
from tarp_gpu.readers.opening import read_table
from tarp_gpu.readers.options import Files
from tarp_gpu.readers.plans import FeatureMatch
from tarp_gpu.readers.samples import Roster, match
from tarp_gpu.readers.sheets import Sheet
from tarp_gpu.readers.table import Table, TurnedTable

# The advice that ends an error about a predictor's cell.
_IF_MISSING = (
    "Fit with --missing mean, or predict with it, to use the column's training mean. For a count "
    "that was not detected, give --missing zero."
)
_IF_TEXT = (
    "Mend it, leave the column out with --drop, or name it in --covariates, or in --id if it names "
    "the samples."
)


class TableData(Data):
    def __init__(
        self, path: Path, files: Files, headings: Sequence[str], model: ModelColumns | None
    ) -> None:
        """`model` is the one that will predict, if there is one."""
        super().__init__(files, headings)
        features = [] if model is None else model.feature_names or []
        wanted = [*headings, *features]
        row_names = [] if files.features_in_rows is False else features
        table = read_table(path, Expected(wanted, features=row_names), files.overrides)
        if not table.has_header:
            table = name_lone_sample(table)
        self.are_genotypes = table.conventions.are_genotypes
        sheets = self._read_sheets_beside(table)
        first_sheet = sheets[0] if sheets else None

        as_fitted = None if model is None else model.features_in_rows
        self.is_turned = self._has_features_in_rows(table, features, as_fitted, first_sheet)
        if self.is_turned:
            turn = plan_data_turn(table, features, samples=_names_in(sheets))
            table = TurnedTable(table, turn)
        self._table = table

        self._name_columns: Sequence[int] = (0,)
        if not self.is_turned and table.conventions.sheet is None:
            self._name_columns = find_name_columns(
                table, files.overrides.id, wanted, sheet=first_sheet, groups=files.groups
            )
        self.roster = find_roster(table, self._name_columns)
        if not self.id_heading and self._name_columns == (0,) and not headed_columns(table):
            self.id_heading = table.names[0]  # Only a guess found it, and new data may not show it.

        if table.conventions.sheet is not None:
            self.embedded.append(_join_embedded_sheet(table, table.conventions.sheet))
        self.embedded.append(Sheet.in_order(table, self._name_columns))
        if first_sheet is not None and self.roster is None:
            raise ValueError(
                f"{path} has no column of sample names by which to join {first_sheet.path}. "
                "Name one with --id, or give --features-in-rows if they are in its header."
            )
        self._join_sheets(sheets)

    def for_training(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        columns = self._predictor_columns(others)
        if self.roster is not None:
            checks.reject_long_form(self._table, self.roster.ids, columns)
        names = [self._table.names[column] for column in columns]
        self._table.find(names)  # refuses a repeated heading, which a prediction could not match
        values = self._checked_values(rows, columns, _IF_TEXT, impute)
        checks.note_numbered_samples(self._table, columns)
        genotypes = self._as_genotypes(columns) if impute else None
        if genotypes is not None:
            return self._frame(genotypes, names)
        return self._frame(values, names)

    def for_prediction(self, model: ModelColumns, impute: bool) -> Frame:
        if model.has_variants:
            X = self._by_variant(model)
            if X is not None:
                return X
        if model.feature_names is not None:
            return self._by_heading(model.needed or model.feature_names, model, impute)
        if model.has_variants:
            raise ValueError(
                "The model was fitted on PLINK files or other genotypes, but "
                f"{self._table.path} is a table."
            )
        X = self.for_training(self._headings, self._every_row, impute)
        warn("The model has no column names, so they go by position.")
        return self._frame(X.values)

    @property
    def _every_row(self) -> np.ndarray:
        return np.arange(len(self._table))

    def _read_sheets_beside(self, table: Table) -> list[Table]:
        if not (self.files.pheno or self.files.covar):
            return []
        # Which way round the table is depends on the sheets, so either axis may name the samples.
        samples = set(table.names[1:])
        for texts in likely_names(table):
            samples.update(texts)
        return self._read_sheets(samples, plink=table.follows_plink)

    def _has_features_in_rows(
        self, table: Table, features: Sequence[str], as_fitted: bool | None, sheet: Table | None
    ) -> bool:
        if self.files.features_in_rows is not None:
            return self.files.features_in_rows
        if not table.has_header:
            return True
        return has_features_in_rows(
            table,
            features=features,
            as_fitted=as_fitted,
            headings=self._headings,
            asked_id=self.files.overrides.id,
            sheet=sheet,
            groups=self.files.groups,
        )

    def _predictor_columns(self, others: Collection[str]) -> list[int]:
        """Every column but these, the samples' names, annotations and empty ones."""
        table = self._table
        taken = set(table.find_present(others))
        taken.update(self._name_columns)
        taken.update(table.conventions.annotation_columns)
        columns = []
        for column, name in enumerate(table.names):
            if column in taken:
                continue
            if name:
                columns.append(column)
            elif not np.isnan(table.values.column(column)).all():
                raise ValueError(f"Column {column + 1} of {table.path} has no heading.")
        if not columns:
            raise ValueError(f"{table.path} has no column left to predict from.")
        return columns

    def _checked_values(
        self, rows: np.ndarray, columns: list[int], if_text: str, impute: bool
    ) -> np.ndarray | Numbers:
        """These columns for every sample, once their cells in `rows` are known to be usable."""
        table = self._table
        values = table.values.subset(columns)
        checks.reject_summary_rows(table, self._name_columns, values)
        if_missing = None if impute else _IF_MISSING
        table.check_numbers(rows, columns, if_text, if_missing)
        checks.note_missing_codes(table, rows, columns)
        if values.in_memory:
            return values.array()
        values.gaps = impute
        return values

    def _as_genotypes(self, columns: list[int]) -> Genotypes | None:
        """These columns as variants, if the table is PLINK's .raw."""
        table = self._table
        if not table.conventions.are_genotypes or self.roster is None:
            return None
        headings = [table.names[column] for column in columns]
        return raw_genotypes(table.path, headings, self.roster.ids, table.values.subset(columns))

    def _by_variant(self, model: ModelColumns) -> Frame | None:
        """X as genotypes, whose variants are matched later. None if the table holds none."""
        table = self._table
        columns = [
            column
            for column, name in enumerate(table.names)
            if column not in table.conventions.annotation_columns
            and name not in (*model.all_covariates, *self._headings)
        ]
        genotypes = self._as_genotypes(columns)
        if genotypes is None:
            return None
        table.check_numbers(self._every_row, columns)
        return self._frame(genotypes, model.feature_names)

    def _by_heading(self, needed: list[str], model: ModelColumns, impute: bool) -> Frame:
        """X with those of the model's features that it has. Categories are read as labels."""
        table = self._table
        rows = self._every_row
        features = list(dict.fromkeys([*needed, *model.optional]))
        found = self._match(features, len(needed), impute)
        present = np.flatnonzero(found.positions >= 0)
        names = [features[feature] for feature in present]
        columns = found.positions[present].tolist()
        # Names that differ only in their spelling must not both take the same column.
        uses = Counter(columns)
        sharing = [name for name, j in zip(names, columns, strict=True) if uses[j] > 1]
        if sharing:
            raise ValueError(f"{table.path} needs a column for each of {examples(sharing)}.")
        labelled = np.flatnonzero([name in model.categorical_features for name in names])
        if not len(labelled):
            return self._frame(self._checked_values(rows, columns, "", impute), names)

        mixed = table.values.subset(columns).array().astype(object)
        if_missing = None if impute else _IF_MISSING
        table.check_numbers(rows, np.delete(columns, labelled), if_missing=if_missing)
        for position in labelled:
            mixed[:, position] = table.labels(columns[position], rows)
        return self._frame(mixed, names)

    def _match(self, features: list[str], needed: int, impute: bool) -> FeatureMatch:
        """The features' columns. Of the first so many, all must be there, or with `impute` some."""
        table = self._table
        known = [table.find_one(name) if table.has(name) else -1 for name in features]
        found = match_features(features, table.names, known)
        report_spellings(found, features, table.names, str(table.path))
        absent = [features[feature] for feature in found.absent if feature < needed]
        if len(absent) == needed:
            first_column = examples(table.texts(0))
            raise ValueError(
                f"{table.describe_absent(absent)} It has none of the model's features, there or "
                f"among {first_column}."
            )
        if absent and not impute:
            raise ValueError(
                f"{table.describe_absent(absent)} To use the training means of absent features, "
                "predict with --missing mean. If they were not detected, as with taxa, give "
                "--missing zero."
            )
        return found


def _names_in(sheets: list[Table]) -> set[str]:
    """Whatever may be a sample's name in these sheets."""
    names: set[str] = set()
    for sheet in sheets:
        for texts in likely_names(sheet):
            names.update(texts)
    return names - {""}


def _join_embedded_sheet(table: Table, sheet: Table) -> Sheet:
    """By name, as columns may have been moved or removed below a preamble that lists them all."""
    samples = table.texts(0)
    listed = sheet.texts(0)
    if samples == listed:
        return Sheet.in_order(sheet, name_columns=[0])
    rows = match(
        Roster(samples, None, str(table.path)), Roster(listed, None, "its list of samples")
    ).rows
    return Sheet(sheet, rows, name_columns=[0])
