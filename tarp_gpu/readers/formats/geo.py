"""GEO's series matrices and data sets (GDS): a preamble about the samples, and then a table."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from tarp_gpu.readers.rows import split_rows
from tarp_gpu.readers.table import Conventions, ListedTable, Table
from tarp_gpu.readers.text import Text

HEADINGS = ("ID_REF",)  # of the first column
_MARKER_LENGTH = 40  # characters at a line's start, within which it marks the table's begin or end
_BEFORE_NEXT_KEY = re.compile(r";(?=[^;:]+: )")
_SUBSET_ATTRIBUTE = re.compile(r"!subset_(\w+) = (.*)")


@dataclass(frozen=True)
class Preamble:
    sheet: Table | None  # what it says about the samples
    marks_table: bool  # A line says that the table begins, so another should say that it ends.


class _Attribute(NamedTuple):
    key: str
    value: str


def read_preamble(text: Text) -> Preamble:
    lines = list(takewhile(lambda line: not _is_table_row(line), text))
    if any(line.startswith(("^SERIES", "^PLATFORM")) for line in lines):
        raise ValueError(f"{text.path} is a GEO SOFT family file. Use the series matrix instead.")
    sheet = _series_sheet(text.path, lines)
    if sheet is None:
        sheet = _data_set_sheet(text.path, lines)
    marks_table = any("_table_begin" in line[:_MARKER_LENGTH] for line in lines)
    return Preamble(sheet, marks_table)


def table_text(text: Text, preamble: Preamble) -> Text:
    """The lines of the table alone, if there is a table and it is whole."""
    header_and_first_row = list(islice(filter(_is_table_row, text), 2))
    if len(header_and_first_row) < 2:
        raise ValueError(
            f"{text.path} describes samples, but its table is empty, as is usual for sequencing. "
            "Fit the series' supplementary table, with this file as --pheno."
        )
    if preamble.marks_table and not any("_table_end" in line[:_MARKER_LENGTH] for line in text):
        raise ValueError(f"{text.path} is truncated: the line that ends its table is missing.")
    return replace(text, is_aside=lambda _, line: _is_metadata(line))


def describe(table: Table, preamble: Preamble) -> Table:
    """The table with what the format says of it."""
    conventions = Conventions(
        features_in_rows=True, annotation_columns=frozenset([0]), sheet=preamble.sheet
    )
    return table.with_conventions(conventions)


def _is_metadata(line: str) -> bool:
    return line.lstrip('"').startswith(("!", "^", "#"))


def _is_table_row(line: str) -> bool:
    return bool(line.strip()) and not _is_metadata(line)


def _series_sheet(path: Path, preamble: list[str]) -> Table | None:
    """A series has lines with a field for each sample.

    Each `key: value` characteristic becomes a column, whichever line a sample has it on.
    """
    sample_lines = [line for line in preamble if line.lstrip('"').startswith("!Sample_")]
    rows = [next(split_rows(path, [line], "\t")).fields for line in sample_lines]
    ids = next((fields for tag, *fields in rows if tag == "!Sample_geo_accession"), None)
    if not ids:
        return None
    columns: dict[str, list[str]] = defaultdict(lambda: [""] * len(ids))
    columns["sample"] = ids
    first_label_of = {"sample": ""}
    for tag, *fields in rows:
        label = tag.removeprefix("!Sample_")
        for sample, field in enumerate(fields[: len(ids)]):
            for key, value in _attributes(label, field):
                heading = key
                # A second channel may use the first one's keys.
                if first_label_of.setdefault(key, label) != label:
                    channel = label.rpartition("_")[2]
                    heading = f"{key}:{channel}"
                columns[heading][sample] = _with_value(columns[heading][sample], value)
    sheet_rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return ListedTable(path, list(columns), sheet_rows)


def _attributes(label: str, field: str) -> list[_Attribute]:
    """What one field says of a sample. Older series have all its characteristics in one."""
    if not (label.startswith("characteristics") and ":" in field):
        return [_Attribute(key=label, value=field.strip())]
    attributes = []
    for characteristic in _BEFORE_NEXT_KEY.split(field):
        key, _, value = characteristic.partition(":")
        attributes.append(_Attribute(key=key.strip(), value=value.strip()))
    return attributes


def _with_value(cell: str, value: str) -> str:
    """A sample may have several values under one key."""
    if cell and value and cell != value:
        return f"{cell}; {value}"
    return cell or value


def _data_set_sheet(path: Path, preamble: list[str]) -> Table | None:
    """A data set has subsets, which each list the samples that have one value of a variable."""
    variables_of: dict[str, dict[str, str]] = defaultdict(dict)  # by sample
    for block in "".join(preamble).split("^SUBSET")[1:]:
        subset = defaultdict(str, _SUBSET_ATTRIBUTE.findall(block))
        variable = subset["type"].strip()
        for sample in subset["sample_id"].split(","):
            variables_of[sample.strip()][variable] = subset["description"].strip()
    if not variables_of:
        return None
    headings = list(dict.fromkeys(name for known in variables_of.values() for name in known))
    rows = []
    for sample, known in variables_of.items():
        values = [known.get(heading, "") for heading in headings]
        rows.append([sample, *values])
    return ListedTable(path, ["sample", *headings], rows)
