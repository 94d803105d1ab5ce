"""What every kind of DATA gives: samples, sheets that are lined up with them, and predictors."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import numpy as np

from tarp_gpu.inputs.files.options import Files
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.tables.naming import Roster, asked_column
from tarp_gpu.readers.tables.plink import is_sample_file, sample_sheet, sample_table
from tarp_gpu.readers.tables.sheets import Sheet, join, numbered_names, read_sheet
from tarp_gpu.readers.tables.table import Table


class Data(ABC):
    roster: Roster | None = None
    are_genotypes = False  # whose missing calls take the mean unasked

    def __init__(self, files: Files) -> None:
        self.files, self.id_heading = files, files.overrides.id
        self.own: list[Sheet] = []  # what DATA itself says about its samples
        self.pheno: list[Sheet] = []
        self.covar: list[Sheet] = []

    @abstractmethod
    def predictors(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        """For a fit that uses these rows, and has other uses for these columns."""

    @abstractmethod
    def matching(self, schema: Schema, impute: bool) -> Frame:
        """For a prediction: laid out as the model's were."""

    def _read_sheets(
        self, samples: Collection[str], headings: Sequence[str], plink: bool
    ) -> list[Table]:
        return [
            sample_table(path)
            if is_sample_file(path)
            else read_sheet(path, samples, headings, self.files.overrides, plink)
            for path in (*self.files.pheno, *self.files.covar)
        ]

    def _join(self, tables: Sequence[Table], headings: Sequence[str]) -> None:
        """The tables of `--pheno`, and then those of `--covar`."""
        counts = dict.fromkeys(("PHENO", "COVAR", "PC"), 1)
        for k, table in enumerate(tables):
            is_pheno = k < len(self.files.pheno)
            kind = "PHENO" if is_pheno else "PC" if ".eigenvec" in table.path.suffixes else "COVAR"
            sheet = self._line_up(table, headings, numbered_names(kind, table, counts[kind]))
            counts[kind] += 0 if table.has_header else len(sheet.traits)
            (self.pheno if is_pheno else self.covar).append(sheet)

    def _line_up(self, table: Table, headings: Sequence[str], unnamed: Sequence[str]) -> Sheet:
        assert self.roster is not None
        if is_sample_file(table.path):
            return sample_sheet(table, self.roster)
        return join(table, self.roster, self.files.overrides.id, headings, unnamed)

    def check_id(self) -> None:
        """`--id` serves whichever files have that column, but some file must."""
        name = self.files.overrides.id
        tables = [sheet.table for sheet in (*self.own, *self.pheno, *self.covar)]
        if name is None or any(asked_column(table, name) is not None for table in tables):
            return
        if not tables:
            raise ValueError("--id does not apply, as there is no table.")
        tables[0].find([name])

    def note_joins(self) -> None:
        for sheet in (*self.pheno, *self.covar):
            absent, n = int((sheet.rows < 0).sum()), len(sheet.rows)
            if absent or sheet.strangers:
                warnings.warn(
                    f"{sheet.table.path} has {n - absent} of the {n} samples"
                    + f", and {sheet.strangers} other row(s)" * (sheet.strangers > 0)
                    + ".",
                    stacklevel=1,
                )

    def _as_fitted(self, genotypes: object, schema: Schema) -> Frame:
        """Variants are matched later. A model fitted on a .raw also expects its headings."""
        names = schema.feature_names
        return self._frame(genotypes, None if names is None else list(names))

    def _frame(self, values: object, columns: Sequence[str] | None = None) -> Frame:
        if self.roster is None:
            return Frame(values, columns)
        return Frame(values, columns, self.roster.ids, self.roster.families)
