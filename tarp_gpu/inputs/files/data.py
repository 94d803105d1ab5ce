"""Opening DATA: genotypes, a bare array, or a table."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.inputs.files.base import Data
from tarp_gpu.inputs.files.options import Files
from tarp_gpu.inputs.files.tables import TableData, find_names, roster_of
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes, open_genotypes
from tarp_gpu.readers.tables.formats import split_part
from tarp_gpu.readers.tables.naming import Roster
from tarp_gpu.readers.tables.plink import sample_sheet, sample_table
from tarp_gpu.readers.tables.sheets import Sheet
from tarp_gpu.readers.tables.table import Table


def open_data(files: Files, headings: Sequence[str], schema: Schema | None = None) -> Data:
    """`headings` are those that will be asked for. A `schema` is that of the model to predict."""
    first = Path(files.data[0])
    if (genotypes := open_genotypes(files.data)) is not None:
        return GenotypeData(genotypes, files, headings)
    if not split_part(first)[0].exists():
        raise ValueError(f"{first} does not exist, as a file or as a PLINK prefix.")
    if len(files.data) > 1:
        raise ValueError(
            f"Only genotypes can be several files, but {first} is a table. Give a sample sheet "
            "as --pheno."
        )
    if first.suffix.lower() == ".npy":
        return ArrayData(first, files, headings)
    return TableData(first, files, headings, schema)


class GenotypeData(Data):
    are_genotypes = True
    roster: Roster

    def __init__(self, genotypes: Genotypes, files: Files, headings: Sequence[str]) -> None:
        super().__init__(files)
        if files.features_in_rows is not None:
            raise ValueError("--features-in-rows and --samples-in-rows do not apply to genotypes.")
        families = None if genotypes.family_ids is None else genotypes.family_ids.tolist()
        self.genotypes, self.roster = genotypes, Roster(genotypes.sample_ids.tolist(), families)
        if genotypes.sample_file is not None:
            self.own = [sample_sheet(sample_table(genotypes.sample_file), self.roster)]
        self._join(self._read_sheets(self.roster.ids, headings, plink=True), headings)

    def predictors(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        return self._frame(self.genotypes)

    def matching(self, schema: Schema, impute: bool) -> Frame:
        if schema.variants is None:
            raise ValueError(
                "The model was not fitted on PLINK files or other genotypes, so has no variants "
                "to match."
            )
        return self._as_fitted(self.genotypes, schema)


class ArrayData(Data):
    """A .npy has no names, so the first table beside it has a row for each sample, in order."""

    def __init__(self, path: Path, files: Files, headings: Sequence[str]) -> None:
        super().__init__(files)
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a whole .npy file of numbers.") from error
        if not isinstance(array, np.ndarray) or array.ndim != 2:
            raise ValueError(f"{path} must hold one two-dimensional array.")
        self.path, self.array = path, array.T if files.features_in_rows else array
        self._join(self._read_sheets((), headings, plink=False), headings)

    def _line_up(self, table: Table, headings: Sequence[str], unnamed: Sequence[str]) -> Sheet:
        ids = find_names(table, self.files.overrides.id, headings)
        if self.roster is not None and ids:
            return super()._line_up(table, headings, unnamed)
        if len(table) != len(self.array):
            raise ValueError(
                f"{self.path} has shape {self.array.shape}, but {table.path} has {len(table)} rows "
                "below its header. Both need one per sample."
                + " For samples in columns, give --features-in-rows."
                * (len(table) == self.array.shape[1])
            )
        self.roster = self.roster or roster_of(table, ids)
        return Sheet(table, np.arange(len(table)), ids)

    def predictors(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        return self._frame(self.array)

    def matching(self, schema: Schema, impute: bool) -> Frame:
        names = schema.feature_names
        if names is not None or schema.variants is not None:
            message = f"{self.path} has no column names, so they go by position."
            warnings.warn(message, stacklevel=1)
        fits = names is not None and len(names) == self.array.shape[1]
        return self._frame(self.array, list(names) if names is not None and fits else None)
