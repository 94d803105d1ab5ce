"""Naming the first value of X that is not finite, once a cheap check has seen one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.shards import Results, merge, over_shards
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Source


class NotFiniteError(ValueError):
    """Carries the position, so that a layer which knows the columns' names can add one."""

    def __init__(self, what: str, row: int, column: int | str) -> None:
        super().__init__(what, row, column)
        self.what = what  # "NaN" or "infinity"
        self.row = row
        self.column = column

    def __str__(self) -> str:
        message = f"X contains {self.what} at row {self.row}, column {self.column}."
        if self.what == "NaN":
            message += ' Pass missing="mean" to use the column\'s training mean.'
        return message


def raise_not_finite(backend: Backend, source: Source) -> None:
    """Raise for the first offending value in row order, or for values too large to square."""
    offenders = over_shards(backend, _first_offenders, [source])
    first_rows, values = to_host(backend, offenders.per_column)
    column = int(first_rows.argmin())
    row = int(first_rows[column])
    if row == source.shape[0]:  # every value is finite
        raise ValueError("X has values so large that their squares overflow. Rescale it.")
    what = "NaN" if np.isnan(values[column]) else "infinity"
    raise NotFiniteError(what, row, column)


def _first_offenders(backend: Backend, sources: Sequence[Source], first_column: int) -> Results:
    """For each column, the first row that is not finite (n if there is none), and its value."""
    xp = backend.xp
    (source,) = sources
    n, p = source.shape

    def search(span: slice) -> Results:
        block = backend.read(source, span)
        # In a source with gaps, NaN stands for the column's mean.
        offends = xp.isinf(block) if source.gaps else ~xp.isfinite(block)
        rows = offends.argmax(axis=0)
        first_rows = xp.where(offends.any(axis=0), rows, n)
        values = block[rows, xp.arange(block.shape[1])]
        return Results(sums=[], per_column=[first_rows, values])

    column_bytes = FLOAT64_BYTES * n
    return merge(xp, backend.map(search, backend.spans(p, column_bytes)))
