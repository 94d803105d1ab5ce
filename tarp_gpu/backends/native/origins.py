"""Where a source's columns are stored, so that the kernels can read them without a copy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends.native.arguments import CallsStruct, integers, is_readable
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Source, Subset, compact


class PackedRun(NamedTuple):
    """The part of a span of columns that one file holds."""

    place: slice  # within the span
    calls: CallsStruct


class Origin:
    """The source that holds the columns of a view, and which of its columns they are."""

    def __init__(self, source: Source) -> None:
        self.parent: Any = source
        self.columns: np.ndarray | None = None  # None stands for all
        if isinstance(source, Subset):
            self.parent = source.parent
            self.columns = integers(source.columns)
        self.is_packed = self.parent.packed
        self.is_readable_array = isinstance(self.parent, Dense) and is_readable(self.parent.array)

    def packed_runs(self, span: slice) -> list[PackedRun]:
        """The undecoded calls of a span of the view's columns. Only where `is_packed`."""
        wanted = span if self.columns is None else compact(self.columns[span])
        runs = []
        start = 0
        for calls in self.parent.read_packed(wanted):
            stop = start + len(calls.codes)
            struct = CallsStruct(codes=calls.codes, rows=integers(calls.rows))
            runs.append(PackedRun(slice(start, stop), struct))
            start = stop
        return runs
