"""Opening DATA as genotypes, a bare array or a table."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tarp_gpu.readers.data.array import ArrayData
from tarp_gpu.readers.data.base import Data, ModelColumns
from tarp_gpu.readers.data.genotypes import GenotypeData
from tarp_gpu.readers.data.table import TableData
from tarp_gpu.readers.genotypes import open_genotypes
from tarp_gpu.readers.options import Files, split_part


def open_data(files: Files, headings: Sequence[str], model: ModelColumns | None = None) -> Data:
    """`headings` are those that will be asked for, and `model` is one that will predict."""
    genotypes = open_genotypes(files.data)
    if genotypes is not None:
        return GenotypeData(genotypes, files, headings)
    path = Path(files.data[0])
    if not split_part(path)[0].exists():
        raise ValueError(f"{path} does not exist, as a file or as a PLINK prefix.")
    if len(files.data) > 1:
        raise ValueError(
            f"Only genotypes can be several files, but {path} is a table. Give a sample sheet "
            "as --pheno. Join files of single samples into one table, or predict one at a time."
        )
    if path.suffix.lower() == ".npy":
        return ArrayData(path, files, headings)
    return TableData(path, files, headings, model)
