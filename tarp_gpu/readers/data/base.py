"""What every kind of DATA gives: samples, sheets that are lined up with them, and predictors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.messages import warn
from tarp_gpu.readers.data.records import reject_slip, require_same_records
from tarp_gpu.readers.formats.expression_bed import by_sample, is_expression_bed
from tarp_gpu.readers.formats.plink import is_sample_file
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.guessing.name_columns import asked_column
from tarp_gpu.readers.joining import join, numbered_headings
from tarp_gpu.readers.opening import read_sheet
from tarp_gpu.readers.options import Files
from tarp_gpu.readers.sample_files import join_sample_file, read_sample_file
from tarp_gpu.readers.samples import Records, Roster
from tarp_gpu.readers.sheets import Sheet
from tarp_gpu.readers.table import Conventions, Table


@dataclass(frozen=True)
class ModelColumns:
    """What a fitted model remembers of its inputs, as far as reading new ones needs it."""

    feature_names: list[str] | None  # of the columns of X, if it had names
    needed: list[str] | None  # those that a panel cannot do without
    optional: list[str]  # others that it reads if they are there
    features_in_rows: bool | None  # in the table that it was fitted on, if that is known
    has_variants: bool  # It was fitted on genotypes.
    categorical_features: list[str | None]  # the covariates in X that have levels
    covariates_beside: list[str]  # the names of those that were passed beside X
    all_covariates: list[str | None]  # the names of those and of the ones in X


class Data(ABC):
    """DATA and its sheets. Each kind reads and joins them all when it is made."""

    def __init__(self, files: Files, headings: Sequence[str]) -> None:
        """`headings` are those of the columns that will be asked for."""
        self.files = files
        self.roster: Roster | None = None  # None if nothing names the samples
        self.are_genotypes = False
        self.id_heading = files.overrides.id  # for the model to remember
        self.is_turned: bool | None = None  # the same: whether a table has its features in rows
        self.embedded: list[Sheet] = []  # what DATA itself says about its samples
        self.pheno: list[Sheet] = []
        self.covar: list[Sheet] = []
        self.listing: Sheet | None = None  # the sheet with several records for a sample, if any
        # Of the genes of an expression file among the sheets: chromosome, first base and last.
        self.genes: list[tuple[str, int, int]] = []
        self._headings = headings

    @abstractmethod
    def for_training(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        """X for every sample, where the fit uses only `rows` and has `others` in other roles."""

    @abstractmethod
    def for_prediction(self, model: ModelColumns, impute: bool) -> Frame:
        """X for every sample, laid out as the model's was. With `impute` it may lack features."""

    @property
    def given_sheets(self) -> list[Sheet]:
        return [*self.pheno, *self.covar]

    @property
    def records(self) -> Records | None:
        """If there are any, every sheet gives a value for each record, and not for each sample."""
        return None if self.listing is None else self.listing.records

    @property
    def record_roster(self) -> Roster | None:
        """The sample of each value that the sheets give."""
        if self.roster is None or self.records is None:
            return self.roster
        return self.roster.take(self.records.samples)

    def check_records(self) -> None:
        """Before a fit, which would hide a sample that is listed twice by mistake."""
        if self.listing is not None and self.records is not None and self.roster is not None:
            reject_slip(self.listing, self.records, self.roster, self.files)

    def check_id(self) -> None:
        """`--id` serves whichever files have that column, but some file must."""
        asked = self.files.overrides.id
        if asked is None:
            return
        tables = [sheet.table for sheet in (*self.embedded, *self.given_sheets)]
        if not tables:
            raise ValueError("--id does not apply, as there is no table.")
        if all(asked_column(table, asked) is None for table in tables):
            tables[0].find_one(asked)  # raises the error that lists its headings

    def note_joins(self) -> None:
        """Count the samples that only one side of a join has."""
        for sheet in self.given_sheets:
            samples = np.arange(len(sheet.rows)) if self.records is None else self.records.samples
            n = len(np.unique(samples))
            n_joined = len(np.unique(samples[sheet.rows >= 0]))
            message = f"{sheet.table.path} has {n_joined} of the {n} samples"
            if sheet.n_other_rows:
                message += f", and {sheet.n_other_rows} other row(s)"
            if n_joined < n or sheet.n_other_rows:
                warn(f"{message}.")

    def _read_sheets(self, samples: Collection[str], plink: bool) -> list[Table]:
        """The tables of `--pheno`, and then those of `--covar`."""
        tables = []
        for path in (*self.files.pheno, *self.files.covar):
            if is_sample_file(path):
                table = read_sample_file(path)
            else:
                table = read_sheet(path, samples, self._headings, self.files.overrides, plink)
            if path in self.files.pheno[:1] and is_expression_bed(table):
                table, self.genes = by_sample(table.with_conventions(Conventions()))
            tables.append(table)
        return tables

    def _join_sheets(self, tables: Sequence[Table]) -> None:
        """Fill `pheno` and `covar` from what `_read_sheets` gave."""
        # Columns without headings are numbered on from one file to the next.
        next_number = {"PHENO": 1, "COVAR": 1, "PC": 1}
        for index, table in enumerate(tables):
            if index < len(self.files.pheno):
                sheets = self.pheno
                prefix = "PHENO"
            else:
                sheets = self.covar
                prefix = "PC" if ".eigenvec" in table.path.suffixes else "COVAR"
            sheet = self._join_sheet(table, numbered_headings(prefix, table, next_number[prefix]))
            sheets.append(sheet)
            if not table.has_header:
                next_number[prefix] += len(sheet.traits)
        self.listing = next((sheet for sheet in self.given_sheets if sheet.records), None)
        for sheets in (self.embedded, self.pheno, self.covar):
            sheets[:] = map(self._by_record, sheets)

    def _by_record(self, sheet: Sheet) -> Sheet:
        """The sheet with a row for each record. What it says of a sample goes for all of them."""
        if self.listing is None or self.records is None:
            return sheet
        if sheet.records is None:
            return replace(sheet, rows=sheet.rows[self.records.samples])
        if sheet is not self.listing:
            require_same_records(self.listing, sheet)
        return sheet

    def _join_sheet(self, table: Table, default_headings: Sequence[str]) -> Sheet:
        assert self.roster is not None
        if is_sample_file(table.path):
            return join_sample_file(table, self.roster)
        return join(
            table,
            self.roster,
            asked_id=self.files.overrides.id,
            headings=self._headings,
            default_headings=default_headings,
            groups=self.files.groups,
            allow_records=True,
        )

    def _frame(self, values: object, columns: Sequence[str] | None = None) -> Frame:
        if self.roster is None:
            return Frame(values, columns)
        return Frame(values, columns, index=self.roster.ids, families=self.roster.families)
