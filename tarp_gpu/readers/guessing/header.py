"""Which of a text table's first rows is its header, if any is."""

from __future__ import annotations

import re
from collections.abc import Sequence

from tarp_gpu.readers.cells import has_digit, is_value, is_word
from tarp_gpu.readers.guessing.clues import (
    EDGE,
    Expected,
    edges,
    has_value,
    is_value_or_empty,
    usual_width,
)
from tarp_gpu.readers.guessing.feature_names import count_features
from tarp_gpu.readers.headings import heads_samples, is_unassigned_reads
from tarp_gpu.readers.rows import Row, is_blank

_ROWS_BELOW_HEADER = 10  # that are searched for a column of numbers
_FEWEST_LISTED_SAMPLES = 3  # Fewer known names in a row or a column may be chance.
_FEWEST_WITH_A_REPEAT = 4  # headings, among which one may repeat by mistake
_PLACEHOLDERS = ("x", "V1")  # what R writes, as pandas does 0, above a column that has no name


def find_first_row(rows: list[Row], expected: Expected) -> int:
    """The index of the table's first row, usually its header. The rows above it are a title."""
    if len(rows) < 2:
        return 0
    width = usual_width(rows)

    # First, the rows that are about as full as the table is wide, for one with expected headings.
    full_rows: list[int] = []
    for index in range(len(rows) - 1):
        fields = rows[index].fields
        below = rows[index + 1].fields
        if not (_is_full(fields, below, width) or _is_lone_heading(fields, below, expected)):
            continue
        if full_rows and expected.is_row_of_feature(fields):  # Its counts can look like headings.
            break
        full_rows.append(index)
        has_headings = expected.has_heading_in(fields) and _are_distinct(fields)
        if has_headings and not _is_title(rows[index:], expected):
            return index
        if expected.has_sample_in(fields) and len(full_rows) > 1:  # The header is not below this.
            break

    # Failing that, the first of them that is no title.
    for index in full_rows:
        fields = rows[index].fields
        is_surely_header = expected.has_heading_in(fields) and heads_samples(fields[0])
        if (
            is_surely_header
            or expected.has_sample_in(fields)
            or not _is_title(rows[index:], expected)
        ):
            return index
    return 0


def starts_with_sample(rows: list[Row], expected: Expected) -> bool:
    """Whether the first of these rows is a sample's, in a file that needs no header."""
    first = rows[0].fields
    below = [row.fields for row in rows[1:]]
    if not expected.samples or _looks_like_header(first, below, expected):
        return False

    columns = list(zip(*below, strict=False))
    samples_are_down = any(_lists_samples(column, expected) for column in columns[:2])
    if _lists_samples(first, expected) and not samples_are_down:
        return False  # the header of a table on its side

    width = min(len(first), len(columns))
    first_trait = 2 if width > 2 else 1  # after FID and IID, or after IID alone
    for j in range(first_trait, width):
        if not is_value_or_empty(first[j]) and all(map(is_value_or_empty, columns[j])):
            return False  # a word above numbers

    if expected.has_sample_in(first[:2]) or has_value(first[1:] or first):
        return True
    # A label recurs further down its column, and a heading does not.
    return any(first[j] in columns[j] for j in range(1, width))


def starts_with_feature(rows: list[Row], expected: Expected) -> bool:
    """Whether the first of these rows is a feature's, like those below it."""
    first = rows[0].fields
    if not expected.features or len(rows) < 2 or len(first) != len(rows[1].fields):
        return False
    if len(first) < 2 or not is_value(first[-1]) or expected.has_heading_in(first):
        return False
    name, *names_below = [row.fields[0].strip() for row in rows]
    if is_unassigned_reads(name) or count_features(expected.features, [name]):
        return True
    # The model may lack the first feature. Unlike a heading, its ID has the next one's form.
    has_same_form = has_digit(name) and _without_digits(name) == _without_digits(names_below[0])
    return has_same_form and count_features(expected.features, names_below) > 0


def has_unheaded_row_names(names: list[str], below: list[Row]) -> bool:
    """For a header that is one field short: whether it lacks the first, as R's does.

    A stray delimiter at the end of every row looks much alike.
    """
    first_fields = {row.fields[0] for row in below}
    if len(first_fields) < len(below):
        return False
    if not any(row.fields[-1].strip() for row in below):
        return False
    fields = below[0].fields
    second_is_word = len(fields) > 1 and is_word(fields[1], ".")
    heading_is_above_names = heads_samples(names[0]) and is_word(fields[0], ".")
    return second_is_word or not heading_is_above_names


def _is_full(fields: list[str], next_fields: list[str], width: int) -> bool:
    # R's header lacks one field, but then the row below it is whole.
    is_as_in_r = len(fields) == width - 1 and len(next_fields) >= width
    if len(fields) < width and not is_as_in_r:
        return False
    n_filled = len(fields) - fields.count("")
    return n_filled >= max(2, width // 2)


def _is_lone_heading(fields: list[str], next_fields: list[str], expected: Expected) -> bool:
    """Whether a row heads one column beside unheaded names: `,age`, or from R only `age`."""
    if len(next_fields) < 2 or not is_blank([*fields[2:], *next_fields[2:]]):
        return False
    fields = fields[:2]
    heading = fields[-1].strip()
    if not heading or heading.startswith("#"):
        return False
    if (len(fields) == 2 and fields[0].strip()) or expected.has_sample_in(fields):
        return False
    is_title = len(fields) == 1 and " " in heading
    is_placeholder = bool(expected.samples) and (heading in _PLACEHOLDERS or is_value(heading))
    if (is_title or is_placeholder) and not expected.has_heading_in([heading]):
        return False
    if heads_samples(next_fields[0]) or not next_fields[0].strip():  # The header is still to come.
        return False
    return expected.has_sample_in(next_fields[:1]) or is_value_or_empty(next_fields[1])


def _without_digits(name: str) -> str:
    return re.sub(r"\d", "", name)


def _is_title(rows: list[Row], expected: Expected) -> bool:
    """Whether the first row is a title as wide as a header: one follows it, above numbers."""
    if len(rows) < 3:
        return False
    header = rows[1].fields
    if len(header) < 2 or has_value(header) or not _are_distinct(header):
        return False
    # A sample's row has no number either, if its value is missing.
    starts_with_name = expected.has_sample_in(header[:1]) and not heads_samples(header[0])
    if starts_with_name and not _lists_samples(header, expected):
        return False
    # From the right, as the rows may start with names that have no heading.
    n_columns = min(len(header), EDGE)
    row_ends = [row.fields[-n_columns:] for row in rows[2 : 2 + _ROWS_BELOW_HEADER]]
    return any(map(_holds_numbers, zip(*row_ends, strict=False)))


def _holds_numbers(column: Sequence[str]) -> bool:
    return all(map(is_value_or_empty, column)) and has_digit("".join(column))


def _are_distinct(fields: Sequence[str]) -> bool:
    """As headings are, give or take a mistake."""
    checked = edges(fields)
    n_repeats = len(checked) - len(set(checked))
    allowed = 1 if len(fields) >= _FEWEST_WITH_A_REPEAT else 0
    return n_repeats <= allowed


def _looks_like_header(first: list[str], below: list[list[str]], expected: Expected) -> bool:
    if expected.has_heading_in(first) or any(map(heads_samples, first[:2])):
        return True
    has_empty_corner = not first[0].strip()  # as pandas writes it
    lacks_corner = bool(below) and len(first) < len(below[0])  # as R does
    return has_empty_corner or lacks_corner


def _lists_samples(fields: Sequence[str], expected: Expected) -> bool:
    """Whether most of a row or a column is the names of expected samples."""
    n_samples = sum(field.strip() in expected.samples for field in set(fields))
    return n_samples >= _FEWEST_LISTED_SAMPLES and 2 * n_samples > len(fields)
