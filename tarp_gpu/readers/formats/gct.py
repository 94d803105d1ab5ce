"""GCT 1.2 and 1.3: a line for the version, one for the size, and a table with features in rows."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import islice

from tarp_gpu.readers.table import Conventions, ListedTable, Table
from tarp_gpu.readers.text import Text

HEADINGS = ("id", "name")  # of the first column, in versions 1.3 and 1.2
_PREAMBLE_LINES = 2
_MISSING_CODE = -666  # in the rows that describe the samples
_COUNT = re.compile(r"\d{1,12}")


@dataclass(frozen=True)
class Size:
    """What line 2 says. The defaults are those of version 1.2, which has only a description."""

    features: int
    samples: int
    feature_fields: int = 1  # columns that describe each feature, after its name
    sample_fields: int = 0  # rows that describe each sample, below its name

    @property
    def first_sample_column(self) -> int:
        return 1 + self.feature_fields


def read_size(text: Text) -> Size:
    second_line = "".join(islice(text, 1, 2))
    counts = [int(count) for count in _COUNT.findall(second_line)]
    match counts:
        case [features, samples]:
            return Size(features, samples)
        case [features, samples, feature_fields, sample_fields]:
            return Size(features, samples, feature_fields, sample_fields)
    raise ValueError(f"{text.path} is a GCT file, but line 2 does not give the table's size.")


def table_text(text: Text) -> Text:
    """The lines of the table alone."""
    return replace(text, is_aside=lambda number, _: number <= _PREAMBLE_LINES)


def describe(table: Table, size: Size) -> Table:
    """The table with what the format says of it, if it has the size that line 2 gives."""
    features = len(table) - size.sample_fields
    samples = table.width - size.first_sample_column
    if features != size.features or samples != size.samples:
        raise ValueError(
            f"{table.path} has {features} features and {samples} samples, but line 2 says "
            f"{size.features} and {size.samples}. It is truncated, or was edited: if so, mend "
            "that line."
        )
    conventions = Conventions(
        features_in_rows=True,
        annotation_columns=frozenset(range(size.first_sample_column)),
        annotation_rows=size.sample_fields,
        sheet=_sample_sheet(table, size),
    )
    return table.with_conventions(conventions)


def _sample_sheet(table: Table, size: Size) -> Table | None:
    """The rows that describe the samples, as a table with a row for each sample."""
    if not (size.sample_fields and size.samples):
        return None
    sample_names = table.names[size.first_sample_column :]
    fields = table.fetch(range(size.sample_fields), range(size.first_sample_column, table.width))
    rows = [list(row) for row in zip(sample_names, *fields, strict=True)]
    headings = ["sample", *table.texts(0)[: size.sample_fields]]
    conventions = Conventions(missing_code=_MISSING_CODE)
    return ListedTable(table.path, headings, rows, conventions=conventions)
