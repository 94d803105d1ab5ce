"""Genotype files as DATA."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from tarp_gpu.readers.data.base import Data, ModelColumns
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes
from tarp_gpu.readers.options import Files
from tarp_gpu.readers.sample_files import join_sample_file, read_sample_file
from tarp_gpu.readers.samples import Roster


class GenotypeData(Data):
    def __init__(self, genotypes: Genotypes, files: Files, headings: Sequence[str]) -> None:
        super().__init__(files, headings)
        if files.features_in_rows is not None:
            raise ValueError("--features-in-rows and --samples-in-rows do not apply to genotypes.")
        self._genotypes = genotypes
        self.are_genotypes = True
        families = None if genotypes.family_ids is None else genotypes.family_ids.tolist()
        self.roster = Roster(ids=genotypes.sample_ids.tolist(), families=families)
        if genotypes.sample_file is not None:
            sample_table = read_sample_file(genotypes.sample_file)
            self.embedded.append(join_sample_file(sample_table, self.roster))
        self._join_sheets(self._read_sheets(self.roster.ids, plink=True))

    def for_training(self, others: Collection[str], rows: np.ndarray, impute: bool) -> Frame:
        return self._frame(self._genotypes)

    def for_prediction(self, model: ModelColumns, impute: bool) -> Frame:
        if not model.has_variants:
            raise ValueError(
                "The model was not fitted on PLINK files or other genotypes, so has no variants "
                "to match."
            )
        # Variants are matched later. A model that was fitted on a .raw also expects its headings.
        return self._frame(self._genotypes, model.feature_names)
