"""A .npy file as DATA."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.messages import warn
from tarp_gpu.readers.data.base import Data, ModelColumns
from tarp_gpu.readers.formats.npy import read_npy
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.guessing.sample_names import find_name_columns, find_roster
from tarp_gpu.readers.options import Files
from tarp_gpu.readers.sheets import Sheet
from tarp_gpu.readers.table import Table


class ArrayData(Data):
    """An array has no names, so a sheet beside it has a row for each sample, in order.

    Once one sheet has named the samples, later ones that have names are joined by them.
    """

    def __init__(self, path: Path, files: Files, headings: Sequence[str]) -> None:
        super().__init__(files, headings)
        array = read_npy(path)
        self._path = path
        self._array = array.T if files.features_in_rows else array
        self._join_sheets(self._read_sheets(samples=(), plink=False))

    def for_training(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        return self._frame(self._array)

    def for_prediction(self, model: ModelColumns, impute: bool) -> Frame:
        names = model.feature_names
        if names is not None or model.has_variants:
            warn(f"{self._path} has no column names, so they go by position.")
        if names is not None and len(names) == self._array.shape[1]:
            return self._frame(self._array, names)
        return self._frame(self._array)

    def _join_sheet(self, table: Table, default_headings: Sequence[str]) -> Sheet:
        name_columns = find_name_columns(
            table, self.files.overrides.id, self._headings, groups=self.files.groups
        )
        if self.roster is not None and name_columns:
            return super()._join_sheet(table, default_headings)
        self._check_length(table)
        if self.roster is None:
            self.roster = find_roster(table, name_columns)
        return Sheet.in_order(table, name_columns)

    def _check_length(self, table: Table) -> None:
        n, p = self._array.shape
        if len(table) == n:
            return
        message = (
            f"{self._path} has shape {(n, p)}, but {table.path} has {len(table)} rows "
            "below its header. Both need one per sample."
        )
        if len(table) == p:
            message += " For samples in columns, give --features-in-rows."
        raise ValueError(message)
