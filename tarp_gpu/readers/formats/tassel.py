"""TASSEL's tables: `<Phenotype>` above the column types, or a `<Trait>` or `<Marker>` header."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from tarp_gpu.readers.headings import fold
from tarp_gpu.readers.table import Conventions, Table
from tarp_gpu.readers.text import Text

_MISSING_CODE = -999
_TOP_LINES = 6  # that are searched for tags, not counting comments
_HEADER_TAG = re.compile(r"<(trait|marker)>", re.IGNORECASE)  # These start the header itself.


@dataclass(frozen=True)
class Preamble:
    line_numbers: frozenset[int]  # of the lines that are no part of the table
    column_types: list[str]  # such as "taxa", "data" and "factor". Only `<Phenotype>` has them
    extra_headers: list[list[str]]  # each with a label for every trait, such as its environment


def read_preamble(text: Text) -> Preamble:
    top = _top_lines(text)
    first, *later = top
    line_numbers = set(range(first))  # the comments above it
    column_types = []
    if top[first].lower().startswith("<phenotype>") and later:
        line_numbers.add(later[0])
        column_types = re.findall(r"[a-z]+", top[later[0]].lower())
    extra_headers = []
    for number, line in top.items():
        if line.startswith("<") and not _HEADER_TAG.match(line):
            line_numbers.add(number)
        if line.startswith("<Header"):
            _, _, labels = line.partition(">")
            extra_headers.append(labels.split())
    return Preamble(frozenset(line_numbers), column_types, extra_headers)


def table_text(text: Text, preamble: Preamble) -> Text:
    """The lines of the table alone."""
    return replace(text, is_aside=lambda number, _: number in preamble.line_numbers)


def describe(table: Table, preamble: Preamble) -> Table:
    """The table with what the format says of it."""
    types = preamble.column_types
    id_column = types.index("taxa") if "taxa" in types[: table.width] else 0
    factors = frozenset(column for column, kind in enumerate(types) if kind == "factor")
    names = table.names
    for labels in preamble.extra_headers:
        names = _told_apart(names, labels)
    conventions = Conventions(id_column=id_column, factors=factors, missing_code=_MISSING_CODE)
    return table.with_names(names).with_conventions(conventions)


def _top_lines(text: Text) -> dict[int, str]:
    """The first lines that are neither empty nor comments, without quotes, by their numbers."""
    top = {}
    for number, line in enumerate(text, 1):
        if not line.strip():
            continue
        unquoted = line.replace('"', "")
        if unquoted[0] != "#":
            top[number] = unquoted
        if len(top) == _TOP_LINES:
            break
    return top


def _told_apart(names: list[str], labels: list[str]) -> list[str]:
    """Where a trait was measured in several environments, each trait becomes TRAIT_ENV."""
    taxa, *traits = names
    has_repeats = len(set(map(fold, names))) < len(names)
    if not has_repeats or len(labels) != len(traits):
        return names
    labelled = [f"{trait}_{label}" for trait, label in zip(traits, labels, strict=True)]
    return [taxa, *labelled]
