"""Each trait's own columns: as `fit` is given them, or from the places of genes and variants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes import Genotypes
from tarp_gpu.readers.genotypes.variants import tidy
from tarp_gpu.readers.genotypes.variants.fields import plain_chromosome


def read_windows(windows: Any, schema: Schema) -> list[np.ndarray]:
    """Increasing columns of the study's source. Covariates in X are in no window."""
    count, p = max(schema.n_traits, 1), schema.n_features_in
    if not hasattr(windows, "__len__") or len(windows) != count:
        given = len(windows) if hasattr(windows, "__len__") else repr(windows)
        raise ValueError(
            f"windows must be a list with an entry for each of the {count} trait(s), not {given}."
        )
    every = np.arange(p)  # whose slices are views, so that long windows cost no memory
    covariates = np.sort(schema.covariate_columns).astype(np.intp)
    own = []
    for trait, window in enumerate(windows):
        if isinstance(window, slice) and (window.step or 1) > 0:
            columns = every[window]
        else:
            columns = np.asarray(every[window] if isinstance(window, slice) else on_host(window))
            if columns.dtype == bool and columns.shape == (p,):
                columns = every[columns]
            are_whole = columns.ndim == 1 and (columns.dtype.kind in "iu" or not len(columns))
            if not (are_whole and ((columns >= 0) & (columns < p)).all()):
                raise ValueError(
                    f"{schema.about_trait(trait)}A window must be a slice, or positions from 0 to "
                    f"{p - 1}, but it has {examples(columns.ravel())}."
                )
            columns = np.unique(columns).astype(np.intp)
        if len(covariates):
            columns = np.setdiff1d(columns, covariates, assume_unique=True)
            columns -= np.searchsorted(covariates, columns)
        own.append(columns)
    return own


def cis_windows(
    genotypes: Genotypes, places: Sequence[tuple[str, int, int]], bases: int
) -> list[slice | np.ndarray]:
    """For genes with a chromosome, a first base and a last: the variants within that distance."""
    code_of: dict[bytes, int] = {}
    keys, shown = [], []
    for fields in genotypes.catalogue.fields():
        spellings, which = np.unique(fields.strings(tidy.CHROMOSOME), return_inverse=True)
        codes = [
            code_of.setdefault(plain_chromosome(name.encode()), len(code_of)) for name in spellings
        ]
        positions = np.array(fields.strings(tidy.POSITION), dtype=np.float64).astype(np.int64)
        keys.append(np.where(positions > 0, _key(np.array(codes)[which], positions), -1))
        shown += [f"{spellings[code]}:{at}" for code, at in zip(which[:3], positions, strict=False)]
    every = np.concatenate(keys)
    order = np.argsort(every, kind="stable")
    every = every[order]

    windows: list[slice | np.ndarray] = []
    for chromosome, first, last in places:
        code = code_of.get(plain_chromosome(chromosome.encode()), len(code_of))
        ends = [_key(code, max(first - bases, 1)), _key(code, min(last + bases + 1, _LONGEST))]
        columns = np.sort(order[slice(*np.searchsorted(every, ends))])
        is_run = len(columns) and columns[-1] - columns[0] + 1 == len(columns)
        windows.append(slice(columns[0], columns[-1] + 1) if is_run else columns)
    if not any(isinstance(window, slice) or len(window) for window in windows):
        genes = [f"{chromosome}:{last}" for chromosome, _, last in places[:3]]
        raise ValueError(
            f"No gene has a variant within {bases:,} bases. The genes are at {examples(genes)}, "
            f"and "
            f"the variants at {examples(shown[:3])}. Check the chromosomes' names and the build."
        )
    return windows


_LONGEST = 1 << 40  # bases, of a chromosome


def _key(chromosome: Any, position: Any) -> Any:
    return chromosome * _LONGEST + position
