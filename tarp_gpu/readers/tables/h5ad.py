"""AnnData's .h5ad files, through anndata. `obs` is the file's own sample sheet."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from scipy import sparse

from tarp_gpu.messages import examples
from tarp_gpu.readers.tables.cells import spell
from tarp_gpu.readers.tables.numbers import BAND, Bands, Numbers
from tarp_gpu.readers.tables.orientation import numbered
from tarp_gpu.readers.tables.table import Indices, Listed, Table
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import split


class Annotated(Table):
    """X, or the named layer, after a first column for the samples' names."""

    header, features_in_rows = "Its var_names", False

    def __init__(self, path: Path, layer: str | None) -> None:
        anndata = need("anndata", "anndata", f"The AnnData file {path}")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about old layouts and repeated names
                data = anndata.read_h5ad(path, backed="r")
        except Exception as error:  # Any other HDF5 file fails somewhere inside the library.
            raise ValueError(f"{path} is an HDF5 file, but not a whole .h5ad: {error}") from error
        try:
            bands = _bands(path, data, layer)
        finally:
            data.file.close()
        names = ["", *numbered(path, [str(name) for name in data.var_names])]
        values = Numbers(bands).subset([0, *range(bands.width)])
        super().__init__(path, names, values)
        self._texts[0], self.not_features = [str(name) for name in data.obs_names], frozenset([0])
        self.sheet = _sheet(path, data.obs, self._texts[0])

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        return [list(map(spell, row)) for row in self.values.take(rows).subset(columns).array()]


def _bands(path: Path, data: Any, layer: str | None) -> Bands:
    if layer not in data.layers if layer else "X" not in data.file:
        layers = examples(data.layers) or "none"
        raise ValueError(
            f"{path} has no {layer or 'X'}. Name a layer as {path}#NAME: it has {layers}."
        )
    if 0 in data.shape:
        raise ValueError(f"{path} has {data.n_obs} samples and {data.n_vars} features.")
    matrix, bands = data.layers[layer] if layer else data.X, Bands(data.n_vars)
    if getattr(matrix, "format", "") == "csc":  # Each band would read all of it.
        matrix = matrix[:].tocsr()
    for rows in split(data.n_obs, BAND // data.n_vars):
        band = matrix[rows]
        bands.append(band.toarray() if sparse.issparse(band) else band)
    return bands


def _sheet(path: Path, obs: Any, samples: list[str]) -> Table:
    known = obs.astype(object).where(obs.notna(), None).to_numpy()
    rows = [[name, *map(spell, row)] for name, row in zip(samples, known, strict=True)]
    sheet = Listed(path, ["", *map(str, obs.columns)], rows)
    sheet.header = "Its obs"
    sheet.factors = frozenset(j for j, dtype in enumerate(obs.dtypes, 1) if dtype == "category")
    return sheet
