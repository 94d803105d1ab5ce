"""AnnData's .h5ad files, through anndata. `obs` is the file's own sample sheet."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from scipy import sparse

from tarp_gpu.messages import examples
from tarp_gpu.readers.cells import spell
from tarp_gpu.readers.headings import number_repeats
from tarp_gpu.readers.numbers import BAND, Bands, Indices, Numbers
from tarp_gpu.readers.table import Conventions, ListedTable, Table
from tarp_gpu.readers.text import need
from tarp_gpu.sources.base import split


def read_h5ad(path: Path, layer: str | None) -> Table:
    """X, or the named layer, after a first column for the samples' names."""
    annotated = _open(path)
    try:
        bands = _read_matrix(path, annotated, layer)
    finally:
        annotated.file.close()
    features = number_repeats(path, [str(name) for name in annotated.var_names])
    samples = [str(name) for name in annotated.obs_names]
    conventions = Conventions(
        features_in_rows=False,
        annotation_columns=frozenset([0]),
        sheet=_sample_sheet(path, annotated.obs, samples),
    )
    # The first column is only ever used as text, so any column will do for its numbers.
    values = Numbers(bands).subset([0, *range(bands.width)])
    return _MatrixTable(
        path,
        ["", *features],
        values,
        texts={0: samples},
        conventions=conventions,
        header_phrase="Its var_names",
    )


class _MatrixTable(Table):
    """Its cells are all numbers, so their text is spelled from their values."""

    def fetch(self, rows: Indices, columns: Indices) -> list[list[str]]:
        block = self.values.take(rows).subset(columns).array()
        return [list(map(spell, row)) for row in block]


def _open(path: Path) -> Any:
    anndata = need("anndata", "anndata", f"The AnnData file {path}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about old layouts and repeated names
            return anndata.read_h5ad(path, backed="r")
    except Exception as error:  # Any other HDF5 file fails somewhere inside the library.
        raise ValueError(f"{path} is an HDF5 file, but not a whole .h5ad: {error}") from error


def _read_matrix(path: Path, annotated: Any, layer: str | None) -> Bands:
    is_present = layer in annotated.layers if layer else "X" in annotated.file
    if not is_present:
        layers = examples(annotated.layers) or "none"
        raise ValueError(
            f"{path} has no {layer or 'X'}. Name a layer as {path}#NAME: it has {layers}."
        )
    n, p = annotated.shape
    if n == 0 or p == 0:
        raise ValueError(f"{path} has {n} samples and {p} features.")
    matrix = annotated.layers[layer] if layer else annotated.X
    if getattr(matrix, "format", "") == "csc":  # Each band would read all of it.
        matrix = matrix[:].tocsr()
    bands = Bands(p)
    for rows in split(n, BAND // p):
        band = matrix[rows]
        if sparse.issparse(band):
            band = band.toarray()
        bands.append(band)
    return bands


def _sample_sheet(path: Path, obs: Any, samples: list[str]) -> Table:
    values = obs.astype(object).where(obs.notna(), None).to_numpy()
    rows = [[name, *map(spell, row)] for name, row in zip(samples, values, strict=True)]
    names = ["", *map(str, obs.columns)]
    factors = frozenset(j for j, dtype in enumerate(obs.dtypes, 1) if dtype == "category")
    conventions = Conventions(factors=factors)
    return ListedTable(path, names, rows, conventions=conventions, header_phrase="Its obs")
